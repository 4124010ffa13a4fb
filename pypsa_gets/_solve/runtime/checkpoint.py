"""Finished windows on disk, from which a killed run resumes."""

import hashlib
import io
import json
import math
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError
from pypsa_gets._grid.outages.contingencies import Remedy
from pypsa_gets._grid.topology.actions import Action, Move
from pypsa_gets._model.opf import Opf
from pypsa_gets._solve import notes
from pypsa_gets._solve.gate.confirm import Outcome
from pypsa_gets._solve.point import Options, Point

_FORMAT = 4  # of the files, of the layout of an OPF's columns, and of the spans
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Outcome, Point, Action, Move, Remedy)}
_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (dict, list, tuple, frozenset)}


def fingerprint(opfs: Iterable[Opf], options: Options) -> str:
    """A digest of every number that the answer depends on. Time limits may differ between runs."""
    method = (options.vid_method, dict(options.vid_options), options.topology_method)
    whole = hashlib.sha256(repr((_FORMAT, *method, options.gap, options.seed)).encode())
    for opf in opfs:
        grid = opf.grid
        names = (list(map(str, grid.snapshots)), list(grid.buses), list(grid.branches))
        whole.update(repr((grid.rules, *names, *grid.patterns.items())).encode())
        arrays = [grid.ends, grid.reactance, grid.shift, grid.angle_min, grid.angle_max]
        arrays += [*grid.devices.values(), grid.controllable, grid.is_dc]
        arrays += [grid.elements.bus, opf.injection.constant, opf.constant]
        if security := grid.contingencies:
            whole.update(repr((security.outages, security.overload_cost)).encode())
            arrays += [security.limits, *security.derated.values(), security.shares]
            arrays += [own.constant for own in opf.recourse]
            if curative := security.curative:
                arrays += [curative.sites, np.array([curative.max_actions, curative.devices])]
            if units := security.redispatch:
                arrays += [units.up, units.down, units.elements]
        if grid.interfaces:
            whole.update(repr(grid.interfaces.names).encode())
            arrays += [grid.interfaces.after_outages]
        for program in (opf.program, *opf.derated.values()):
            arrays += [program.matrix.indptr, program.matrix.indices, program.matrix.data]
            arrays += [program.row_lower, program.row_upper, program.lower, program.upper]
            arrays += [program.cost, program.quadratic, program.integer]
        whole.update(digest((), arrays))
    return whole.hexdigest()


class Checkpoint:
    """A folder with one file for each finished window, and one that names the inputs."""

    def __init__(self, folder: Path, inputs: str, time_limit: float = math.inf) -> None:
        self._time_limit = time_limit
        self.folder = folder
        self._inputs = inputs.encode()
        self._manifest = folder / "inputs.sha256"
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
        """Hours that were never searched are not kept."""
        if _any_note(outcomes, notes.NO_TIME_TO_SEARCH):
            return
        self._write(f"{first_snapshot:06d}", outcomes)

    def load(self, first_snapshot: int) -> list[Outcome] | None:
        """None if the window is still to be solved.

        So is one in a damaged file, and one that was cut short by less time than there is now.
        """
        if (stored := self._read(f"{first_snapshot:06d}")) is None:
            return None
        outcomes: list[Outcome] = stored[0]
        is_cut_short = _any_note(outcomes, notes.TIME_LIMIT) or any(o.failure for o in outcomes)
        return None if is_cut_short and stored[1] < self._time_limit else outcomes

    def keep(self, name: bytes, value: Any) -> None:
        """One step of a run that is tied together. Its name must cover all that it hangs on."""
        self._write(f"step-{hashlib.sha256(name).hexdigest()[:24]}", value)

    def recall(self, name: bytes) -> Any:
        """None unless it was kept by a run with as much time."""
        stored = self._read(f"step-{hashlib.sha256(name).hexdigest()[:24]}")
        return None if stored is None or stored[1] < self._time_limit else stored[0]

    def _write(self, name: str, value: Any) -> None:
        # Not earlier: a rolling window's inputs are final only once those before it are saved.
        _write_atomically(self._manifest, self._inputs)
        arrays: dict[str, Any] = {}
        index = json.dumps(_encoded(value, arrays))
        buffer = io.BytesIO()
        np.savez_compressed(buffer, index=index, time_limit=self._time_limit, **arrays)
        _write_atomically(self.folder / f"window-{name}.npz", buffer.getvalue())

    def _read(self, name: str) -> tuple[Any, float] | None:
        try:
            with np.load(self.folder / f"window-{name}.npz", allow_pickle=False) as stored:
                arrays = dict(stored)
        except (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error):
            return None
        return _decoded(json.loads(str(arrays["index"])), arrays), float(arrays["time_limit"])


def digest(words: Any, arrays: Iterable[Array]) -> bytes:
    found = hashlib.sha256(repr(words).encode())
    for array in arrays:
        found.update((np.asarray(array, dtype=float) + 0.0).tobytes())
    return found.digest()


def _any_note(outcomes: list[Outcome], text: str) -> bool:
    return any(row["text"] == text for o in outcomes for row in o.details.get("notes", []))


def _encoded(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON values, with arrays put aside. Unlike a pickle, they run no code on loading."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return ["array", name]
    kind = type(value).__name__
    if is_dataclass(value):
        return [kind, [_encoded(getattr(value, each.name), arrays) for each in fields(value)]]
    if isinstance(value, dict | list | tuple | frozenset):
        items = value.items() if isinstance(value, dict) else value
        return [kind, [_encoded(item, arrays) for item in items]]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, arrays: Mapping[str, Any]) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "array":
        return arrays[content]
    items = [_decoded(item, arrays) for item in content]
    return _RECORDS[kind](*items) if kind in _RECORDS else _COLLECTIONS[kind](items)


def _write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_suffix(f".{os.getpid()}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
