"""The buses, with their names, areas and coordinates."""

import numpy as np
import pandas as pd

from pypsa_gets._grid.tables import schema
from pypsa_gets._io.operating_point import Frames
from pypsa_gets._io.powsybl.branches import boundary_bus, star_bus, unpaired
from pypsa_gets._io.powsybl.injections import stacked
from pypsa_gets._io.powsybl.nodes import PORTS
from pypsa_gets._io.powsybl.source import Source


def buses(source: Source, frames: Frames) -> pd.DataFrame:
    """Those of pypowsybl's bus view, and the others that `frames` connect to."""
    own, halves, three = source["buses"], unpaired(source), source["3_windings_transformers"]
    levels = source["voltage_levels"]
    used = pd.concat([frame[port] for frame in frames.values() for port in PORTS if port in frame])
    empty = levels.index[levels.index.isin(used) & ~levels.index.isin(own.voltage_level_id)]
    inner = {schema.INTERNAL: 1.0}
    table = stacked(
        [
            pd.DataFrame({"voltage_level": own.voltage_level_id, "label": _labels(source)}),
            pd.DataFrame({"voltage_level": empty, "label": levels.name[empty]}, empty),
            pd.DataFrame(
                {"voltage_level": halves.voltage_level_id, "label": halves.pairing_key, **inner}
            ).rename(index=boundary_bus),
            pd.DataFrame(
                {"voltage_level": three.voltage_level1_id, "label": three.name, **inner}
            ).rename(index=star_bus),
        ]
    )
    level = levels.loc[table.voltage_level].set_axis(table.index)
    is_own = table.index.isin([*own.index, *empty])
    table["v_nom"] = three.rated_u0.rename(index=star_bus).reindex(table.index)
    table["v_nom"] = table.v_nom.fillna(level.nominal_v)
    table["v_mag_pu_min"] = (level.low_voltage_limit / table.v_nom).where(is_own).fillna(0.0)
    table["v_mag_pu_max"] = (level.high_voltage_limit / table.v_nom).where(is_own).fillna(np.inf)
    table["substation"] = level.substation_id
    table["country"] = _looked_up(level.substation_id, source["substations"].country)
    members = source.grid.get_areas_voltage_levels().voltage_level_id
    area = pd.Series(members.index, members.to_numpy(), object).groupby(level=0).first()
    table["area"] = _looked_up(table.voltage_level, area)
    table["area_name"] = _looked_up(table.area, source["areas"].name)
    places = source.grid.get_extensions("substationPosition")
    for axis, column in (("x", "longitude"), ("y", "latitude")):
        table[axis] = level.substation_id.map(places[column]).astype(float).fillna(0.0)
    return table


def _looked_up(keys: pd.Series, texts: pd.Series) -> list[str]:
    known = texts.to_dict()
    return [known.get(key, "").strip() for key in keys]


def _labels(source: Source) -> pd.Series:
    """The name of the first configured bus in each, or else that of its voltage level."""
    own, parts, levels = source["buses"], source["bus_breaker_view_buses"], source["voltage_levels"]
    is_configured = parts.voltage_level_id.map(levels.topology_kind) == "BUS_BREAKER"
    parts = parts[is_configured & (parts.bus_id != "")]
    names = {row.bus_id: row.name or row.Index for row in parts[::-1].itertuples()}
    labels = [names.get(bus, levels.name[level]) for bus, level in own.voltage_level_id.items()]
    return pd.Series(labels, own.index, object)
