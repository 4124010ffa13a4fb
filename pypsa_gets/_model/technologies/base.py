"""What a technology supplies.

A closed branch with reactance x carries the flow f at the angle

    θ0 − θ1 = x·f / susceptance + shift,    |f| ≤ rating

A `SeriesDevice` chooses the susceptance or adds to the shift, and a `Rating` multiplies the rating.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.arguments import PerBranch, per_branch, require
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model

if TYPE_CHECKING:
    import pypsa

NO_FLOW = 1e-6  # MW


class Technology:
    """Something that can be declared on elements of a network.

    Attributes
    ----------
    key, label
        Its names in arguments and in tables.
    call
        The function that declares it.
    columns
        Its static columns, each with the value that means "none here".
    in_ac
        Whether the AC model holds it.
    size_argument
        The argument of `call` that gives its size, if it has one.
    """

    key: str
    label: str
    call: str
    columns: ClassVar[Mapping[str, float]] = {}
    components: tuple[str, ...] = schema.BRANCH_COMPONENTS
    in_ac = False
    size_argument = ""

    @property
    def group(self) -> str:
        """The label under which `compare` switches it on and off."""
        return self.label

    @property
    def legend(self) -> str:
        """Its name on a map."""
        return self.label

    def declared(self, n: pypsa.Network, component: str) -> pd.Index:
        """The elements that have it."""
        names = n.components[component].static.index
        if component not in self.components:
            return names[:0]
        differs = [schema.column(n, component, c, idle) != idle for c, idle in self.columns.items()]
        return names[np.any(differs, axis=0)]

    def remove(self, n: pypsa.Network, component: str, names: pd.Index) -> None:
        for column, idle in self.columns.items():
            schema.set_column(n, component, column, pd.Series(idle, names), idle)

    @property
    def cost_column(self) -> str:
        """It holds the `capital_cost`, or −1 where the device is there anyway."""
        return f"gets_{self.key}_capital_cost"

    @property
    def built_column(self) -> str:
        """The variable that builds it. PyPSA stores the value under this name with "_opt"."""
        return f"gets_{self.key}_built"

    def optional(self, n: pypsa.Network, component: str) -> pd.Index:
        """The elements on which a solve decides whether to build it."""
        static = n.components[component].static
        if self.cost_column not in static:
            return static.index[:0]
        is_priced = schema.column(n, component, self.cost_column, -1.0) >= 0
        return static.index[is_priced & static.index.isin(self.declared(n, component))]

    def capital_costs(self, n: pypsa.Network) -> Array:
        """By branch; −1 where it is not optional."""
        is_optional = [
            n.components[c].static.index.isin(self.optional(n, c)) for c in schema.BRANCH_COMPONENTS
        ]
        return np.where(np.hstack(is_optional), schema.branch_column(n, self.cost_column), -1.0)

    def store_capital_costs(self, n: pypsa.Network, component: str, costs: pd.Series) -> None:
        """As from `checked_capital_costs`."""
        if (costs >= 0).any() or self.cost_column in n.components[component].static:
            schema.set_column(n, component, self.cost_column, costs, -1.0)

    def declare(self, n: pypsa.Network, names: Mapping[str, Any] | None, size: Any) -> None:
        """In one size, on the branches named by component, or else on all that can take it."""
        raise NotImplementedError

    def sizes(self, n: pypsa.Network) -> Array:
        """By branch: the size that is declared."""
        raise NotImplementedError


def checked_capital_costs(given: PerBranch | None, component: str, names: pd.Index) -> pd.Series:
    if given is None:
        return pd.Series(-1.0, names)
    costs = per_branch("capital_cost", given, component, names)
    is_valid = (costs >= 0) & np.isfinite(costs)
    require("capital_cost", component, is_valid, "it must be finite and 0 or more", costs)
    return costs


class Rating(Technology, ABC):
    """It multiplies lines' `s_max_pu`, so plain PyPSA and the AC model see it too."""

    components = ("Line",)
    in_ac = True
    why_dearer = ""  # how it can raise the cost, if it can

    @abstractmethod
    def factor(self, n: pypsa.Network, snapshots: pd.Index) -> Array:
        """Snapshots × lines."""

    def emergency_factor(self, n: pypsa.Network, snapshots: pd.Index) -> Array:
        """What stands for `factor` × `long_term` after an outage; 0 where nothing does."""
        return np.zeros((len(snapshots), len(n.components["Line"].static)))

    def undone(self, n: pypsa.Network, snapshots: pd.Index, s_max_pu: Array) -> Array:
        """Snapshots × lines: `s_max_pu` without this factor."""
        return np.asarray(s_max_pu / self.factor(n, snapshots))


class Effect(NamedTuple):
    """What devices do to their branches. They keep it through an outage."""

    susceptance: Any = 1.0  # multiples of nominal
    shift: Any = 0.0  # degrees

    def offset(self, reactance: Array, flow: Any) -> Any:
        """The angle that it adds to x·f."""
        return flow * (reactance * (1 / self.susceptance - 1)) + self.shift


@dataclass(frozen=True)
class Flows:
    """The branches as a device's model sees them. Arrays are snapshots × branches."""

    grid: Grid
    power: Linear
    fitted: Array  # in service, and with this device
    ahead: Array  # the most that each carries from bus0 to bus1
    back: Array
    is_guess: Array  # whether nothing proves those two


@dataclass(frozen=True)
class Offset:
    """The angle that devices add to x·f in a model, in degrees.

    Attributes
    ----------
    bypassed
        Bounded columns that must be 0 while their branch is open.
    forward
        Binary columns that are 1 where the flow runs from bus0 to bus1.
    columns, rows, bounds
        What a change of direction alters. `bounds(direction)` has a pair for each of those.
    """

    angle: Linear
    bypassed: tuple[Array, ...] = ()
    forward: tuple[Array, ...] = ()
    columns: tuple[Array, ...] = ()
    rows: tuple[Array, ...] = ()
    bounds: Callable[[Array], Sequence[tuple[Array, Array]]] = lambda direction: ()


class SeriesDevice(Technology, ABC):
    """It has one setting for each branch and snapshot.

    Attributes
    ----------
    setting, idle
        The table that stores the settings, and the value at which a device does nothing. An idle
        value other than 0 is entered in the schema too.
    unit
        Of a setting, in words.
    needs_direction
        Whether its model is linear only once the sign of the flow is given.
    """

    setting: str
    idle = 0.0
    unit: str
    needs_direction = False

    @abstractmethod
    def extremes(self, grid: Grid) -> tuple[Array, Array]:
        """By branch: the lowest and the highest setting."""

    @abstractmethod
    def effect(self, setting: Array) -> Effect: ...

    @abstractmethod
    def setting_for(self, grid: Grid, flow: Array, angle: Array) -> Array:
        """The setting that adds an angle at a flow."""

    @abstractmethod
    def columns_for(self, size: Any) -> Mapping[str, Any]:
        """The values of its `columns` for a size."""

    @abstractmethod
    def exact(self, model: Model, flows: Flows) -> Offset:
        """Every angle that it can add, and no other."""

    def hull(self, model: Model, flows: Flows) -> Offset:
        """A linear relaxation of `exact`."""
        return self.exact(model, flows)

    def directed(self, model: Model, flows: Flows, direction: Array) -> Offset:
        """`exact` as a linear model, where each flow has the given sign. 0 means idle."""
        return self.exact(model, flows)

    def check(self, grid: Grid) -> None:
        """Refuse stored declarations that cannot be meant."""
        low, high = self.extremes(grid)
        for branch in np.flatnonzero(~((low <= self.idle) & (self.idle <= high) & (high < np.inf))):
            raise InputError(
                f"The {self.label} on {grid.describe(int(branch))} may range from {low[branch]:g} "
                f"to {high[branch]:g} {self.unit}, which must be finite and hold {self.idle:g}."
            )

    def fitted(self, grid: Grid) -> Array:
        """By branch."""
        return np.asarray(np.less(*self.extremes(grid)))

    def widest_angle(self, grid: Grid, flow: Array) -> Array:
        """By branch: the most degrees that it adds either way, at flows up to a given size."""
        flow = np.where(self.fitted(grid), flow, 0.0)
        angles = (self.effect(end).offset(grid.reactance, flow) for end in self.extremes(grid))
        return np.asarray(np.maximum(*map(np.abs, angles)))

    def sized(self, grid: Grid, size: Any, where: Array | bool = True) -> Grid:
        """The grid with the device in a size on some branches. None leaves it as declared."""
        wanted = {} if size is None else self.columns_for(size)
        is_there = np.broadcast_to(where, grid.reactance.shape)
        own = {c: np.where(is_there, value, grid.devices[c]) for c, value in wanted.items()}
        return replace(grid, devices={**grid.devices, **own})

    def without(self, grid: Grid, where: Array | bool = True) -> Grid:
        """The grid with the device taken off some branches."""
        own = {c: np.where(where, idle, grid.devices[c]) for c, idle in self.columns.items()}
        return replace(grid, devices={**grid.devices, **own})
