"""Finished windows on disk, from which a killed run resumes."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_gets._errors import InputError
from pypsa_gets._grid.rules import Action
from pypsa_gets._model.block import Block
from pypsa_gets._solve.outcome import Outcome
from pypsa_gets._solve.point import Options, Point

_FORMAT = 1  # of the files, and of the layout of a block's columns


def fingerprint(blocks: Iterable[Block], options: Options) -> str:
    """A digest of every number that the answer depends on. Time limits may differ between runs."""
    digest = hashlib.sha256(
        repr(
            (_FORMAT, options.vid_method, options.vid_options, options.topology_method, options.gap)
        ).encode()
    )
    for block in blocks:
        grid = block.grid
        digest.update(
            repr(
                (grid.rules, list(map(str, grid.snapshots)), list(grid.buses), list(grid.branches))
            ).encode()
        )
        arrays = [
            grid.ends,
            grid.reactance,
            grid.shift,
            grid.angle_min,
            grid.angle_max,
            grid.susceptance_min,
            grid.susceptance_max,
        ]
        arrays += [grid.controllable, block.injection.constant, block.constant]
        for program in filter(None, (block.program, block.static_program)):
            arrays += [
                program.matrix.indptr,
                program.matrix.indices,
                program.matrix.data,
                program.row_lower,
                program.row_upper,
            ]
            arrays += [
                program.lower,
                program.upper,
                program.cost,
                program.quadratic,
                program.integer,
            ]
        for array in arrays:
            digest.update((np.asarray(array, dtype=float) + 0.0).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """A folder with one file for each finished window, and one that names the inputs."""

    def __init__(self, folder: Path, inputs: str) -> None:
        self.folder = folder
        manifest = folder / "inputs.sha256"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not manifest.exists() and not any(folder.glob("window-*.npz")):
                _write_atomically(manifest, inputs.encode())
        except OSError as error:
            raise InputError(
                f"The checkpoint folder '{folder}' cannot be written: {error.strerror}."
            ) from error
        if not manifest.exists() or manifest.read_bytes() != inputs.encode():
            raise InputError(
                f"The checkpoint in '{folder}' was made from other inputs: the network, its "
                "declarations, the snapshots or the options differ. Use another folder, or delete it."
            )

    def save(self, first_snapshot: int, outcomes: list[Outcome]) -> None:
        arrays: dict[str, Any] = {}

        def plain(record: Any, prefix: str) -> dict[str, Any]:
            values = {field.name: getattr(record, field.name) for field in fields(record)}
            arrays.update(
                {
                    f"{prefix}.{name}": value
                    for name, value in values.items()
                    if isinstance(value, np.ndarray)
                }
            )
            return {
                name: value for name, value in values.items() if not isinstance(value, np.ndarray)
            }

        index = []
        for number, outcome in enumerate(outcomes):
            point = outcome.point and {
                **plain(outcome.point, f"{number}.point"),
                "schedule": list(map(sorted, outcome.point.schedule)),
            }
            index.append({**plain(outcome, str(number)), "point": point})
        buffer = io.BytesIO()
        np.savez_compressed(buffer, index=json.dumps(index, default=int), **arrays)
        _write_atomically(self._path(first_snapshot), buffer.getvalue())

    def load(self, first_snapshot: int) -> list[Outcome] | None:
        """None if the window is still to be solved. A damaged file counts as such."""
        try:
            with np.load(self._path(first_snapshot), allow_pickle=False) as stored:
                arrays = dict(stored)
        except (OSError, EOFError, ValueError, zipfile.BadZipFile):
            return None

        def own(prefix: str) -> dict[str, Any]:
            return {
                key.rpartition(".")[2]: array
                for key, array in arrays.items()
                if key.rpartition(".")[0] == prefix
            }

        outcomes = []
        for number, entry in enumerate(json.loads(str(arrays["index"]))):
            if point := entry["point"]:
                schedule = tuple(
                    frozenset(Action(site, tuple(members)) for site, members in topology)
                    for topology in point["schedule"]
                )
                point = Point(**{**point, "schedule": schedule}, **own(f"{number}.point"))
            outcomes.append(Outcome(**{**entry, "point": point}, **own(str(number))))
        return outcomes

    def _path(self, first_snapshot: int) -> Path:
        return self.folder / f"window-{first_snapshot:06d}.npz"


def _write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_suffix(f".{os.getpid()}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
