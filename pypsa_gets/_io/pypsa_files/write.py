"""Stores a network so that nothing stale stays, and a failure leaves what was there."""

import os
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path

import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._io.pypsa_files.folder import is_table_name

_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # what file managers leave in any folder
_STAGING = ".pypsa-gets-"


def is_netcdf(path: Path) -> bool:
    return path.suffix.lower() == ".nc"


def refuse_foreign_folder(path: Path, ours: Collection[Path] = ()) -> None:
    """A folder may be replaced if it holds nothing but a stored network, and files of `ours`."""
    if not path.is_dir():
        return
    n, own = pypsa.Network(), {file.resolve() for file in ours}
    entries = [
        entry
        for entry in sorted(path.iterdir())
        if not entry.name.startswith((*_LITTER, _STAGING)) and entry.resolve() not in own
    ]
    stored = [
        entry
        for entry in entries
        if entry.is_file()
        and (
            entry.name in ("meta.json", "crs.json")
            or (entry.suffix == ".csv" and is_table_name(entry.stem, n))
        )
    ]
    if not {"network.csv", "snapshots.csv", "buses.csv"} <= {entry.name for entry in stored}:
        stored = []
    if foreign := [entry.name for entry in entries if entry not in stored]:
        raise InputError(
            f"The folder '{path}' would be replaced whole, but {listing(foreign)} in it is no part "
            "of a network that PyPSA stored. Choose a new or empty folder."
        )


def write_pypsa(n: pypsa.Network, path: Path, ours: Collection[Path] = ()) -> None:
    """As netCDF or as a CSV folder. It is written aside, and takes its place once complete."""
    target = path.resolve()
    in_place = target.is_dir() and (
        target == Path.cwd() or os.path.ismount(target) or not os.access(target.parent, os.W_OK)
    )
    staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=target if in_place else target.parent))
    new, old = staging / "new", staging / "old"
    stranded = False
    try:
        if is_netcdf(path):
            n.export_to_netcdf(new)
        else:
            new.mkdir()
            n.export_to_csv_folder(new)
            refuse_foreign_folder(path, ours)  # again, as a solve takes time
        if target.exists():
            shutil.copymode(target, new)
        moves = [(target, old)] * target.is_dir() + [(new, target)]
        if in_place:  # the folder itself cannot be moved, or a shell stands in it
            old.mkdir()
            moves = [(entry, old / entry.name) for entry in target.iterdir() if entry != staging]
            moves += [(entry, target / entry.name) for entry in new.iterdir()]
        stranded = True  # if the way back fails too, `old` is the only copy
        try:
            for source, destination in moves:
                source.replace(destination)
        except BaseException:
            for source, destination in reversed(moves):
                if not source.exists():
                    destination.replace(source)
            stranded = False
            raise
        stranded = False
    finally:
        if not stranded:
            shutil.rmtree(staging, ignore_errors=True)
