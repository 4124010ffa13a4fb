"""Reads a network that PyPSA stored, and that a spreadsheet may have saved again since."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import pypsa

from pypsa_gets._errors import GetsError, InputError, warn
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._io.pypsa_files.folder import Folder
from pypsa_gets._io.pypsa_files.padding import restore_padding
from pypsa_gets._io.pypsa_files.tables import MAX_BYTES, Reading

_NETCDF_MARKS = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


@checked
def read_pypsa(
    path: str | PathLike[str], *, decimal: str | None = None, dayfirst: bool | None = None
) -> pypsa.Network:
    """Read a PyPSA netCDF file or CSV folder, also as spreadsheets save it.

    Each file's separator, encoding, decimal mark and spelling of dates are found from its
    content, and rows may be in any order. What is unclear is refused by file and line.

    Parameters
    ----------
    decimal
        "." or ",": the decimal mark of files whose own numbers leave it open, as 1,250 does.
    dayfirst
        Whether 01/02/2030 is 1 February.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_pypsa takes a path, not {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    path, n, reading = Path(path), pypsa.Network(), Reading(decimal, dayfirst)
    try:
        # PyPSA would ask GitHub for its latest release, and wait for ever behind a firewall.
        with pypsa.option_context("general.allow_network_requests", False):
            if path.is_dir():
                with _long_cells():
                    Folder(path, n, reading).load()
                restore_padding(n)
            else:
                _refuse_other_formats(path)
                n.import_from_netcdf(path.absolute())
    except GetsError:
        raise
    except Exception as error:  # PyPSA's readers raise whatever their libraries do
        raise InputError(f"'{path}' cannot be read as a PyPSA network: {error}") from error
    if n.components["Bus"].static.empty:
        raise InputError(f"'{path}' is no PyPSA network: it has no buses.")
    for note in reading.notes:
        warn(note)
    return n


def _refuse_other_formats(path: Path) -> None:
    if not path.exists():
        raise InputError(f"There is no file or folder '{path}'.")
    with path.open("rb") as stream:
        if not stream.read(4).startswith(_NETCDF_MARKS):
            raise InputError(
                f"'{path}' is not a netCDF file. For a network in CSV tables, give their folder, "
                "unpacked."
            )


@contextmanager
def _long_cells() -> Iterator[None]:
    """A country's outline in shapes.csv is longer than the csv module allows a cell to be."""
    limit = csv.field_size_limit(MAX_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(limit)
