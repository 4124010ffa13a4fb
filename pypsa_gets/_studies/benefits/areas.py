"""The area of each bus, and of what is connected to it."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.interfaces import stored_interfaces
from pypsa_gets._grid.tables.ports import port_table

AreaNames: TypeAlias = str | Mapping[Any, Any] | pd.Series | None
NO_AREA = "(no area)"


class Areas:
    """Every electric bus has an area. Others, such as a continent's one gas bus, need none.

    Attributes
    ----------
    of_bus
        By bus, as text.
    """

    def __init__(self, n: pypsa.Network, areas: AreaNames) -> None:
        self.of_bus = _of_bus(n, areas)
        self.names = pd.Index([*sorted(set(self.of_bus) - {NO_AREA}, key=_in_order), NO_AREA])
        ports = port_table(n)[["component", "name", "bus"]]
        is_electric = ports.bus.map(network.is_electric(n)).astype(bool)
        has_electric = is_electric.groupby([ports.component, ports.name]).transform("any")
        ports = ports[is_electric | ~has_electric]
        homes = [ports]
        for name, interface in stored_interfaces(n, n.snapshots[:0]).items():
            is_member = pd.MultiIndex.from_frame(ports.iloc[:, :2]).isin(list(interface.members))
            homes.append(ports[is_member].assign(component="Interface", name=name))
        every = pd.concat(homes, ignore_index=True)
        share = 1 / every.groupby(["component", "name"]).bus.transform("size")
        self._homes = every.assign(area=every.bus.map(self.of_bus), share=share)

    def total(self, component: str, amounts: pd.Series) -> pd.Series:
        """By area, from amounts by name. A branch or link gives each of its ends an equal share."""
        homes = self._homes[self._homes.component == component]
        by_name = amounts.astype(float).groupby(level=0).sum()
        shares = homes.share * by_name.reindex(homes.name, fill_value=0.0).to_numpy()
        return shares.groupby(homes.area).sum().reindex(self.names, fill_value=0.0)

    def totals(self, amounts: Mapping[str, pd.Series]) -> pd.Series:
        """The same from amounts by component."""
        return sum(map(self.total, amounts, amounts.values()), pd.Series(0.0, self.names))

    @property
    def membership(self) -> np.ndarray:
        """Buses × areas."""
        return np.equal.outer(self.of_bus.to_numpy(object), self.names.to_numpy(object)) * 1.0


def _of_bus(n: pypsa.Network, areas: AreaNames) -> pd.Series:
    if areas is None:
        return pd.Series(NO_AREA, n.buses.index, object)
    source = "`areas`"
    if isinstance(areas, str):
        if areas not in n.buses:
            own = [c for c in n.buses if not str(c).startswith("gets_")]
            raise InputError(
                f"`areas` is '{areas}', and the buses have no such column. They have "
                f"{listing(own[::-1], 8)}."
            )
        source, areas = f"The column '{areas}'", n.buses[areas]
    if not isinstance(areas, Mapping | pd.Series):
        raise InputError(f"`areas` must be a column of the buses, or a dict by bus, not {areas!r}.")
    given = pd.Series(areas, dtype=object).rename(index=str)
    schema.known_names(n, "Bus", given.index.unique())
    if given.index.has_duplicates:
        raise InputError(
            f"`areas` names bus {listing(given.index[given.index.duplicated()])} twice."
        )
    for bus, area in given.items():
        if not pd.api.types.is_scalar(area):
            raise InputError(f"`areas` gives bus '{bus}' {area!r}, which is no single name.")
    names = given.reindex(n.buses.index).map(_as_text).astype(object)
    if len(missing := names.index[(names == NO_AREA) & network.is_electric(n)]):
        raise InputError(f"{source} gives no area to bus {listing(missing)}.")
    return names


def _as_text(area: Any) -> str:
    """Files store the numbers of areas as floats."""
    if pd.isna(area) or not str(area).strip():
        return NO_AREA
    return str(int(area) if isinstance(area, float) and area.is_integer() else area)


def _in_order(name: str) -> tuple[int, str]:
    return (int(name) if name.isdecimal() else -1), name
