"""A grid from a file in any of the supported formats."""

from pathlib import Path

import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._io.matpower import read_matpower
from pypsa_gets._io.pandapower import from_pandapower
from pypsa_gets._io.pypsa_files import read_pypsa


def read_grid(path: Path) -> pypsa.Network:
    suffix = path.suffix.lower()
    if not path.exists():
        raise InputError(f"There is no file or folder '{path}'.")
    if path.is_file() and suffix in (".m", ".mat"):
        return read_matpower(path)
    if path.is_file() and suffix == ".json":
        return from_pandapower(path)
    if path.is_file() and suffix != ".nc":
        raise InputError(
            f"'{path}' is of no known format. Give a MATPOWER .m or .mat, a pandapower .json, "
            "or a PyPSA .nc file or CSV folder."
        )
    return read_pypsa(path)
