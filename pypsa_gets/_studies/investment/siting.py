"""A network's candidate devices, ranked by the duals of the grid without them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import network
from pypsa_gets._model.technologies import BY_KEY
from pypsa_gets._network.bridge.gather import gather_grid
from pypsa_gets._solve.point import Point
from pypsa_gets._studies.investment.trials import DeviceCandidates, Part
from pypsa_gets._studies.options import independent_opfs, refuse_checkpoint, solver_options
from pypsa_gets._studies.technologies import DECLARE_FIRST, declared_devices

Technologies = Iterable[str] | str | None


def kinds_named(names: Iterable[Any] | str, argument: str) -> list[str]:
    given = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    kinds = [str(name).lower() for name in given]
    if unknown := [kind for kind in kinds if kind not in BY_KEY]:
        raise InputError(
            f"`{argument}` takes {listing(BY_KEY, len(BY_KEY))}, not {listing(unknown)}."
        )
    return kinds


def candidates_of(
    n: pypsa.Network, snapshots: pd.Index, technologies: Technologies
) -> DeviceCandidates:
    devices = declared_devices(n)
    if technologies is not None:
        kinds = kinds_named(technologies, "technologies")
        if missing := sorted(set(kinds) - {device.technology for device in devices}):
            raise InputError(
                f"The network has no candidate for {listing(missing)}. {DECLARE_FIRST}"
            )
        devices = [device for device in devices if device.technology in kinds]
    candidates = DeviceCandidates(gather_grid(n, snapshots), devices)
    if not len(candidates):
        raise InputError(f"The network has no candidate for a device. {DECLARE_FIRST}")
    return candidates


@dataclass(frozen=True)
class Siting:
    """The grid with no candidate installed, in its independent parts."""

    candidates: DeviceCandidates
    parts: list[Part]
    points: list[Point]
    estimates: Array  # parts × candidates

    @classmethod
    def of(
        cls,
        n: pypsa.Network,
        snapshots: pd.Index,
        candidates: DeviceCandidates,
        options: Mapping[str, Any],
    ) -> "Siting":
        """Builds models on `n`."""
        refuse_checkpoint(options)
        solving = solver_options(options)
        with network.quiet():
            opfs = independent_opfs(n, gather_grid(n, snapshots), options)
            parts = [Part(opf, candidates, solving) for opf in opfs]
        points = [part.bare() for part in parts]
        estimates = [
            part.estimates(frozenset(), point) for part, point in zip(parts, points, strict=True)
        ]
        return cls(candidates, parts, points, np.array(estimates))

    def ranking(self) -> pd.DataFrame:
        table = self.candidates.table().assign(estimate=self.estimates.sum(axis=0) + 0.0)
        table = table.iloc[np.lexsort((-table.estimate, table.technology.map(list(BY_KEY).index)))]
        table.insert(1, "rank", table.groupby("technology").cumcount() + 1)
        return table.reset_index(drop=True)

    def sample(self, most: int) -> tuple[Array, Array]:
        """Parts that stand for all, with their weights: the more at stake, the likelier."""
        count = len(self.parts)
        if count <= most:
            return np.arange(count), np.ones(count)
        stakes = np.abs(self.estimates).sum(axis=1)
        stakes += 0.1 * stakes.mean() + 1e-12  # devices can do harm in uncongested hours too
        order = np.argsort(stakes, kind="stable")
        marks = (np.arange(most) + 0.5) / most * stakes.sum()
        drawn = order[np.searchsorted(np.cumsum(stakes[order]), marks)]
        positions, draws = np.unique(drawn, return_counts=True)
        return positions, draws * stakes.sum() / (most * stakes[positions])


def rank(
    n: pypsa.Network, snapshots: Any = None, *, technologies: Technologies = None, **options: Any
) -> pd.DataFrame:
    """Rank the declared devices by what each would save alone. `n` stays as it is.

    The `estimate` comes from the duals of one solve without the devices. It is right to first
    order, and too high where another limit soon binds. `place` finds true savings.

    Parameters
    ----------
    snapshots
        Some of the network's snapshots. By default, all.
    technologies
        Keys such as "dlr", "vid", "splitting" and "switching". By default, all that are declared.
        The others count as installed.
    **options
        As for `optimize`.

    Returns
    -------
    A row for each device: `technology`, its `rank` within that, `component`, `name`, `estimate`.
    """
    network.refuse_scenarios(n)
    snapshots = network.snapshot_index(n, snapshots)
    copy = network.copy_without_model(n)
    candidates = candidates_of(copy, snapshots, technologies)
    return Siting.of(copy, snapshots, candidates, options).ranking()
