"""All the technologies of a grid or a network together."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.technologies import RATINGS, SERIES_DEVICES
from pypsa_gets._model.technologies.base import Effect, Rating, SeriesDevice, Technology

if TYPE_CHECKING:
    import pypsa

Settings: TypeAlias = Mapping[str, Array]  # by technology: snapshots × branches; idle if missing


def fitted_devices(grid: Grid) -> list[SeriesDevice]:
    return [device for device in SERIES_DEVICES if device.fitted(grid).any()]


def without_devices(grid: Grid) -> Grid:
    for device in SERIES_DEVICES:
        grid = device.without(grid)
    return grid


def effect_of(settings: Settings, shape: tuple[int, ...]) -> Effect:
    susceptance, shift = np.ones(shape), np.zeros(shape)
    for device in SERIES_DEVICES:
        if device.key in settings:
            effect = device.effect(settings[device.key])
            susceptance = 1 / (1 / susceptance + 1 / effect.susceptance - 1)  # reactances add up
            shift = shift + effect.shift
    return Effect(susceptance, shift)


def extreme_effects(grid: Grid) -> tuple[Array, Array, Array]:
    """By branch: the least and the greatest susceptance, and the widest shift either way."""
    extremes = {device.key: device.extremes(grid) for device in SERIES_DEVICES}
    low, high = (
        effect_of({key: ends[side] for key, ends in extremes.items()}, grid.reactance.shape)
        for side in (0, 1)
    )
    return low.susceptance, high.susceptance, np.maximum(np.abs(low.shift), np.abs(high.shift))


def in_use(settings: Settings) -> dict[str, Array]:
    """The settings without those that are idle throughout."""
    return {
        device.key: settings[device.key]
        for device in SERIES_DEVICES
        if device.key in settings and (settings[device.key] != device.idle).any()
    }


def stored_settings(n: pypsa.Network, snapshots: pd.Index) -> Settings:
    return in_use({d.key: schema.branch_table(n, d.setting, snapshots) for d in SERIES_DEVICES})


def store_settings(n: pypsa.Network, grid: Grid, settings: Settings) -> None:
    for device in SERIES_DEVICES:
        idle = np.full(grid.shift.shape, device.idle)
        schema.set_branch_table(n, device.setting, grid.snapshots, settings.get(device.key, idle))


def rating_factors(n: pypsa.Network, snapshots: pd.Index) -> dict[str, Array]:
    """By technology in use: snapshots × branches."""
    padding = (0, 0), (0, len(n.components["Transformer"].static))
    return {
        rating.key: np.pad(rating.factor(n, snapshots), padding, constant_values=1.0)
        for rating in RATINGS
        if len(rating.declared(n, "Line"))
    }


def rating_factor(n: pypsa.Network, snapshots: pd.Index) -> Array:
    """Snapshots × branches: the rating over the static one."""
    branches = sum(len(n.components[component].static) for component in schema.BRANCH_COMPONENTS)
    ones = np.ones((len(snapshots), branches))
    return np.asarray(np.prod([ones, *rating_factors(n, snapshots).values()], axis=0))


def remove_technologies(n: pypsa.Network, technologies: Iterable[Technology]) -> None:
    for technology in technologies:
        for component in technology.components:
            if len(names := technology.declared(n, component)):
                technology.remove(n, component, names)


def stored_effects(n: pypsa.Network, moment: pd.Index) -> dict[str, Effect]:
    """By component: what the devices do in one snapshot, as Series by name."""
    lines, transformers = n.lines.index, n.transformers.index
    whole = effect_of(stored_settings(n, moment), (1, len(lines) + len(transformers)))
    return {
        "Line": Effect(*(pd.Series(part[0, : len(lines)], lines) for part in whole)),
        "Transformer": Effect(*(pd.Series(part[0, len(lines) :], transformers) for part in whole)),
    }


def ratings_in_use(n: pypsa.Network, snapshots: pd.Index) -> list[Rating]:
    return [
        rating
        for rating in RATINGS
        if len(rating.declared(n, "Line"))
        and (
            (rating.factor(n, snapshots) != 1).any() or rating.emergency_factor(n, snapshots).any()
        )
    ]


def without_ratings(n: pypsa.Network, snapshots: pd.Index, ratings: Collection[Rating]) -> Array:
    """Snapshots × lines: `s_max_pu` without some of its factors."""
    s_max_pu = network.dense(n, "Line", "s_max_pu", snapshots)
    for rating in (each for each in RATINGS if each in ratings):
        s_max_pu = rating.undone(n, snapshots, s_max_pu)
    return s_max_pu
