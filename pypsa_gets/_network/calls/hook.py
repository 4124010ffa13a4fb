"""The same constraints inside PyPSA's own call."""

import time
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets import _private_api
from pypsa_gets._arrays import Array
from pypsa_gets._errors import InfeasibleError, InputError, UnsupportedError
from pypsa_gets._grid.tables import network
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._grid.topology.actions import Schedule
from pypsa_gets._model import formulations
from pypsa_gets._model.constraints.outages import every_outage
from pypsa_gets._model.formulations import DeviceModel
from pypsa_gets._model.lp import export
from pypsa_gets._model.published_vid.envelope import Envelope
from pypsa_gets._model.published_vid.interpolation import Interpolation
from pypsa_gets._model.technologies.vid import VID
from pypsa_gets._network.bridge import model
from pypsa_gets._network.bridge.amend import amend_model, lift_voltage_law
from pypsa_gets._network.bridge.building import Building
from pypsa_gets._network.bridge.extend import add_families, add_sos2
from pypsa_gets._network.bridge.extract import OURS, Extracted, extract
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._network.bridge.interfaces import add_interfaces
from pypsa_gets._network.bridge.model import LinopyModel
from pypsa_gets._network.bridge.recourse import add_recourse
from pypsa_gets._network.bridge.tangents import Quadratics, replace_quadratic_costs
from pypsa_gets._network.calls.arguments import checked_vid_options
from pypsa_gets._solve.bounds.milp import rejoined
from pypsa_gets._solve.gate.confirm import Outcome
from pypsa_gets._solve.point import Options, Point
from pypsa_gets._solve.run import NO_APPROXIMATION

_MOST_COPIED = 3_000_000  # flows


@dataclass(frozen=True)
class Found:
    """What the search found, on the OPF as it stood then."""

    point: Point
    outcomes: list[Outcome]
    options: Options
    notes: list[str]


@dataclass
class Window:
    """A model that the hook has extended."""

    model: LinopyModel
    state: dict[str, Any]
    built: formulations.Milp | formulations.GridModel
    labels: Array  # of the columns of `built`
    quadratics: Quadratics
    positions: Array  # of its snapshots among the network's
    began: float
    vid_method: str
    found: Found | None = None
    finished: Schedule | None = None
    bound: float | None = None  # kept, since finishing lets go of the solver that proved it
    added_cost: float | None = None  # what PyPSA's driver added to `n.objective` after the solve

    @property
    def is_solved(self) -> bool:
        """linopy calls a solve "ok" that a limit ended, whether or not it had a solution."""
        if self.model.status != "ok" or not np.isfinite(self.model.objective.value or 0.0):
            return False
        if self.model.termination_condition == "optimal":
            return True
        if not all("solution" in variable.data for _, variable in self.model.variables.items()):
            return False
        program = self.built.model.program()
        values = self.values()[: len(program.cost)]
        is_near = self.model.termination_condition == "suboptimal"
        return bool(np.isfinite(values).all() and (is_near or program.violation(values) <= 1e-3))

    @property
    def is_infeasible(self) -> bool:
        return self.model.termination_condition in ("infeasible", "infeasible_or_unbounded")

    def values(self) -> Array:
        return np.asarray(export.solution_by_label(self.model)[self.labels])

    def schedule(self) -> Schedule:
        grid = self.built.opf.grid
        if self.finished or not self.is_solved:
            return self.finished or (grid.rules.previous,) * len(self.positions)
        if isinstance(self.built, formulations.Milp):
            return rejoined(grid, self.built.schedule(self.values()))
        assert self.found is not None
        return self.found.point.schedule

    def kept_before(self, position: float) -> int:
        """How many of its snapshots stand, if the next window begins at a position."""
        return int((self.positions < position).sum())


# By the id of a network: its last window, after those that led up to it in a rolling horizon.
_windows: dict[int, list[Window]] = {}


def windows_of(n: pypsa.Network) -> list[Window]:
    return _windows.get(id(n), [])


def forget(n: pypsa.Network) -> None:
    windows_of(n).clear()


@with_tables
def extra_functionality(
    n: pypsa.Network,
    snapshots: pd.Index,
    *,
    vid_method: str = "exact",
    vid_options: Mapping[str, Any] | None = None,
) -> None:
    """Add the declared technologies to the model: `n.optimize(extra_functionality=...)`.

    Call `finish(n)` afterwards. Where there are binaries or VIDs, each quadratic cost q·p² is
    replaced by 33 tangents, which err by at most q·(p_max − p_min)²/4096.

    `functools.partial(extra_functionality, vid_method=...)` chooses "mccormick" or "sos2", with
    `vid_options` as for `optimize`. "sos2" on HiGHS needs `n.optimize(reformulate_sos="auto")`.
    """
    vids = _vid_model(vid_method, vid_options)
    if not is_needed(n):
        return
    extracted, positions, earlier = read_window(n)
    grid = extracted.opf.grid
    if VID not in extracted.opf.devices:
        vid_method, vids = "exact", VID.exact
    milp = formulations.exact(extracted.opf, {VID.key: vids})
    if grid.contingencies:
        milp = _secured(milp, vid_method)
    lift_voltage_law(n.model)
    labels = add_families(
        n.model, milp.model, extracted.matrices.column_labels, model.model_snapshots(n), OURS
    )
    if milp.copies:
        cases = pd.RangeIndex(len(milp.copies.cases), name=f"{OURS}outage")
        labels = add_families(n.model, milp.copies.model, labels, cases, f"{OURS}outage_")
    if isinstance(vids, Interpolation):
        for axis, terms in vids.sets(milp.model).items():
            add_sos2(n.model, f"{OURS}vid_{axis}_set", labels[terms].reshape(-1, *terms.shape[2:]))
    quadratics = replace_quadratic_costs(n.model, extracted, OURS)
    state = _private_api.model_state(n)
    window = Window(n.model, state, milp, labels, quadratics, positions, time.time(), vid_method)
    remember(n, [*earlier, window])


def is_needed(n: pypsa.Network) -> bool:
    """Not inside `gets.optimize`, nor twice for one model."""
    return not (model.is_for_fast_path() or any(w.model is n.model for w in windows_of(n)))


def read_window(n: pypsa.Network) -> tuple[Extracted, Array, list[Window]]:
    """The present model, the positions of its snapshots, and the windows that it continues."""
    network.refuse_scenarios(n)
    own = model.network_snapshots(n)
    positions = n.snapshots.get_indexer(own)
    earlier = _leading_up_to(n, int(positions[0]))
    history: Schedule = ()
    beginnings = [*(window.positions[0] for window in earlier), positions[0]]
    for window, following in zip(earlier, beginnings[1:], strict=True):
        history += window.schedule()[: window.kept_before(following)]
    grid = gather_grid(n, own, history)
    amend_model(n, own)
    add_recourse(n, grid)
    Building(n, grid).add()
    add_interfaces(n, grid)
    return extract(n, grid), positions, list(earlier)


def remember(n: pypsa.Network, windows: list[Window]) -> None:
    if id(n) not in _windows:
        weakref.finalize(n, _windows.pop, id(n), None)
    _windows[id(n)] = windows


def _vid_model(vid_method: str, vid_options: Mapping[str, Any] | None) -> DeviceModel:
    options = checked_vid_options(vid_method, vid_options)
    if vid_method == "exact":
        return VID.exact
    if model.is_for_fast_path() or vid_method not in ("mccormick", "sos2"):
        raise InputError(
            f"Pass vid_method='{vid_method}' to `gets.optimize`. The hook takes 'exact', "
            "'mccormick' or 'sos2', and only inside `n.optimize`."
        )
    return Interpolation(**options) if vid_method == "sos2" else Envelope()


def _secured(milp: formulations.Milp, vid_method: str) -> formulations.Milp:
    outages = every_outage(milp.opf)
    if vid_method != "exact":
        raise UnsupportedError(NO_APPROXIMATION)
    if (flows := len(outages) * milp.opf.grid.branch_count) > _MOST_COPIED:
        raise UnsupportedError(
            f"A copy of the flows for each outage would add {flows:,} variables to PyPSA's model. "
            "Use `gets.hook` or `gets.optimize`, which add only the limits that matter."
        )
    return milp.secured(outages)


def _leading_up_to(n: pypsa.Network, first: int) -> list[Window]:
    """The earlier windows, if a window that begins at `first` continues them."""
    earlier = windows_of(n)
    if not earlier or not earlier[-1].positions[0] < first <= earlier[-1].positions[-1] + 1:
        return []
    before, now = earlier[-1].built.opf.grid, gather_grid(n, n.snapshots[first : first + 1])
    same_sites = n.has_investment_periods or np.array_equal(before.controllable, now.controllable)
    same_rules = replace(before.rules, history=()) == now.rules
    if not (same_sites and same_rules and before.elements.ports.equals(now.elements.ports)):
        return []
    carries_state = now.rules.couple_snapshots or state_variables(n)
    if carries_state and not (earlier[-1].is_solved or earlier[-1].finished):
        raise InfeasibleError(
            f"The window that begins at '{before.snapshots[0]}' was not solved "
            f"({earlier[-1].model.termination_condition}), so the next has no state to start from."
        )
    return earlier


def state_variables(n: pypsa.Network) -> list[str]:
    """The variables from whose values the next window of a rolling horizon starts."""
    present = {
        "StorageUnit-state_of_charge": len(n.storage_units),
        "Store-e": len(n.stores),
        **{f"{component}-p": 1 for component in network.ramped_components(n)},
        **{
            f"{c.name}-status": c.static.committable.any()
            for c in n.components
            if "committable" in c.static
        },
    }
    return [name for name, count in present.items() if count]
