"""Buses and branches as their readers know them."""

import pandas as pd
import pypsa

from pypsa_gets._grid.outages.contingencies import GROUP
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.pandapower.names import stored_names

_SOURCE_COLUMNS = ("matpower_name", "osm_name")
_MEMBERS_NAMED = 4


def source_names(n: pypsa.Network) -> pd.Series:
    """By bus: its name in the source, or else in the network."""
    names = pd.Series("", n.buses.index, object)
    if schema.settings(n).get("pandapower_names"):
        rows = (
            stored_names(n).query("element_type == 'bus' and label != ''").drop_duplicates("name")
        )
        names = rows.set_index("name").label.reindex(n.buses.index, fill_value="")
    for column in n.buses.columns.intersection(_SOURCE_COLUMNS):
        names = names.mask(names == "", n.buses[column].fillna("").astype(str).str.strip())
    return names.mask(names.isin(["", "nan"]), n.buses.index.to_series()).astype(object)


class Namer:
    def __init__(self, n: pypsa.Network) -> None:
        self._n, self._source = n, source_names(n).to_dict()
        self._groups = schema.settings(n).get("groups") or {}

    def place(self, component: str, name: str) -> str:
        """What follows an element's name: a branch's ends, or a bus's name in the source."""
        if component == "Bus":
            source = self._source.get(name, name)
            return f" ({source})" * (source != name)
        if component not in (*schema.BRANCH_COMPONENTS, "Link"):
            return ""
        static = self._n.components[component].static
        return ", " + " to ".join(self._source[static.at[name, end]] for end in ("bus0", "bus1"))

    def __call__(self, component: str, name: str) -> str:
        """A group of outages goes by what trips, and by its own name if that is no mere number."""
        if component != GROUP or name not in self._groups:
            return f"{component} {name}{self.place(component, name)}"
        members = self.members(component, name)
        text = " + ".join(self(*member) for member in members[:_MEMBERS_NAMED])
        text += f" + {len(members) - _MEMBERS_NAMED} more" * (len(members) > _MEMBERS_NAMED)
        return text + f" ({name})" * any(map(str.isalpha, name))

    def members(self, component: str, name: str) -> list[tuple[str, str]]:
        """What an outage is declared to trip."""
        if component == GROUP and name in self._groups:
            return [(kind, member) for kind, member in self._groups[name]["members"]]
        return [(component, name)]
