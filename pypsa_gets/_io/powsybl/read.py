"""From anything that pypowsybl reads to a PyPSA network."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, UnsupportedError, listing, warn
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.building import add_table
from pypsa_gets._io.costs import power_range
from pypsa_gets._io.operating_point import Frames
from pypsa_gets._io.powsybl import branches, injections
from pypsa_gets._io.powsybl.balance import balance, share_out_losses
from pypsa_gets._io.powsybl.buses import buses
from pypsa_gets._io.powsybl.limits import ratings
from pypsa_gets._io.powsybl.nodes import Nodes
from pypsa_gets._io.powsybl.psse import add_extras
from pypsa_gets._io.powsybl.source import Source, own_copy
from pypsa_gets._io.pypsa_files.padding import remember_padding
from pypsa_gets._model.technologies.layouts import store_layout

_DROPPED = {
    "voltage_angle_limits": "The angle limit {} is dropped.",
    "overload_management_systems": "The overload management system {} is dropped.",
}


def read_powsybl(source: Any) -> pypsa.Network:
    """Read an XIIDM, CGMES, PSS/E or UCTE grid. This needs the extra `powsybl`.

    Elements keep their ids, and buses are those of pypowsybl's bus view. The file's dispatch is in
    `p_set`, balanced as pypowsybl's DC flow does, so `n.lpf()` gives that flow. The switches are
    kept for `add_busbar_splitting(as_built=True)`, and the temporary limits for
    `set_emergency_ratings(n, "file", "file")`. Warnings name whatever is dropped or changed.

    Parameters
    ----------
    source
        The path of a file, or a pypowsybl network, which is left as it is.
    """
    tables = Source(own_copy(source))
    frames, nodes = convert(tables)
    if tables.grid.source_format == "PSS/E" and isinstance(source, str | PathLike):
        add_extras(tables, frames, Path(source))
    n = _network(frames)
    n.name = tables.grid.name
    schema.update_settings(n, has_costs=False, base_mva=branches.BASE_MVA)
    store_layout(n, nodes.layout(frames))
    remember_padding(n)
    for remark in tables.remarks:
        warn(remark)
    return n


def convert(source: Source) -> tuple[Frames, Nodes]:
    """The tables of the PyPSA components. This runs a DC flow on the source's network."""
    if len(detailed := source["dc_nodes"].index):
        raise UnsupportedError(
            f"DC node {listing(detailed)} is part of a detailed DC grid, which has no DC power "
            "flow. Import the grid with its HVDC links as lines, as pypowsybl does by default."
        )
    if source["buses"].empty:  # read before the DC flow, which clears the voltages
        raise InputError(f"The grid '{source.grid.id}' has no bus with anything connected to it.")
    slack_buses = share_out_losses(source.grid)
    nodes, limits = Nodes(source), ratings(source)
    links = injections.links(source, nodes)
    frames = {
        "Line": branches.lines(source, nodes, limits),
        "Transformer": branches.transformers(source, nodes, limits),
        "Link": links,
        "Generator": injections.generators(source, nodes),
        "Load": injections.loads(source, nodes, links),
        "ShuntImpedance": injections.shunts(source, nodes),
    }
    frames = {"Bus": buses(source, frames), **frames}
    balance(source, nodes, frames, slack_buses)
    for kind, text in _DROPPED.items():
        source.remark(source[kind].index.unique(), text)
    return frames, nodes


def _network(frames: Frames) -> pypsa.Network:
    units = frames["Generator"]
    held = units.v_set[units.active].groupby(units.bus).first()
    tables = {
        **frames,
        "Bus": frames["Bus"].assign(v_mag_pu_set=held.reindex(frames["Bus"].index).fillna(1.0)),
        "Generator": units.drop(columns=["p_min", "p_max", "v_set"]).assign(
            p_set=np.where(units.active, units.p_set, 0.0), **power_range(units.p_min, units.p_max)
        ),
    }
    n = pypsa.Network()
    carriers = [table.carrier for table in tables.values() if "carrier" in table and len(table)]
    n.add("Carrier", sorted({"AC"}.union(*carriers)))
    for component, table in tables.items():
        table = table.drop(columns=table.filter(regex="^(node|terminal|has_bay)_").columns)
        if schema.INTERNAL in table:
            table = table.fillna({schema.INTERNAL: 0.0})
        add_table(n, component, table.assign(label=pd.Series(table.label, dtype=str).str.strip()))
    return n
