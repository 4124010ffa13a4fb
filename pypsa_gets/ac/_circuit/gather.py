"""Gather a network's AC data into a circuit for each snapshot."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.technologies import RATINGS
from pypsa_gets._model.technologies.combined import without_ratings
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.bridge.stations import station_notes
from pypsa_gets._network.results.operation import Operation
from pypsa_gets.ac._circuit.circuit import Branches, Circuit, Controls, Shunts
from pypsa_gets.ac._circuit.units import UnitTable, gather_units, scaled
from pypsa_gets.ac._options import AcOptions, Steps

# Without limits, the optimum would raise the voltage for ever to cut the losses.
_USUAL_VOLTAGE = 0.9, 1.1


@dataclass(frozen=True)
class Study:
    """A network over some snapshots, with the names of what its circuits number."""

    grid: Grid
    circuits: list[Circuit]
    static_ratings: Array  # snapshots × branches
    units: UnitTable
    shunts: pd.Index
    weights: Array  # of each snapshot's cost
    hours: Array
    notes: tuple[str, ...]
    holds_voltage: Array  # by unit, in a power flow
    slack_rank: Array  # by unit: the lowest of an island is its slack; infinite but for generators
    voltage_allowance: float  # beyond the limits, after an outage

    def during(self, snapshots: slice) -> "Study":
        """For solving some snapshots elsewhere. Of `units`, only the names stay true."""
        return replace(
            self,
            grid=self.grid.during(snapshots),
            circuits=self.circuits[snapshots],
            static_ratings=self.static_ratings[snapshots],
            units=replace(self.units, units=self.circuits[0].units, ports=self.circuits[0].ports),
            weights=self.weights[snapshots],
            hours=self.hours[snapshots],
        )

    def at_static_ratings(self, snapshot: int) -> Circuit | None:
        """The snapshot's circuit without dynamic ratings, or None if that is no change."""
        circuit, rating = self.circuits[snapshot], self.static_ratings[snapshot]
        if np.array_equal(rating, circuit.branches.rating):
            return None
        return replace(circuit, branches=replace(circuit.branches, rating=rating))

    def shed(self, p: Array) -> float:
        """The load shed in MW, without the trace that an interior point leaves."""
        shed = p * self.units.sheds
        return float(shed[shed > 1e-6].sum() * self.circuits[0].base)


def gather_study(n: pypsa.Network, snapshots: pd.Index, options: AcOptions) -> Study:
    if n.buses.empty or n.generators.empty:
        raise InputError("The network needs at least one bus and one generator.")
    grid = gather_grid(n, snapshots)
    if grid.contingencies:
        grid = replace(grid, contingencies=Operation(n, grid).security)
    base = _base_power(n, snapshots)
    units = gather_units(n, grid, base)
    branches = _branches(n, grid, base)
    ratings, static = (each / base for each in _ratings(n, grid))
    shifts = _shifts(n, grid)
    v_min, v_max, notes = _voltage_limits(n)
    shunt_rows = grid.elements.ports.query("component == 'ShuntImpedance'")
    shunt_names = pd.Index(shunt_rows.name)
    element = shunt_rows.element.to_numpy(int)
    g, b = (n.shunt_impedances[k][shunt_names].to_numpy(float) / base for k in ("g_pu", "b_pu"))
    controls = _controls(n, grid, shunt_names, options)

    circuits = []
    for t in range(len(snapshots)):
        layout, (own_units, ports) = grid.layout(t), units.at(t)
        limits = own_units.p_min, own_units.p_max, own_units.q_min, own_units.q_max
        # An island with nothing to feed it or draw from it is dead, whatever its line charging.
        used = np.any(limits, axis=0)[ports.unit]
        live = np.isin(layout.island, layout.island[ports.node[used]])
        in_service = layout.active & live[grid.ends[:, 0]]
        node = grid.elements.bus[element]
        circuits.append(
            Circuit(
                base=base,
                bus=np.arange(len(grid.buses)),
                v_min=v_min,
                v_max=v_max,
                references=np.union1d(layout.references, np.flatnonzero(~live)),
                branches=replace(
                    branches,
                    shift=shifts[t],
                    rating=ratings[t],
                    in_service=in_service,
                    closed=in_service,
                ),
                units=own_units,
                ports=ports,
                shunts=Shunts(node, element, g * live[node], b * live[node]),
                controls=controls,
                constant_cost=float(units.constant_cost[t]),
                max_angle=float(np.radians(grid.rules.max_angle)),
                rates_active_power=options.flow_limit == "active",
            )
        )
    control, others = n.generators.control.to_numpy(), (0, len(units.names) - len(n.generators))
    return Study(
        grid=grid,
        circuits=circuits,
        static_ratings=static,
        units=units,
        shunts=shunt_names,
        weights=network.cost_weights(n, snapshots, n.has_investment_periods),
        hours=n.snapshot_weightings.generators.loc[snapshots].to_numpy(float),
        notes=(*notes, *_data_notes(n, units), *station_notes(n, grid)),
        holds_voltage=np.pad(np.isin(control, ["PV", "Slack"]), others),
        slack_rank=np.pad(1.0 * (control != "Slack"), others, constant_values=np.inf),
        voltage_allowance=options.voltage_allowance,
    )


def _base_power(n: pypsa.Network, snapshots: pd.Index) -> float:
    """The case's own base, or else the power of ten nearest to a typical load."""
    if stored := schema.settings(n).get("base_mva"):
        return float(stored)
    loads = np.abs(network.dense(n, "Load", "p_set", snapshots))
    loads = loads[np.isfinite(loads) & (loads > 0)]
    return float(10 ** np.round(np.log10(loads.mean()))) if loads.size else 100.0


def _by_branch(n: pypsa.Network, attribute: str, default: float = 0.0) -> Array:
    tables = [n.components[c].static for c in schema.BRANCH_COMPONENTS]
    return np.concatenate([pd.Series(t.get(attribute, default), t.index, float) for t in tables])


def _capacity(n: pypsa.Network) -> Array:
    extendable = _by_branch(n, "s_nom_extendable") > 0
    return np.where(extendable, _by_branch(n, "s_nom_opt"), _by_branch(n, "s_nom"))


def _branches(n: pypsa.Network, grid: Grid, base: float) -> Branches:
    in_service = np.asarray(grid.active.any(axis=0))
    r, x, g, b = (np.where(in_service, _by_branch(n, f"{k}_pu"), 1.0) for k in "rxgb")
    for branch in np.flatnonzero(~np.isfinite(r + g + b))[:1]:
        raise InputError(f"`r`, `g` or `b` of {grid.describe(branch)} is not a finite number.")
    for branch in np.flatnonzero(in_service & (grid.ends[:, 0] == grid.ends[:, 1]))[:1]:
        raise InputError(f"Both ends of {grid.describe(branch)} are on the same bus.")
    tap = np.nan_to_num(_by_branch(n, "tap_ratio", 1.0))
    return Branches(
        ends=grid.ends,
        r=r * base,
        x=x * base,
        g=g / base,
        b=b / base,
        tap=np.where(tap == 0, 1.0, tap),
        tap_side=np.nan_to_num(_by_branch(n, "tap_side")),
        shift=np.zeros(len(r)),
        rating=np.zeros(len(r)),
        angle_min=np.radians(grid.angle_min),
        angle_max=np.radians(grid.angle_max),
        in_service=in_service,
        closed=in_service,
    )


def _ratings(n: pypsa.Network, grid: Grid) -> tuple[Array, Array]:
    """Snapshots × branches, in MVA: as they are, and without the rating technologies."""
    components = schema.BRANCH_COMPONENTS
    share = np.hstack([network.dense(n, c, "s_max_pu", grid.snapshots) for c in components])
    ratings = np.where(grid.active, scaled(share, _capacity(n)), np.inf)
    for branch in np.flatnonzero(~(ratings >= 0).all(axis=0))[:1]:
        raise InputError(f"The rating of {grid.describe(branch)} is negative or not a number.")
    static = share.copy()
    static[:, : len(n.lines)] = without_ratings(n, grid.snapshots, RATINGS)
    return ratings, np.where(static == share, ratings, scaled(static, _capacity(n)))


def _shifts(n: pypsa.Network, grid: Grid) -> Array:
    """The fixed shifts, and those that a DC answer has chosen."""
    shifts = grid.shift.copy()
    chosen = schema.table(n, "Transformer", "phase_shift_opt", grid.snapshots).to_numpy()
    shifts[:, len(n.lines) :] += chosen * network.has_free_shift(n)
    return np.radians(shifts)


def _voltage_limits(n: pypsa.Network) -> tuple[Array, Array, list[str]]:
    low, high, held = (n.buses[f"v_mag_pu_{k}"].to_numpy(float) for k in ("min", "max", "set"))
    no_low, no_high = ~(low > 0), ~np.isfinite(high)
    low = np.where(no_low, np.fmin(np.fmin(_USUAL_VOLTAGE[0], held), high), low)
    high = np.where(no_high, np.fmax(np.fmax(_USUAL_VOLTAGE[1], held), low), high)
    if len(crossed := n.buses.index[(low > high) | (low <= 0)]):
        raise InputError(
            f"Bus {listing(crossed)} has no positive voltage from `v_mag_pu_min` to `v_mag_pu_max`."
        )
    assumed = n.buses.index[(no_low | no_high) & (n.buses.carrier == "AC").to_numpy()]
    note = (
        f"Bus {listing(assumed, 3)} lacks `v_mag_pu_min` or `v_mag_pu_max`: "
        f"{_USUAL_VOLTAGE[0]} and {_USUAL_VOLTAGE[1]} are assumed."
    )
    return low, high, [note] if len(assumed) else []


def _data_notes(n: pypsa.Network, units: UnitTable) -> list[str]:
    stored = schema.settings(n)
    notes = [f"The case has {what}, which AC leaves out." for what in stored.get("ac_left_out", [])]
    unlimited = (np.isinf(units.units.q_min) & np.isinf(units.units.q_max)).any(axis=0)
    if unlimited.any():
        notes.append(
            f"Generator {listing(units.names[unlimited].get_level_values('name'), 3)} has no "
            f"`{schema.Q_MIN}` or `{schema.Q_MAX}`, so its reactive power is unlimited."
        )
    return notes


def _controls(n: pypsa.Network, grid: Grid, shunts: pd.Index, options: AcOptions) -> Controls:
    count = grid.branch_count
    low, high = np.ones((2, 3 * count + len(shunts)))
    low[:count], high[:count] = VID.extremes(grid)
    if options.vid_resistance == "apart":
        lossy = np.flatnonzero(_by_branch(n, "r_pu") != 0)
        low[count + lossy], high[count + lossy] = low[lossy], high[lossy]

    choices = {}
    for name, ratios in _steps(n, "taps", options.taps, "Transformer").items():
        if (ratios <= 0).any():
            raise InputError(f"`taps` must be ratios above 0, for transformer '{name}'.")
        entry = 2 * count + grid.branches.get_loc(("Transformer", name))
        choices[entry] = ratios / (n.transformers.tap_ratio[name] or 1.0)
    for name, steps in _steps(
        n, "capacitor_banks", options.capacitor_banks, "ShuntImpedance"
    ).items():
        choices[3 * count + shunts.get_loc(name)] = steps
    # The present position always stays possible, so that no answer is worse than the baseline.
    choices = {entry: np.union1d(steps.round(12), 1.0) for entry, steps in choices.items()}
    choices = {entry: steps for entry, steps in choices.items() if len(steps) > 1}
    for entry, steps in choices.items():
        low[entry], high[entry] = steps[0], steps[-1]
    return Controls(count, low, high, choices, options.vid_resistance == "together")


def _steps(n: pypsa.Network, argument: str, given: Steps, component: str) -> dict[str, Array]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"`{argument}` must be a dict from a name to its possible values.")
    static = n.components[component].static
    steps = {}
    for key, values in given.items():
        if (name := str(key)) not in static.index[static.active]:
            raise InputError(f"`{argument}` names '{name}', which is no {component} in service.")
        try:
            steps[name] = np.array(values if isinstance(values, str) else list(values), float)
        except (TypeError, ValueError):
            steps[name] = np.array([np.nan])
        if steps[name].ndim != 1 or not steps[name].size or not np.isfinite(steps[name]).all():
            raise InputError(f"`{argument}` needs a list of finite numbers for '{name}'.")
    return steps
