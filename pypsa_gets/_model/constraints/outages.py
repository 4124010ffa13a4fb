"""Security in the mixed-integer problem: a copy of the flows for each snapshot, outage and stage.

A copy obeys the same model as the intact grid, with

    p′ = p + what lost units, redispatch and the pickup add         by element
    f′ = 0, and any angle across it                                 on a branch that is lost whole
    x′ = x / (1 − σ),  limit′ = (1 − σ)·limit                       on one that loses the share σ
    |f′| ≤ limit + overload
    lower − excess ≤ Σ weight·f′ ≤ upper + excess                   on interfaces that hold there

Its breakers are the intact grid's, but for the curative actions. A VID takes a setting of its own
in each copy. That is exact where it may move after the outage, and a relaxation where it may not.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.interfaces import SIDE_SIGNS
from pypsa_gets._grid.outages.changes import pickup, redispatch_balances
from pypsa_gets._grid.outages.contingencies import (
    LONG,
    REDISPATCH,
    SHORT,
    Playbook,
    Playbooks,
    Remedy,
    with_remedy,
)
from pypsa_gets._grid.topology.actions import Move, Schedule, changed_sites, state_at
from pypsa_gets._model.constraints.built import only_if_built
from pypsa_gets._model.constraints.connectivity import branches_on_busbars, no_islands
from pypsa_gets._model.constraints.curative_controls import controls_of, lost_units
from pypsa_gets._model.constraints.scheduling import differing, switch_states
from pypsa_gets._model.constraints.topology import Switches, busbar_splitting, line_switching
from pypsa_gets._model.constraints.voltage_law import voltage_law
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import Offset
from pypsa_gets._model.technologies.combined import extreme_effects
from pypsa_gets._model.technologies.vid import VID


@dataclass(frozen=True)
class Copies:
    """Its model's "snapshots" are the cases: rows of snapshot, outage and stage."""

    model: Model
    cases: Array
    opf: Opf
    switches: Switches | None
    offsets: Mapping[str, Offset]

    def playbooks(self, schedule: Schedule, values: Array, movable: bool) -> Playbooks:
        """The switching actions of a solution, and if they are `movable`, its VID settings."""
        grid, playbooks = self.opf.grid, tuple[Playbook, ...]({} for _ in schedule)
        topologies = (
            self.switches.schedule(grid, values)
            if self.switches
            else [schedule[t] for t in self.cases[:, 0]]
        )
        movable &= VID.key in self.offsets
        if movable:
            settings = VID.setting_for(
                grid, self.opf.flow_values(values), self.offsets[VID.key].angle.value(values)
            )
        for case, (snapshot, outage, stage) in enumerate(self.cases.tolist()):
            after = topologies[case]
            moves = [
                Move(site, state_at(after, site))
                for site in sorted(changed_sites(schedule[snapshot], after))
            ]
            fitted = np.flatnonzero(VID.fitted(grid) & movable).tolist()
            remedy = Remedy(tuple(moves), tuple((b, float(settings[case, b])) for b in fitted))
            if stage == LONG:
                playbooks = with_remedy(playbooks, snapshot, outage, remedy)
        return playbooks


def every_outage(opf: Opf) -> list[tuple[int, int]]:
    return [(t, k) for t in range(opf.snapshots) for k in opf.grid.outages_in(t).tolist()]


def add_copies(
    intact: Model,
    opf: Opf,
    offsets: Mapping[str, Offset],
    switches: Switches | None,
    outages: Sequence[tuple[int, int]],
) -> Copies:
    """For pairs of a snapshot and an outage. Without `switches`, the copies are relaxed."""
    stages = (SHORT, LONG) if opf.has_remedies else (LONG,)
    cases = np.array([(*pair, stage) for pair in outages for stage in stages])
    model, when = Model(intact.program(), len(cases)), cases[:, 0]
    shares = np.zeros((len(cases), opf.grid.branch_count))
    for case, outage in enumerate(cases[:, 1].tolist()):
        for branch, share in opf.grid.security.outages[outage].branches:
            shares[case, branch] = share
    is_lost, left = (shares == 1) & (opf.flow[when] >= 0), np.where(shares < 1, 1 - shares, 1.0)
    after, shift = _copy(model, opf, offsets, cases, is_lost, left)
    grid = after.grid
    angle = after.flows * grid.reactance
    own = {}
    for device in (device for device in after.devices if device.needs_direction):
        own[device.key] = (device.exact if switches else device.hull)(
            model, after.flows_for(device)
        )
        angle += own[device.key].angle
    only_if_built(model, after, own)
    angle = (
        angle * (1 / left) + shift + model.variables("lost_angle", grid.branch_count, where=is_lost)
    )
    if switches is None:
        reach = np.where(
            cases[:, 2:] == LONG, grid.reach(grid.controllable), grid.reach(opf.grid.controllable)
        )
        angle += model.variables("offset", grid.branch_count, where=reach > 0)
    elif grid.controllable.any():
        switches = _switches(model, grid, switches, cases)
        angle += line_switching(model, after, switches.is_open, []) + busbar_splitting(
            model, after, switches
        )
        no_islands(model, after, switches, is_lost)
        if grid.security.can_switch:
            branches_on_busbars(model, after, switches)
    voltage_law(model, after, angle)
    return Copies(model, cases, after, switches if grid.security.can_switch else None, own)


def _copy(
    model: Model, opf: Opf, offsets: Mapping[str, Offset], cases: Array, is_lost: Array, left: Array
) -> tuple[Opf, Linear]:
    """The flows with their limits and balances, as an OPF; and the branches' phase shifts."""
    when, stage, security = cases[:, 0], cases[:, 2], opf.grid.security
    grid = replace(opf.grid.during(when), controllable=opf.grid.ever_controllable)
    elements = opf.grid.elements
    limit, is_live = security.limits[when, stage] * left, (opf.flow[when] >= 0) & ~is_lost
    is_rated = is_live & np.isfinite(limit)
    room = opf.recourse.size.at(when) * np.where(is_rated, limit, 0.0) + opf.recourse.overload.at(
        when
    )
    is_fixed = np.bincount(room.cells, minlength=limit.size).reshape(limit.shape) == 0
    most = np.where(is_lost, 0.0, np.where(is_rated & is_fixed, room.constant, np.inf))
    flow = model.variables("flow", grid.branch_count, -most, most, where=opf.flow[when] >= 0)
    model.between("limit", room * -1.0, flow, room, is_rated & ~is_fixed)

    before = opf.injection.at(when)
    change, shift = _controls(model, opf, offsets, cases, before)
    _hold_interfaces(model, opf, when, flow - opf.flows.at(when), change)
    ends = np.flatnonzero(elements.branch >= 0)
    rerouted = (flow - opf.flows.at(when)).combine(
        elements.branch[ends], ends, len(elements), elements.sign[ends]
    )
    is_balanced = np.ones((len(cases), len(grid.buses)), dtype=bool)
    for case in range(len(cases)):
        is_balanced[case, grid.layout(case).references] = False
    model.constrain(
        "balance",
        (rerouted + change).sum_into(elements.bus, len(grid.buses)),
        0.0,
        0.0,
        where=is_balanced,
    )

    own = before - opf.flows.at(when).combine(
        elements.branch[ends], ends, len(elements), elements.sign[ends]
    )
    arriving = flow.combine(elements.branch[ends], ends, len(elements), elements.sign[ends])
    nowhere = np.full(limit.shape, -1)
    after = replace(
        opf,
        grid=grid,
        program=model.program(),
        flow=flow.positions,
        loss=nowhere,
        shift=opf.shift[when],
        injection=own + change + arriving,
        built={key: built.at(when) for key, built in opf.built.items()},
    )
    # No breaker sees more than the angles along a path, which visits each busbar once.
    low, high = after.ranges.flow
    susceptance, _, device_shift = extreme_effects(grid)
    angles = np.maximum(-low, high) * np.abs(grid.reactance) / (susceptance * left)
    angles += device_shift + np.minimum(np.abs(after.ranges.shift).max(axis=0), 360)
    widest = (
        float(np.sort(angles)[:, -len(grid.buses) - int(grid.may_split.sum()) :].sum(axis=1).max())
        + 1
    )
    rules = replace(grid.rules, max_angle=widest, max_dc_voltage_gap=math.radians(widest))
    return replace(after, grid=replace(grid, rules=rules)), shift


def _hold_interfaces(model: Model, opf: Opf, when: Array, rerouted: Linear, moved: Linear) -> None:
    """The outages change the flows by `rerouted`, and the injections by `moved`."""
    if (interfaces := opf.grid.secure_interfaces) is None or opf.interfaces is None:
        return
    total, count = opf.interfaces.flow.at(when), len(interfaces)
    for change, own in ((rerouted, interfaces.branches.tocoo()), (moved, interfaces.links.tocoo())):
        total += change.combine(own.col, own.row, count, own.data)
    owner, limits = np.repeat(np.arange(count), 2), interfaces.side_limits[when]
    sides = total.take(owner) * np.tile(SIDE_SIGNS, count)
    sides -= opf.interfaces.excess.at(when).take(owner)
    model.constrain("interface", sides, upper=limits, where=np.isfinite(limits))


def _controls(
    model: Model, opf: Opf, offsets: Mapping[str, Offset], cases: Array, injection: Linear
) -> tuple[Linear, Linear]:
    """The change of the injections, and the phase shifts."""
    grid, when, count = opf.grid, cases[:, 0], len(opf.grid.elements)
    outages = [grid.security.outages[k] for k in cases[:, 1].tolist()]
    is_gone = np.array([np.isin(np.arange(count), outage.units) for outage in outages])
    change, shift = injection * -(1.0 * is_gone), opf.shifts.at(when)
    for device in (device for device in opf.devices if not device.needs_direction):
        shift += offsets[device.key].angle.at(when)
    moves = []
    for control in controls_of(opf, offsets):
        name = f"{control.kind}_{'up' if control.sign > 0 else 'down'}"
        where = control.fitted[when] & (cases[:, 2:] == LONG)
        if control.kind == REDISPATCH:
            where &= ~np.array([lost_units(opf, outage) for outage in outages])
        amount = model.variables(name, len(control.reach), 0.0, control.reach, where=where)
        for number, cap in enumerate(control.caps):
            model.constrain(f"{name}-{number}", amount - cap.at(when), upper=0.0, where=where)
        if control.kind == REDISPATCH:
            moves.append(amount * control.sign)
        else:
            shift += amount * control.sign
    if units := grid.security.redispatch:
        moved = moves[0] + moves[1]
        for port in (0, 1):
            change += (moved * units.effect[when, :, port]).sum_into(units.elements[:, port], count)
        balances = [redispatch_balances(grid, t) for t in when.tolist()]
        for row in range(max(map(len, balances))):
            weights = np.array([own[row] if row < len(own) else 0 * own[0] for own in balances])
            model.constrain(f"redispatch_balance_{row}", (moved * weights).total(), 0.0, 0.0)
    shares = np.array(
        [pickup(grid, t, outage)[1] for t, outage in zip(when.tolist(), outages, strict=True)]
    )
    taken_up = change * 0.0
    for number, layout in enumerate(grid.layouts):
        island = layout.island[grid.elements.bus]
        imbalance = (change * (grid.layout_of[when] == number)[:, None]).sum_into(
            island, len(layout.references)
        )
        taken_up += imbalance.take(island) * shares
    return change - taken_up, shift


def _switches(model: Model, grid: Grid, intact: Switches, cases: Array) -> Switches:
    when = cases[:, 0]
    before = Switches(
        intact.is_open.at(when), intact.is_split.at(when), intact.on_busbar_2.at(when)
    )
    if not (curative := grid.security.curative) or not curative.can_switch:
        return before
    own = Switches.add(model, grid)
    changes = differing(
        model, grid, "curative", switch_states(grid, own) - switch_states(grid, before)
    )
    model.constrain(
        "curative_actions",
        changes.total(),
        upper=curative.max_actions * (cases[:, 2:] == LONG) * 1.0,
    )
    model.constrain("curative_sites", changes, upper=0.0, where=grid.controllable & ~curative.sites)
    return own
