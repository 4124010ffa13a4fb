"""A number for each input and main output of a network, by which a change shows.

It covers every attribute that PyPSA calls an input, every `gets_*` column and series, and every
setting, but for the few named here. A new declaration therefore needs no entry in this file.

Files move the last digits of a value, so a hash would not do. Each number is a sum, modulo 2⁶⁴, of
the values' positions among the 32-bit floats, weighted by name and snapshot. A change of a
millionth in one value shows, however large the table. Defaults count as nothing, since files and
other versions of PyPSA leave them out.
"""

import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import marks, schema

Fingerprint = Mapping[str, int]  # by "<component>.<attribute>"

SNAPSHOTS = "Network.snapshots"
_NAME_BITS, _SNAPSHOT_BITS = 24, 16
_ROUNDING = 2 ** (_NAME_BITS + _SNAPSHOT_BITS + 1)  # two to eight steps of one 32-bit float
_COSMETIC = {
    "Bus": ("x", "y", "unit", "location"),
    "Carrier": ("color", "nice_name"),
    "Generator": ("control",),  # PyPSA rewrites it whenever it looks for a slack
    "StorageUnit": ("control",),
    "LineType": ("references",),
    "TransformerType": ("references",),
}
_TYPED = (*schema.BRANCH_COMPONENTS, "GlobalConstraint")  # elsewhere `type` is a mere label
_RECORDS = ("format", "result", "study")  # settings that no answer rests on
_OUTPUT = re.compile(r"p0?|[pse]_nom_opt")
_FURTHER_PORT = re.compile(r"(bus|efficiency|rate|delay|cyclic_delay)\d+")


def fingerprint(n: pypsa.Network, snapshots: pd.Index) -> dict[str, int]:
    """Series count in the given snapshots alone."""
    return {key: number for key, number in _numbers(n, snapshots) if number}


def differences(n: pypsa.Network, snapshots: pd.Index, earlier: Fingerprint) -> list[str]:
    """The keys that have changed, causes before effects."""
    now = dict(_numbers(n, snapshots))
    if n.snapshots.equals(snapshots):  # the hours that were not solved may go
        now[SNAPSHOTS] = earlier.get(SNAPSHOTS, 0)
    gone = [key for key in earlier if key not in now and not _is_of_later_pypsa(n, key)]
    changed = [
        key
        for key in (*now, *gone)
        if (now.get(key, 0) - earlier.get(key, 0) + _ROUNDING) % 2**64 > 2 * _ROUNDING
    ]
    return sorted(changed, key=lambda key: (is_output(key), not key.endswith(".name")))


def is_output(key: str) -> bool:
    return bool(_OUTPUT.fullmatch(key.partition(".")[2]))


def described(n: pypsa.Network, key: str) -> str:
    owner, _, attribute = key.partition(".")
    if key == SNAPSHOTS:
        return "its snapshots differ"
    if owner == "Setting":
        return f"its setting '{attribute}' differs"
    if owner in ("snapshot", "period"):
        return f"the `{attribute}` weighting of its {owner}s differs"
    table = n.components[owner].list_name.replace("_", " ")
    return f"its {table} differ" if attribute == "name" else f"`{attribute}` of its {table} differs"


def _is_of_later_pypsa(n: pypsa.Network, key: str) -> bool:
    """An earlier PyPSA reads an attribute that it does not know as a custom column."""
    owner, _, attribute = key.partition(".")
    return owner in n.all_components and attribute in n.components[owner].static


def _numbers(n: pypsa.Network, snapshots: pd.Index) -> Iterator[tuple[str, int]]:
    by_snapshot = _weights(range(len(snapshots)), _SNAPSHOT_BITS)
    yield SNAPSHOTS, _exact(list(map(str, n.snapshots)))
    weightings = {"snapshot": n.snapshot_weightings.loc[snapshots]}
    if n.has_investment_periods:
        weightings["period"] = n.investment_period_weightings
    for owner, table in weightings.items():
        weights = _weights(range(len(table)), _NAME_BITS) << np.uint64(_SNAPSHOT_BITS)
        for name, values in table.items():
            yield f"{owner}.{name}", int(_codes(values.to_numpy(), 1.0) @ weights)
    for c in n.components:
        if len(c.static) and c.name not in ("SubNetwork", "Shape"):
            yield from _of_component(n, c, snapshots, by_snapshot)
    settings = schema.settings(n)
    playbooks = settings.get("playbooks", {})
    settings["playbooks"] = {key: playbooks[key] for key in map(str, snapshots) if key in playbooks}
    for key, value in settings.items():
        if key not in _RECORDS and not marks.is_blank(value):
            yield f"Setting.{key}", _exact(value)


def _of_component(
    n: pypsa.Network, c: Any, snapshots: pd.Index, by_snapshot: Array
) -> Iterator[tuple[str, int]]:
    static = c.static
    if c.name in ("LineType", "TransformerType"):
        static = static[static.index.isin(n.components[c.name.removesuffix("Type")].static["type"])]
        if static.empty:
            return
    elif c.name != "Carrier":  # one that is added only to give it a colour changes nothing
        yield f"{c.name}.name", _exact(sorted(map(str, static.index)))
    by_name = _weights(static.index, _NAME_BITS)
    for attribute, default in _covered(n, c).items():
        codes = np.zeros(len(static), np.uint64)
        if attribute in static:
            codes = _codes(static[attribute].to_numpy(), default)
        number = 0
        if attribute in c.dynamic and not (series := c.dynamic[attribute]).empty:
            places = static.index.get_indexer(series.columns)
            values = series.reindex(snapshots).to_numpy()[:, places >= 0]
            places = places[places >= 0]
            number = int(by_snapshot @ _codes(values, default) @ by_name[places])
            codes[places] = 0
        number += int(codes @ by_name) * int(by_snapshot.sum())
        yield f"{c.name}.{attribute}", number % 2**64
    for attribute, curves in getattr(c, "piecewise", {}).items():
        if not curves.empty:
            rows = _weights(range(len(curves)), _SNAPSHOT_BITS)
            columns = _weights(curves.columns, _NAME_BITS)
            yield f"{c.name}.{attribute} curve", int(rows @ _codes(curves.to_numpy()) @ columns)


def _covered(n: pypsa.Network, c: Any) -> dict[str, Any]:
    """The attributes that count, with their defaults."""
    defaults, status = c.defaults.default.to_dict(), c.defaults.status.to_dict()
    capped = set(n.components["GlobalConstraint"].static.carrier_attribute)
    skipped = ("name", *_COSMETIC.get(c.name, ()), *["type"] * (c.name not in _TYPED))
    found: dict[str, Any] = {}
    for name in dict.fromkeys(map(str, (*c.static.columns, *c.dynamic))):
        if name in skipped or name.startswith(marks.MARKS):
            continue
        if name.startswith("gets_"):
            found[name] = schema.default_of(name)
        elif _OUTPUT.fullmatch(name) and name in defaults:
            found[name] = 0.0
        elif str(status.get(name)).strip().startswith("Input"):
            found[name] = defaults[name]
        elif c.name in ("Link", "Process") and (port := _FURTHER_PORT.fullmatch(name)):
            found[name] = defaults.get(f"{port[1]}1", defaults.get(port[1]))
        elif c.name == "Carrier" and name in capped:
            found[name] = 0.0
    return found


def _codes(values: Array, default: Any = None) -> Array:
    """Whole numbers that lie as close as the values do, and 0 for the default or a missing one."""
    if values.dtype.kind not in "fiub" and not isinstance(default, str):
        with suppress(TypeError, ValueError):
            values = np.where(pd.isna(values), np.nan, values).astype(float)
    if values.dtype.kind not in "fiub" or isinstance(default, str):
        places, texts = pd.factorize(values.ravel())
        codes = [0 if text in ("", default) else _crc(text) for text in texts]
        return np.array([*codes, 0], np.uint64)[places].reshape(values.shape)
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    size = np.abs(rounded).view(np.int32).astype(np.int64)
    position = np.where(rounded < 0, -size, size) + 2**31
    is_default = np.isnan(rounded) | (rounded == np.float32(np.nan if default is None else default))
    return np.where(is_default, 0, position).astype(np.uint64)


def _crc(label: Any) -> int:
    return zlib.crc32(str(label).encode(errors="replace"))


def _weights(labels: Iterable[Any], bits: int) -> Array:
    """Odd numbers of that many bits. The product scatters the checksums of similar labels."""
    scattered = np.array(list(map(_crc, labels)), np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return scattered >> np.uint64(64 - bits) | np.uint64(2 ** (bits - 1) + 1)


def _exact(value: Any) -> int:
    """For what files keep exactly: spread so far that no change passes for rounding."""
    return (1 + marks.checksum(value)) * 0x9E3779B97F4A7C15 % 2**64
