"""Finished windows on disk, from which a killed run resumes."""

import hashlib
import io
import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_gets._dispatch.point import Options, Point
from pypsa_gets._errors import InputError
from pypsa_gets._grid.rules import Action
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve.gate import Outcome

_FORMAT = 1  # of the files, and of the layout of an OPF's columns


def fingerprint(opfs: Iterable[Opf], options: Options) -> str:
    """A digest of every number that the answer depends on. Time limits may differ between runs."""
    method = (options.vid_method, dict(options.vid_options), options.topology_method, options.gap)
    digest = hashlib.sha256(repr((_FORMAT, *method)).encode())
    for opf in opfs:
        grid = opf.grid
        names = (list(map(str, grid.snapshots)), list(grid.buses), list(grid.branches))
        digest.update(repr((grid.rules, *names)).encode())
        arrays = [grid.ends, grid.reactance, grid.shift, grid.angle_min, grid.angle_max]
        arrays += [grid.susceptance_min, grid.susceptance_max, grid.controllable, grid.is_dc]
        arrays += [grid.elements.bus, opf.injection.constant, opf.constant]
        for program in filter(None, (opf.program, opf.static_program)):
            arrays += [program.matrix.indptr, program.matrix.indices, program.matrix.data]
            arrays += [program.row_lower, program.row_upper, program.lower, program.upper]
            arrays += [program.cost, program.quadratic, program.integer]
        for array in arrays:
            digest.update((np.asarray(array, dtype=float) + 0.0).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """A folder with one file for each finished window, and one that names the inputs."""

    def __init__(self, folder: Path, inputs: str) -> None:
        self.folder, self._inputs, self._manifest = (
            folder,
            inputs.encode(),
            folder / "inputs.sha256",
        )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"The checkpoint folder '{folder}' cannot be written: {error.strerror}."
            ) from error
        is_ours = self._manifest.exists() and self._manifest.read_bytes() == self._inputs
        if not is_ours and any(folder.glob("window-*.npz")):
            raise InputError(
                f"The checkpoint in '{folder}' was made from other inputs: the network, its "
                "declarations, the snapshots or the options differ. Use another folder, or delete "
                "this one."
            )

    def save(self, first_snapshot: int, outcomes: list[Outcome]) -> None:
        # Not earlier: a rolling window's inputs are final only once those before it are saved.
        _write_atomically(self._manifest, self._inputs)
        arrays: dict[str, Any] = {}

        def plain(record: Any, prefix: str) -> dict[str, Any]:
            """The record's other fields, once its arrays are put aside."""
            values = {field.name: getattr(record, field.name) for field in fields(record)}
            for name in [name for name in values if isinstance(values[name], np.ndarray)]:
                arrays[f"{prefix}.{name}"] = values.pop(name)
            return values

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
        except (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error):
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
