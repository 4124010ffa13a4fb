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
    """

    key: str
    label: str
    call: str
    columns: ClassVar[Mapping[str, float]] = {}
    components: tuple[str, ...] = schema.BRANCH_COMPONENTS
    in_ac = False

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

    def without(self, grid: Grid, where: Array | bool = True) -> Grid:
        """The grid with the device taken off some branches."""
        own = {c: np.where(where, idle, grid.devices[c]) for c, idle in self.columns.items()}
        return replace(grid, devices={**grid.devices, **own})
