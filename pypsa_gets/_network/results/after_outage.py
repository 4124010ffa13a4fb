"""One snapshot of a solved network after an outage, as a plain network."""

from dataclasses import replace
from typing import Any

import numpy as np
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.outages.changes import injection_change
from pypsa_gets._grid.outages.contingencies import GROUP, PHASE_SHIFT, Outage
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._network.bridge.contingencies import OutageMaker
from pypsa_gets._network.results.decisions import write_decisions
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._network.results.playbook import remedy_of, stored_actions
from pypsa_gets._network.results.reconfigure import reconfigure


def reconfigure_after(n: pypsa.Network, snapshot: Any, label: Any, curative: bool) -> pypsa.Network:
    """The outage and its remedy are written into a copy as if they were decisions."""
    reconfigure(n, snapshot)  # which refuses an answer that no longer fits
    copy = network.copy_without_model(n)
    operation = Operation.of(copy, snapshot)
    grid, state = replace(operation.grid, contingencies=operation.security), operation.state(0)
    if isinstance(label, tuple | list) and len(label) != 2:
        raise InputError(
            f"`outage` must be a (component, name) pair or a group's name, not {label!r}."
        )
    component, name = label if isinstance(label, tuple | list) else (GROUP, label)
    outage = OutageMaker(copy, grid)(component, str(name))
    actions = stored_actions(n, grid.snapshots[0]).get(outage[:2], []) * bool(curative)
    remedy = remedy_of(operation, 0, actions)
    settings = {
        d.key: operation.settings.get(d.key, np.full(grid.shift.shape, d.idle))
        for d in SERIES_DEVICES
    }
    for row in actions:
        if row["action"] in settings:
            settings[row["action"]][0, grid.branches.get_loc((row["component"], row["name"]))] = (
                row["value"]
            )
        elif row["action"] == PHASE_SHIFT:
            copy.transformers_t.phase_shift_opt.loc[grid.snapshots, row["name"]] = row["value"]
    write_decisions(copy, grid, (remedy.topology(state.topology),), settings)
    if (change := injection_change(grid, 0, outage, remedy, state.injection)) is not None:
        _change_injections(copy, grid, change)
    _lose(copy, grid, outage)
    return reconfigure(
        copy, snapshot, check=False, lost=[(*grid.label(b), share) for b, share in outage.branches]
    )


def _change_injections(n: pypsa.Network, grid: Grid, change: Array) -> None:
    for element in np.flatnonzero(change).tolist():
        component, name, port = grid.elements.leaders[element]
        c, table = n.components[component], f"p{port[3:]}"
        sign = c.static.sign[name] if "sign" in c.static else -1.0
        values = schema.table(n, component, table, n.snapshots)
        values.loc[grid.snapshots, name] += change[element] / sign
        c.dynamic[table] = values


def _lose(n: pypsa.Network, grid: Grid, outage: Outage) -> None:
    ports = grid.elements.ports
    for row in ports[ports.element.isin(outage.units)].itertuples():
        n.components[row.component].static.loc[row.name, "active"] = False
