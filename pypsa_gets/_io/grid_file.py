"""A grid from a file in any of the supported formats."""

from pathlib import Path

import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._io.matpower import read_matpower
from pypsa_gets._io.pandapower import from_pandapower
from pypsa_gets._io.powsybl import read_powsybl
from pypsa_gets._io.pypsa_files import read_pypsa

_OPERATORS = (".xiidm", ".iidm", ".jiidm", ".biidm", ".xml", ".raw", ".rawx", ".uct", ".ucte")
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst")


def read_grid(path: Path, scenarios: Path | None = None) -> pypsa.Network:
    suffix = path.suffix.lower()
    if not path.exists():
        raise InputError(f"There is no file or folder '{path}'.")
    if scenarios is not None and (path.is_dir() or suffix not in (".m", ".mat")):
        raise InputError(f"A change table needs a MATPOWER case, and '{path}' is none.")
    if path.is_dir() and any(path.glob("*.xml")) and not any(path.glob("*.csv")):
        return read_powsybl(path)  # CGMES profiles
    if path.is_dir() or suffix == ".nc":
        return read_pypsa(path)
    if suffix in (".m", ".mat"):
        return read_matpower(path, scenarios=scenarios)
    if suffix == ".json":
        return from_pandapower(path)
    inner = Path(path.stem).suffix.lower() if suffix in _COMPRESSED else suffix
    if inner in (*_OPERATORS, ".zip"):
        return read_powsybl(path)
    raise InputError(
        f"'{path}' is of no known format. Give a MATPOWER .m or .mat, a pandapower .json, "
        "a PyPSA .nc file or CSV folder, or an operator's .xiidm, .raw, .rawx, .uct or CGMES .zip."
    )
