"""The net's own switches: kept at the conversion, and operated on the way back."""

import pandas as pd
import pypsa

from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.topology.switchgear import Label, Switch
from pypsa_gets._io.pandapower.buses import switches
from pypsa_gets._io.pandapower.draft import PORTS, Frames
from pypsa_gets._io.pandapower.editing import Tables
from pypsa_gets._io.pandapower.tables import Net
from pypsa_gets._io.switching import switching_steps
from pypsa_gets._model.technologies.layouts import SourceLayout


def layout_of(net: Net, substation: pd.Series, frames: Frames, names: pd.DataFrame) -> SourceLayout:
    """`names` is the table of `pandapower_names`."""
    switch, bus = net["switch"], net["bus"]
    label = switch.text("name")
    unnamed = pd.Series([f"switch {number}" for number in switch.index], switch.index, object)
    label = label.mask(label.duplicated(keep=False), label + " (" + unnamed + ")").mask(
        label == "", unnamed
    )
    cells = label, switch.text("type"), switch.flag("closed", True), switch.reference("bus", bus)
    rows = zip(switch.index.tolist(), *(own.tolist() for own in cells), strict=True)
    every = {
        number: Switch(number, name, kind != "DS", closed, (node, node), kind in ("LBS", "LS"))
        for number, name, kind, closed, node in rows
    }

    between = switches(net, "b")
    between = between.rows(between.number("z_ohm", 0.0) <= 0)
    ends = [between.reference(column, bus).tolist() for column in ("bus", "element")]
    live = set(bus.index[bus.in_service])
    inner = [
        every[number]._replace(ends=(one, other))
        for number, one, other in zip(between.index, *ends, strict=True)
        if {one, other} <= live
    ]
    nodes = {node: substation[node] for each in inner for node in each.ends}

    is_own = (names.element_type == "switch") & names.component.isin(schema.BRANCH_COMPONENTS)
    own = [((row.component, row.name), every[row.element]) for row in names[is_own].itertuples()]

    ports = []
    for component, frame in frames.items():
        for port in frame.columns.intersection(PORTS) if nodes else ():
            for (kind, column), group in frame.groupby(["element_type", f"column_{port}"]):
                if not column:
                    continue
                # Only these rows: `element` of a switch on a line names that line, not a bus.
                held = net[kind].rows(net[kind].index.isin(group.element))
                at = held.reference(column, bus)[group.element].tolist()
                ports += [
                    ((component, name, port), node)
                    for name, node in zip(group.index, at, strict=True)
                    if node in nodes
                ]
    return SourceLayout(inner, own, ports, list(nodes.items()))


def operate(net: Tables, n: pypsa.Network, point: Frames) -> set[Label]:
    """Set the switches of the substations held as built. Returns the branches that they open."""
    steps, opened = switching_steps(n, point)
    for switch in steps:
        net["switch"].at[switch.number, "closed"] = switch.closed
    return opened
