"""Add to the tables of a PSS/E case what pypowsybl drops of it."""

from pathlib import Path

import numpy as np

from pypsa_gets._grid.tables import schema
from pypsa_gets._io.operating_point import Frames
from pypsa_gets._io.powsybl.limits import LONG_TERM, SHORT_TERM
from pypsa_gets._io.powsybl.nodes import PORTS
from pypsa_gets._io.powsybl.source import Source
from pypsa_gets._io.psse.case import branches_of, numbered_buses
from pypsa_gets._io.psse.raw import read_extras


def add_extras(source: Source, frames: Frames, path: Path) -> None:
    extras = read_extras(path)
    branches = branches_of((c, name) for c in schema.BRANCH_COMPONENTS for name in frames[c].index)
    rates = {
        part: extras.rates.get((branch.buses, branch.circuit, k), (0.0, 0.0))
        for branch in branches
        for k, part in enumerate(branch.parts)
    }
    read = {(branch.buses, branch.circuit) for branch in branches}
    source.remark(
        (
            f"{'-'.join(map(str, ends))}({ckt})"
            for ends, ckt, k in extras.rates
            if not k and (ends, ckt) not in read
        ),
        "pypowsybl drops branch {}, so the network lacks it too. It does that if a bus number is "
        "negative or unknown.",
    )
    low = []
    for component in schema.BRANCH_COMPONENTS:
        table = frames[component]
        own = np.reshape([rates.get((component, name), (0, 0)) for name in table.index], (-1, 2))
        normal = (table.s_nom * table.get("s_max_pu", 1.0)).to_numpy(float)[:, None]
        is_low = (own > 0) & (own < normal) & np.isfinite(normal)
        low += list(table.index[(is_low & ~np.isclose(own, normal)).any(axis=1)])
        table[[LONG_TERM, SHORT_TERM]] = np.where(is_low, normal, own)
    source.remark(low, "Branch {} has a rate B or C below its rate A, which holds instead.")

    ports = {
        (component, name, port): bus
        for component, table in frames.items()
        for port in table.columns.intersection(PORTS)
        for name, bus in table[port].items()
    }
    numbers = {bus: number for number, bus in numbered_buses(branches, ports)}
    regions = {bus: extras.regions.get(number) for bus, number in numbers.items()}
    buses = frames["Bus"]
    buses["label"] = [
        extras.names.get(numbers.get(bus, 0), own) for bus, own in buses.label.items()
    ]
    limits = {bus: extras.voltages[k] for bus, k in numbers.items() if k in extras.voltages}
    buses.loc[list(limits), ["v_mag_pu_min", "v_mag_pu_max"]] = np.reshape(
        [*limits.values()], (-1, 2)
    )
    names = dict(source["areas"].name.items())
    for k, column in enumerate(("area", "zone", "owner")):
        # A star bus lies where the first bus of its voltage level does.
        known = {bus: f"{column[0].upper()}{found[k]}" for bus, found in regions.items() if found}
        by_level = {buses.voltage_level[bus]: region for bus, region in known.items()}
        buses[column] = [
            known.get(bus, by_level.get(level, "")) for bus, level in buses.voltage_level.items()
        ]
    buses["area_name"] = [names.get(area, "").strip() for area in buses.area]

    kept = [name.removeprefix("FactsDevice-").strip() for name in frames["Generator"].index]
    for kind, found in extras.dropped.items():
        lost = [name for name in found if kind != "FACTS device" or name not in kept]
        source.remark(lost, f"pypowsybl drops the {kind} {{}}, so the network lacks it too.")
