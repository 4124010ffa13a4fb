"""Marks in the static tables, which show that PyPSA has dropped a declaration.

Slicing and clustering drop `n.meta`. Merging keeps only the first network's, and only its columns
of a custom series that both have. Static columns survive all three. So each setting leaves a
checksum on the buses, and each declared series a flag on its components.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gets._errors import InputError, listing

if TYPE_CHECKING:
    import pypsa

SETTING_MARK = "gets_meta_"  # + the key of a setting; on buses
SERIES_MARK = "gets_has_"  # + the name of a series, without "gets_"
MARKS = (SETTING_MARK, SERIES_MARK)

# Every other setting is guarded, so a new one needs no entry in this file.
_UNGUARDED = (
    *("format", "result", "playbooks", "physics"),  # written by each solve
    *("study", "weather", "pandapower_names", "base_mva", "has_costs", "ac_left_out"),  # records
    "merged_buses",  # only names; the starting topology that goes with it is guarded
)
# Without these the answer is dearer and still secure, so a note is enough.
_FREEDOMS = ("curative", "overload_cost")
_WORDS = {
    "groups": "the groups of outages (`add_contingencies`)",
    "interfaces": "the interfaces (`add_interface`)",
    "limits": "the switching limits (`set_switching_limits`)",
    "has_starting_topology": "the starting topology (`set_starting_topology`)",
    "switchgear": "the switches of its substations",
    "stations": "the restrictions of its substations (`add_busbar_splitting`)",
    "curative": "the curative actions (`allow_curative`)",
    "overload_cost": "the price of overloads (`set_emergency_ratings`)",
}
_CAUSE = "PyPSA drops `n.meta` in slicing and clustering, and keeps only the first in merging."


def is_blank(value: Any) -> bool:
    return value is None or value is False or (isinstance(value, dict | list | tuple) and not value)


def checksum(value: Any) -> int:
    """Of a setting, the same before and after it is stored as JSON."""
    stored = json.loads(json.dumps(value, default=str))
    return zlib.crc32(json.dumps(stored, sort_keys=True).encode())


def mark_settings(n: pypsa.Network, settings: Mapping[str, Any], declared: Collection[str]) -> None:
    """Mark those just `declared`, and any that an earlier release left without a mark."""
    buses = n.components["Bus"].static
    for key, value in settings.items():
        name = SETTING_MARK + key
        if key in _UNGUARDED or (key not in declared and name in buses and buses[name].any()):
            continue
        if not is_blank(value):
            buses[name] = float(1 + checksum(value) % 2**23)  # exact in a file of 32-bit floats
        elif name in buses:
            del buses[name]


def mark_series(n: pypsa.Network, component: str, table: str, names: pd.Index) -> None:
    static, name = n.components[component].static, SERIES_MARK + table.removeprefix("gets_")
    if len(names):
        static[name] = static.index.isin(names).astype(float)
    elif name in static:
        del static[name]


def refuse_lost(n: pypsa.Network, settings: Mapping[str, Any]) -> None:
    if lost := [key for key in _lost_settings(n, settings) if key not in _FREEDOMS]:
        raise InputError(
            f"The network has lost {_in_words(lost)}. {_CAUSE} Declare that again, or give a slice "
            "the `meta` of its original. To go without, drop "
            f"{listing(SETTING_MARK + key for key in lost)} from `n.buses`."
        )
    for c in n.components:
        for name in (name for name in c.static.columns if str(name).startswith(SERIES_MARK)):
            table = "gets_" + name.removeprefix(SERIES_MARK)
            present = c.dynamic.get(table, pd.DataFrame()).dropna(axis=1, how="all").columns
            if len(names := c.static.index[c.static[name] > 0].difference(present)):
                raise InputError(
                    f"{c.name} {listing(names)} has lost its series `{table}`. In merging, PyPSA "
                    "keeps only the first network's. Declare it again."
                )


def lost_notes(n: pypsa.Network, settings: Mapping[str, Any]) -> list[str]:
    lost = [key for key in _lost_settings(n, settings) if key in _FREEDOMS]
    return [f"The network has lost {_in_words(lost)}. {_CAUSE} Declare that again."] * bool(lost)


def _lost_settings(n: pypsa.Network, settings: Mapping[str, Any]) -> list[str]:
    """Those that are gone, or of which merged networks had different values."""
    buses = n.components["Bus"].static
    marks = {
        name.removeprefix(SETTING_MARK): buses[name][buses[name] > 0].nunique()
        for name in buses.columns
        if str(name).startswith(SETTING_MARK)
    }
    if not ("gets_as_built" in buses and buses["gets_as_built"].any()):
        marks.pop("switchgear", None)  # every converted net has switches, and few studies use them
    return [key for key, count in marks.items() if count > (not is_blank(settings.get(key)))]


def _in_words(keys: list[str]) -> str:
    return " and ".join(_WORDS.get(key, f"its setting '{key}'") for key in keys)
