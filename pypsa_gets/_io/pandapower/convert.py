"""From a pandapower net to a PyPSA network."""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._io.costs import power_range
from pypsa_gets._io.pandapower import branches, buses, injections, slacks, transformers
from pypsa_gets._io.pandapower.costs import set_costs
from pypsa_gets._io.pandapower.draft import ORIGIN, Draft, Frames
from pypsa_gets._io.pandapower.json_file import read_json
from pypsa_gets._io.pandapower.names import name_table, store_names
from pypsa_gets._io.pandapower.switchgear import layout_of
from pypsa_gets._io.pandapower.tables import Net
from pypsa_gets._model.technologies.layouts import store_layout

# Each step, with the tables that give it something to do.
_STEPS = {
    buses.add_buses: ["bus"],
    branches.add_lines: ["line"],
    branches.add_switch_impedances: ["switch"],
    transformers.add_two_winding: ["trafo"],
    transformers.add_three_winding: ["trafo3w"],
    branches.add_impedances: ["impedance"],
    injections.add_external_grids: ["ext_grid"],
    injections.add_gens: ["gen"],
    injections.add_static_units: ["sgen", "storage", "load"],
    injections.add_loads: ["load"],
    injections.add_motors: ["motor"],
    injections.add_shunts: ["shunt"],
    injections.add_wards: ["ward", "xward"],
    injections.add_ward_sources: ["xward"],
    branches.add_dc_lines: ["dcline"],
}


@checked
def from_pandapower(
    source: Mapping[str, Any] | str | PathLike[str], keep_dispatch: bool = False
) -> pypsa.Network:
    """Convert a pandapower net, or the JSON that `pandapower.to_json` wrote, to a PyPSA network.

    Buses, lines, transformers, loads, shunts and DC lines are named by their index, and the rest
    by kind and index, such as "gen 3". `pandapower_names` lists them all.

    Parameters
    ----------
    source
        The net, which is left as it is, the path of its JSON file, or that file's text.
    keep_dispatch
        False leaves controllable units free, so that optimising matches `rundcopp`. True gives
        every unit a `p_set`, so that `lpf` matches `rundcpp` and `pf` matches `runpp`.
    """
    if isinstance(source, str | PathLike):
        source = read_json(source)
    if not isinstance(source, Mapping):
        raise InputError(
            f"Expected a pandapower net or the path of its JSON file, not {type(source).__name__}."
        )
    net = Net(source)
    frames = convert_tables(net, keep_dispatch)
    if keep_dispatch:
        slacks.share_slack(frames)
    n = _network(frames)
    if isinstance(name := source.get("name"), str) and name:
        n.name = name
    set_costs(n, net, frames)
    substation = buses.substations(net)
    names = name_table(net, substation, frames)
    store_names(n, names)
    store_layout(n, layout_of(net, substation, frames, names))

    controller = net["controller"]
    net.remark(
        controller, controller.in_service, "controllers are not run; setpoints are as stored"
    )
    if not keep_dispatch and pypsa.__version__.startswith("1.2."):
        net.remarks += _inactive_branch_remarks(n)
    for remark in dict.fromkeys(net.remarks):
        warnings.warn(remark, stacklevel=3)
    return n


def convert_tables(net: Net, keep_dispatch: bool) -> Frames:
    """The tables of the PyPSA components, without costs."""
    for table in net.others():
        table.require(
            ~table.in_service,
            "this kind of element cannot be represented. Take it out of service, or replace it "
            "with balanced loads, generators, shunts, impedances or DC lines",
            UnsupportedError,
        )
    draft = Draft(net, buses.substations(net), keep_dispatch)
    for step, kinds in _STEPS.items():
        if any(len(net[kind].index) for kind in kinds):
            step(draft)
    frames = draft.frames()
    if lost := slacks.drop_unsupplied(frames):
        net.remarks.append(
            f"pandapower {listing(lost)}: inactive, as in pandapower, for lack of a path to an "
            "external grid or a slack gen."
        )
    for component in schema.BRANCH_COMPONENTS:
        rows = slacks.active_rows(frames, component, "x", "element_type", "element")
        if len(bad := rows[rows.x == 0]):
            kind = bad.element_type.iloc[0]
            raise InputError(
                f"pandapower {kind} {listing(bad.element[bad.element_type == kind])}: its "
                "reactance is 0, so it has no linear power flow. Give it one, or use a switch."
            )
    return frames


def _inactive_branch_remarks(n: pypsa.Network) -> list[str]:
    if n.lines.active.all() and n.transformers.active.all():
        return []
    return [
        "This net has open branches, which PyPSA 1.2's own `n.optimize()` keeps in Kirchhoff's "
        "voltage law. Solve it with `pypsa_gets.optimize`."
    ]


def _network(frames: Frames) -> pypsa.Network:
    n = pypsa.Network()
    carriers = ["AC"]
    for component, frame in frames.items():
        frame = frame.drop(columns=[*ORIGIN, "slack_angle"], errors="ignore")
        if component == "Generator":
            frame = frame.assign(**power_range(frame.pop("p_min"), frame.pop("p_max")))
        frame = _silence_inactive(component, frame)
        if "carrier" in frame:
            carriers += list(frame.carrier.unique())
        ours = [column for column in frame if column.startswith(schema.META_KEY)]
        defaults = n.components[component].defaults.default
        standard = {
            column: frame[column].fillna(defaults[column])
            if frame[column].hasnans
            else frame[column]
            for column in frame.columns.drop(ours)
        }
        n.add(component, frame.index, **standard)
        for column in ours:
            schema.set_column(n, component, column, frame[column].dropna())
    n.add("Carrier", carriers)
    return n


def _silence_inactive(component: str, frame: pd.DataFrame) -> pd.DataFrame:
    """PyPSA's power flows overlook `active` on shunts, on links and in a generator's `control`."""
    quiet: dict[str, dict[str, Any]] = {
        "Generator": {"control": "PQ"},
        "ShuntImpedance": {"g": 0.0, "b": 0.0},
        "Link": {"p_set": np.nan},
    }
    values = quiet.get(component, {})
    return frame.assign(**{c: frame[c].where(frame.active, value) for c, value in values.items()})
