"""A grid from a file in any of the supported formats."""

from pathlib import Path

import pypsa

from pypsa_gets._errors import InputError
from pypsa_gets._io.matpower import read_matpower
from pypsa_gets._io.pandapower import from_pandapower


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
    if path.is_dir() and not (path / "buses.csv").exists():
        raise InputError(f"The folder '{path}' is no PyPSA network: it has no buses.csv.")
    n = pypsa.Network()
    try:
        (n.import_from_csv_folder if path.is_dir() else n.import_from_netcdf)(path)
    except Exception as error:  # PyPSA's readers raise whatever their libraries do
        raise InputError(f"'{path}' cannot be read as a PyPSA network: {error}") from error
    if n.buses.empty:
        raise InputError(f"'{path}' is no PyPSA network: it has no buses.")
    return n
