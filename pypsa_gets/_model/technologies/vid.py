"""Variable impedance devices (VIDs).

A device turns the angle x·f across a branch into x·(f + d). The detour d, in MW, lies between lo·f
and hi·f, where lo = 1/susceptance_max − 1 and hi = 1/susceptance_min − 1.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.arguments import Names, PerBranch, chosen_branches, per_branch, require
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.technologies.base import (
    NO_FLOW,
    Effect,
    Flows,
    Offset,
    SeriesDevice,
    checked_capital_costs,
)

if TYPE_CHECKING:
    import pypsa


@with_tables
def add_vid(
    n: pypsa.Network,
    lines: Names = None,
    transformers: Names = None,
    susceptance_range: PerBranch | tuple[PerBranch, PerBranch] = 0.1,
    *,
    capital_cost: PerBranch | None = None,
) -> None:
    """Equip branches with variable impedance devices.

    `susceptance_range` is r, for a susceptance within (1 ± r) times nominal, 0 ≤ r < 1. A pair
    `(low, high)` gives the multiples of nominal themselves, such as `(0.8, 3)`. Each number may
    instead be a Series or dict by branch name. With neither list given, the devices go on the
    branches that such a Series names, or else on every line and transformer.

    With a `capital_cost`, by branch and over the horizon, the solve decides what to build.

    Calling it again replaces the range of the branches given. A range of 0 removes the device.
    """
    is_pair = isinstance(susceptance_range, tuple | list)
    given: list[Any] = list(susceptance_range) if is_pair else [susceptance_range]  # type: ignore[arg-type]
    if is_pair and len(given) != 2:
        raise InputError(
            "`susceptance_range` must be a number, a Series by branch name or a pair (low, high), "
            f"not {len(given)} values."
        )
    limits = {}
    for component, names in chosen_branches(
        n, lines, transformers, susceptance_range=given, capital_cost=[capital_cost]
    ).items():
        values = [per_branch("susceptance_range", value, component, names) for value in given]
        if is_pair:
            low, high = values
            valid = (low > 0) & (low <= 1) & (high >= 1) & np.isfinite(high)
            rule = "a pair must hold 0 < low ≤ 1 ≤ high, as multiples of nominal"
        else:
            low, high = 1 - values[0], 1 + values[0]
            valid = (values[0] >= 0) & (values[0] < 1)
            rule = "it must lie in 0 ≤ r < 1"
        require("susceptance_range", component, valid, rule, *values)
        limits[component] = low, high, checked_capital_costs(capital_cost, component, names)
    for component, (low, high, costs) in limits.items():
        VID.store_capital_costs(n, component, costs)
        schema.set_column(n, component, schema.SUSCEPTANCE_MIN, low)
        schema.set_column(n, component, schema.SUSCEPTANCE_MAX, high)


class VariableImpedance(SeriesDevice):
    key, label, call = "vid", "VID", "add_vid"
    columns: ClassVar = {schema.SUSCEPTANCE_MIN: 1.0, schema.SUSCEPTANCE_MAX: 1.0}
    setting, idle, unit = schema.SUSCEPTANCE, 1.0, "times the nominal susceptance"
    needs_direction = in_ac = True
    size_argument = "susceptance_range"

    def declare(self, n: pypsa.Network, names: Mapping[str, Any] | None, size: Any) -> None:
        lines, transformers = map((names or {}).get, self.components)
        add_vid(n, lines, transformers, size)

    def sizes(self, n: pypsa.Network) -> Array:
        """How far from nominal the susceptance may go."""
        return np.asarray(
            np.abs([schema.branch_column(n, c) - 1 for c in self.columns]).max(axis=0)
        )

    def columns_for(self, size: Any) -> Mapping[str, Any]:
        ends = size if isinstance(size, tuple) else (1 - size, 1 + size)
        return dict(zip(self.columns, ends, strict=True))

    def extremes(self, grid: Grid) -> tuple[Array, Array]:
        return grid.devices[schema.SUSCEPTANCE_MIN], grid.devices[schema.SUSCEPTANCE_MAX]

    def effect(self, setting: Array) -> Effect:
        return Effect(susceptance=setting)

    def setting_for(self, grid: Grid, flow: Array, angle: Array) -> Array:
        """Nominal where nothing flows."""
        detour = angle / grid.reactance
        slope = np.divide(detour, flow, out=np.zeros_like(flow), where=np.abs(flow) > NO_FLOW)
        return np.clip(1 / (1 + np.clip(slope, *self._slopes(grid))), *self.extremes(grid))

    def check(self, grid: Grid) -> None:
        low, high = self.extremes(grid)
        for branch in np.flatnonzero(~((low > 0) & (low <= 1) & (high >= 1) & np.isfinite(high))):
            raise InputError(
                f"The susceptance of {grid.describe(int(branch))} may range from {low[branch]:g} "
                f"to {high[branch]:g} times nominal, but must hold 0 < low ≤ 1 ≤ high."
            )

    def exact(self, model: Model, flows: Flows) -> Offset:
        """f = f⁺ − f⁻ with one of them 0, and lo·f⁺ − hi·f⁻ ≤ d ≤ hi·f⁺ − lo·f⁻."""
        count, fitted, ahead = flows.grid.branch_count, flows.fitted, flows.ahead
        lo, hi = self._slopes(flows.grid)
        is_forward = model.binaries("vid_forward", count, where=fitted)
        forward = model.variables("vid_forward_flow", count, 0.0, ahead, where=fitted)
        detour = model.variables("vid_detour", count, where=fitted)
        backward, is_backward = forward - flows.power, 1.0 - is_forward
        model.constrain("vid_forward_flow", forward - is_forward * ahead, upper=0.0, where=fitted)
        model.between(
            "vid_backward_flow", backward * 0.0, backward, is_backward * flows.back, fitted
        )
        model.between(
            "vid_range", forward * lo - backward * hi, detour, forward * hi - backward * lo, fitted
        )
        return Offset(detour * flows.grid.reactance, forward=(is_forward.positions,))

    def hull(self, model: Model, flows: Flows) -> Offset:
        """d lies between the two chords from −F⁻ to F⁺, and is free where F is a guess."""
        lo, hi = self._slopes(flows.grid)
        ahead, back, fitted = flows.ahead, flows.back, flows.fitted
        span = np.maximum(ahead + back, NO_FLOW)
        upper_slope, lower_slope = (hi * ahead + lo * back) / span, (lo * ahead + hi * back) / span
        width = np.where(flows.is_guess, np.inf, (hi - lo) * ahead * back / span)
        skewed = np.abs(upper_slope - lower_slope) > 1e-12
        least = np.where(skewed, -np.inf, -width)
        play = model.variables("vid_play", flows.grid.branch_count, least, width, where=fitted)
        detour = play + flows.power * upper_slope
        below = detour - flows.power * lower_slope
        model.constrain("vid_hull", below, lower=-width, where=fitted & skewed & ~flows.is_guess)
        return Offset(detour * flows.grid.reactance)

    def directed(self, model: Model, flows: Flows, direction: Array) -> Offset:
        """d − lo·f and hi·f − d both have the sign of f."""
        lo, hi = self._slopes(flows.grid)
        # Bounded columns keep the basis dual feasible; these bounds lie beyond any real detour.
        beyond = 2 * np.maximum(-lo, hi) * np.maximum(flows.ahead, flows.back) + 1

        def bounds(direction: Array) -> tuple[tuple[Array, Array], ...]:
            reach = np.where(direction != 0, beyond, 0.0)
            ahead, back = np.where(direction > 0, 0.0, np.inf), np.where(direction < 0, 0.0, np.inf)
            return (-reach, reach), (-ahead, back), (-back, ahead)

        own, from_lo, from_hi = bounds(direction)
        power, fitted = flows.power, flows.fitted
        detour = model.variables("vid_detour", flows.grid.branch_count, *own, where=fitted)
        rows = (
            model.constrain("vid_from_lo", detour - power * lo, *from_lo, where=fitted),
            model.constrain("vid_from_hi", detour - power * hi, *from_hi, where=fitted),
        )
        angle = detour * flows.grid.reactance
        return Offset(angle, columns=(detour.positions,), rows=rows, bounds=bounds)

    def _slopes(self, grid: Grid) -> tuple[Array, Array]:
        low, high = self.extremes(grid)
        return 1 / high - 1, 1 / low - 1


VID = VariableImpedance()
