"""The PyPSA tables of a net while they are put together, each row with where it came from."""

from collections import defaultdict
from typing import Any

import pandas as pd

from pypsa_gets._io.pandapower.tables import Net, Table

COMPONENTS = ("Bus", "Line", "Transformer", "Link", "Generator", "Load", "ShuntImpedance")
PORTS = ("bus", "bus0", "bus1")
# Columns that PyPSA never sees. `column_<port>` is the net's column behind a port.
ORIGIN = ("element_type", "element", "label", "part", *(f"column_{port}" for port in PORTS))

Frames = dict[str, pd.DataFrame]


class Draft:
    """Collects components. `substation` gives the PyPSA bus of each of the net's buses."""

    def __init__(self, net: Net, substation: pd.Series, keep_dispatch: bool) -> None:
        self.net = net
        self.substation = substation
        self.keep_dispatch = keep_dispatch
        self._v_nom = net["bus"].positive("vn_kv")
        self._rows: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def at_bus(self, table: Table, column: str, values: pd.Series) -> pd.Series:
        """For each element, the value of the bus in one of its columns."""
        rows = values.index.get_indexer(table.reference(column, self.net["bus"]).to_numpy())
        return pd.Series(values.to_numpy()[rows], table.index, dtype=values.dtype)

    def v_nom(self, table: Table, column: str) -> pd.Series:
        """For each element, the rated voltage of one of its buses."""
        return self.at_bus(table, column, self._v_nom)

    def add(
        self,
        component: str,
        table: Table,
        ports: dict[str, str | pd.Series],
        *,
        bare_name: bool = False,
        part: str = "",
        closed: pd.Series | bool = True,
        **attributes: Any,
    ) -> pd.Series:
        """Add a component for each element of a table, and return their names.

        A port is a bus column of the table, or the names of helper buses. The name is the index,
        after the kind of element unless `bare_name`, and before the `part` if there is one.
        """
        prefix = "" if bare_name else f"{table.kind} "
        names = [f"{prefix}{element} {part}".rstrip() for element in table.index]
        active = table.in_service & closed
        for port, bus in ports.items():
            if isinstance(bus, str):
                active &= self.at_bus(table, bus, self.net["bus"].in_service)
                attributes[port] = self.at_bus(table, bus, self.substation)
                attributes[f"column_{port}"] = bus
            else:
                attributes[port] = bus
                attributes[f"column_{port}"] = ""
        if component in ("Line", "Transformer"):
            # PyPSA's cycles have no place for a branch with both ends in one substation.
            active &= attributes["bus0"] != attributes["bus1"]
        if ports:
            attributes["active"] = active
        if names:
            attributes.update(element_type=table.kind, element=table.index, part=part)
            rows = pd.DataFrame({**attributes, "label": table.text("name")}, table.index)
            self._rows[component].append(rows.set_axis(pd.Index(names, dtype=object)))
        return pd.Series(names, table.index, dtype=object)

    def frames(self) -> Frames:
        """One table for each component that has rows, indexed by name."""
        return {c: pd.concat(self._rows[c]) for c in COMPONENTS if self._rows[c]}
