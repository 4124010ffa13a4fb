"""Static synchronous series compensators (SSSCs).

A device injects a voltage V in series, at right angles to the current. Under DC flow that is an
angle, whatever the flow:

    θ0 − θ1 = x·f + v,    |v| ≤ V        V per unit, v in radians
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.arguments import Names, PerBranch, chosen_branches, per_branch, require
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.technologies.base import (
    Effect,
    Flows,
    Offset,
    SeriesDevice,
    checked_capital_costs,
)

if TYPE_CHECKING:
    import pypsa

MAX_VOLTAGE = "gets_sssc_max_voltage"


@with_tables
def add_sssc(
    n: pypsa.Network,
    lines: Names = None,
    transformers: Names = None,
    max_voltage: PerBranch = 0.05,
    *,
    capital_cost: PerBranch | None = None,
) -> None:
    """Equip branches with static synchronous series compensators.

    Each injects up to `max_voltage`, per unit, which shifts its branch's angle by as many radians
    either way. It may be a Series or dict by branch name. With neither list given, the devices go
    on the branches that such a Series names, or else on every AC line and transformer.

    With a `capital_cost`, by branch and over the horizon, the solve decides what to build.

    Calling it again replaces the voltage of the branches given. 0 removes the device.
    """
    chosen = chosen_branches(
        n, lines, transformers, max_voltage=[max_voltage], capital_cost=[capital_cost]
    )
    is_everywhere = lines is None and transformers is None and isinstance(max_voltage, Real)
    voltages = {}
    for component, names in chosen.items():
        voltage = per_branch("max_voltage", max_voltage, component, names)
        is_ac = n.components[component].static.bus0[names].map(n.buses.carrier) != "DC"
        require(
            "max_voltage",
            component,
            voltage.between(0, 1),
            "it must lie in 0 to 1 per unit",
            voltage,
        )
        require(
            "max_voltage",
            component,
            is_ac | (voltage == 0) | is_everywhere,
            "it carries DC",
            voltage,
        )
        voltages[component] = voltage[is_ac], checked_capital_costs(capital_cost, component, names)
    for component, (voltage, costs) in voltages.items():
        SSSC.store_capital_costs(n, component, costs)
        schema.set_column(n, component, MAX_VOLTAGE, voltage)


class SeriesCompensator(SeriesDevice):
    key, label, call = "sssc", "SSSC", "add_sssc"
    columns: ClassVar = {MAX_VOLTAGE: 0.0}
    setting, unit = "gets_sssc_voltage", "per unit"
    size_argument = "max_voltage"

    def declare(self, n: pypsa.Network, names: Mapping[str, Any] | None, size: Any) -> None:
        lines, transformers = map((names or {}).get, self.components)
        add_sssc(n, lines, transformers, size)

    def sizes(self, n: pypsa.Network) -> Array:
        return schema.branch_column(n, MAX_VOLTAGE)

    def columns_for(self, size: Any) -> Mapping[str, Any]:
        return {MAX_VOLTAGE: size}

    def extremes(self, grid: Grid) -> tuple[Array, Array]:
        return -grid.devices[MAX_VOLTAGE], grid.devices[MAX_VOLTAGE]

    def effect(self, setting: Array) -> Effect:
        return Effect(shift=np.degrees(setting))

    def setting_for(self, grid: Grid, flow: Array, angle: Array) -> Array:
        return np.clip(np.radians(angle), *self.extremes(grid))

    def exact(self, model: Model, flows: Flows) -> Offset:
        low, high = np.degrees(self.extremes(flows.grid))
        angle = model.variables("sssc_angle", len(low), low, high, where=flows.fitted)
        return Offset(angle, bypassed=(angle.positions,))


SSSC = SeriesCompensator()
