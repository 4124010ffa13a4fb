"""Devices with a `capital_cost`: the decision to build them, in PyPSA's model.

PyPSA's limits are those with every rating built. Each line's capacity is divided among its grades,
and what the lower grades lack is taken off those limits. So it also holds for extendable lines.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._errors import UnsupportedError, listing
from pypsa_gets._grid.grid import Grid
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._model.building import Menu
from pypsa_gets._model.lp.export import add_columns, add_rows, labelled, weighted_sum
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies import BY_KEY, RATINGS, SERIES_DEVICES
from pypsa_gets._model.technologies.combined import without_ratings
from pypsa_gets._network.bridge.amend import editable
from pypsa_gets._network.bridge.matrices import Matrices, branch_columns, component_columns
from pypsa_gets._network.bridge.model import model_snapshots

RATED_SIZE = "gets_rated_size"  # what a line's limits after outages are per unit of
_HEADROOM = 10.0  # times the peak demand: the most that a line without `s_nom_max` grows to


def capital_costs(n: pypsa.Network) -> dict[str, Array]:
    """By technology that has any, and by branch. Negative where nothing is to be decided."""
    costs = {each.key: each.capital_costs(n) for each in (*RATINGS, *SERIES_DEVICES)}
    return {key: own for key, own in costs.items() if (own >= 0).any()}


def optional_lines(n: pypsa.Network) -> Array:
    """By line: whether some rating of it is to be decided."""
    costs = np.array([rating.capital_costs(n)[: len(n.lines)] for rating in RATINGS])
    return np.asarray((costs >= 0).any(axis=0))


def largest_capacities(n: pypsa.Network, snapshots: pd.Index) -> Array:
    lines = n.lines
    peak = np.abs(np.nan_to_num(network.dense(n, "Load", "p_set", snapshots))).sum(axis=1).max()
    guess = lines[["s_nom", "s_nom_min"]].max(axis=1).clip(lower=peak) * _HEADROOM
    most = lines.s_nom_max.where(np.isfinite(lines.s_nom_max), guess)
    return np.asarray(most.where(lines.s_nom_extendable, lines.s_nom), dtype=float)


@dataclass(frozen=True)
class Building:
    """The choices of a network over a grid's snapshots."""

    n: pypsa.Network
    grid: Grid

    @cached_property
    def lines(self) -> Array:
        """The positions of those whose ratings are chosen. One without a limit gains nothing."""
        n, snapshots = self.n, self.grid.snapshots
        if not optional_lines(n).any():
            return np.zeros(0, dtype=int)
        is_limited = np.isfinite(largest_capacities(n, snapshots))
        is_limited &= np.isfinite(network.dense(n, "Line", "s_max_pu", snapshots)).all(axis=0)
        in_service = self.grid.active[:, : len(n.lines)].any(axis=0)
        return np.flatnonzero(optional_lines(n) & is_limited & in_service)

    @cached_property
    def menu(self) -> Menu:
        """A rating that such a line has anyway is an item too, at no cost."""
        n, items = self.n, []
        for rating in RATINGS if len(self.lines) else ():
            has_it = n.lines.index[self.lines].isin(rating.declared(n, "Line"))
            cost = rating.capital_costs(n).clip(min=0.0)
            items += [(rating.key, line, cost[line]) for line in self.lines[has_it]]
        for device in SERIES_DEVICES:
            cost = device.capital_costs(n)
            branches = np.flatnonzero(device.fitted(self.grid) & (cost >= 0))
            items += [(device.key, branch, cost[branch]) for branch in branches]
        keys, sites, costs = ([item[k] for item in items] for k in range(3))
        return Menu(
            np.array(keys, dtype=object),
            np.array(sites, dtype=int),
            np.ones(len(items), dtype=int),
            np.array(costs, dtype=float),
            self.grid.branch_count,
        )

    def add(self) -> None:
        """Extend the network's present model."""
        n, model, menu = self.n, self.n.model, self.menu
        if not len(menu):
            return
        self._refuse_unsupported()
        program, labels = menu.program(), np.full(menu.columns, -1)
        for key in dict.fromkeys(menu.technology):
            items, first = menu.items(key, 1), 0
            is_there = (items >= 0) & (capital_costs(n).get(key, 0 * items - 1) < 0)
            program = program.fixing(items[is_there], 1.0)
            for component in schema.BRANCH_COMPONENTS:
                names = n.components[component].static.index.rename("name")
                own, first = items[first : first + len(names)], first + len(names)
                if (own >= 0).any():
                    variable, axes = f"{component}-{BY_KEY[key].built_column}", [names[own >= 0]]
                    added = add_columns(model, program, own[own >= 0], axes, variable)
                    labels[own[own >= 0]] = added.labels
                    unknown = pd.Series(-1.0, names[:0])  # PyPSA fills only a column that is there
                    schema.set_column(
                        n, component, BY_KEY[key].built_column + "_opt", unknown, -1.0
                    )
        if len(shares := np.arange(len(menu), menu.columns)):
            axes = [pd.Index(shares, name="building_column")]
            labels[shares] = add_columns(model, program, shares, axes, "building_share").labels
            rows = np.arange(len(program.row_lower))
            add_rows(
                model, program, labels, rows, [pd.Index(rows, name="building_row")], "building"
            )
            self._limit_flows(labels)
        model.objective = model.objective.expression + weighted_sum(model, labels, program.cost)

    def read(self, opf: Opf, matrices: Matrices) -> Opf:
        """The OPF of a model that `add` has extended. Its static ratings build none."""
        if not len(self.menu):
            return opf
        n, grid = self.n, opf.grid
        columns = {
            key: branch_columns(n, matrices, BY_KEY[key].built_column)
            for key in set(self.menu.technology)
        }
        derated = {}
        for off, program in opf.derated.items():
            unbuilt = np.concatenate([columns[key][0] for key in off & columns.keys()] or [[-1]])
            derated[off] = program.fixing(unbuilt[unbuilt >= 0], 0.0)
        built = {
            device.key: Linear.of(columns[device.key]) + (columns[device.key] < 0) * 1.0
            for device in SERIES_DEVICES
            if device.key in columns
        }
        opf = replace(opf, derated=derated, built=built)
        if not (opf.is_secure and len(self.lines)):
            return opf
        size, security = opf.recourse.size.positions, grid.security
        size[:, self.lines] = component_columns(
            n, matrices, "Line", RATED_SIZE, n.lines.index[self.lines]
        )

        def widened(limits: Array) -> Array:
            limits = limits.copy()
            limits[:, :, self.lines] = self._emergency_limits.max(axis=0)
            return limits

        security = replace(
            security,
            limits=widened(security.limits),
            derated={off: widened(limits) for off, limits in security.derated.items()},
        )
        recourse = opf.recourse._replace(size=Linear.of(size) + (size < 0) * 1.0)
        return replace(opf, grid=replace(grid, contingencies=security), after_outage=recourse)

    @cached_property
    def _lacking(self) -> list[frozenset[str]]:
        """By grade: the ratings that it does without."""
        return [
            frozenset(rating.key for rating, level in zip(RATINGS, grade, strict=True) if not level)
            for grade in self.menu.grades
        ]

    @cached_property
    def _emergency_limits(self) -> Array:
        """Grades × snapshots × stages × lines."""
        security = self.grid.security
        used = max(security.derated, key=len, default=frozenset())
        limits = (security.derated.get(off & used, security.limits) for off in self._lacking)
        return np.array([own[:, :, self.lines] for own in limits])

    def _limit_flows(self, labels: Array) -> None:
        n, model, snapshots = self.n, self.n.model, self.grid.snapshots
        names, most = n.lines.index[self.lines].rename("name"), largest_capacities(n, snapshots)
        share, most = lookup(labels, self.menu.shares[:, self.lines], -1).T, most[self.lines]
        axes = [names, pd.RangeIndex(share.shape[1], name="building_grade")]
        is_offered = share >= 0
        is_offered[:, 0] = True
        upper = labelled(most[:, None] * is_offered, axes)
        capacity = model.add_variables(0 * upper, upper, name="building_capacity")
        shares = weighted_sum(
            model, share[..., None], most[:, None, None] * (share >= 0)[..., None], axes
        )
        by_grade = capacity.to_linexpr() - shares
        model.add_constraints(by_grade <= 0, name="building_grade", mask=labelled(share >= 0, axes))
        static = capacity.isel(building_grade=0, drop=True) + shares.sum("building_grade")
        model.add_constraints(static <= labelled(most, [names]), name="building_static")
        is_extendable = n.lines.s_nom_extendable[names].to_numpy(bool)
        whole = capacity.sum("building_grade")
        if is_extendable.any():
            s_nom = model.variables["Line-s_nom"].labels.to_series().reindex(names, fill_value=-1)
            whole -= weighted_sum(
                model, s_nom.to_numpy()[:, None], is_extendable[:, None] * 1.0, [names]
            )
        model.add_constraints(
            whole == labelled(most * ~is_extendable, [names]), name="building_whole"
        )

        def by_snapshot(weights: Array, own: Array) -> Any:
            """The capacities of some lines times weights, which are grades × snapshots × lines."""
            weights = np.moveaxis(weights[:, :, own], 0, -1) * is_offered[own]
            terms = np.where(weights != 0, capacity.labels.to_numpy()[own], -1)
            return weighted_sum(model, terms, weights, [model_snapshots(n), names[own]])

        ratings = [[r for r in RATINGS if r.key in off] for off in (frozenset(), *self._lacking)]
        declared, *graded = (without_ratings(n, snapshots, off)[:, self.lines] for off in ratings)
        for kind, own in (("fix", ~is_extendable), ("ext", is_extendable)):
            for side, sign in (("upper", 1.0), ("lower", -1.0)) if own.any() else ():
                limit = editable(model, f"Line-{kind}-s-{side}")
                lacking = by_snapshot(sign * (declared - np.array(graded)), own)
                limit.update(lhs=limit.lhs.add(lacking, join="left"))
        if self.grid.contingencies:
            coords = [model_snapshots(n), names]
            zeros = labelled(np.zeros(declared.shape), coords)
            size = model.add_variables(zeros, name=f"Line-{RATED_SIZE}")
            weights = self._emergency_shares[:, :, -1] / np.where(
                is_extendable, 1.0, most.clip(min=1e-9)
            )
            rated = by_snapshot(weights, np.ones(len(names), dtype=bool))
            model.add_constraints(size - rated == 0, name="building_rated_size")

    @property
    def _emergency_shares(self) -> Array:
        """Each grade's limits after outages, over the highest."""
        limits = self._emergency_limits
        highest = limits.max(axis=0)
        return np.divide(
            limits, highest, out=np.ones(limits.shape), where=(highest > 0) & (highest < np.inf)
        )

    def _refuse_unsupported(self) -> None:
        if not (self.grid.contingencies and (curative := self.grid.security.curative)):
            return
        for device in SERIES_DEVICES:
            if curative.devices and device.needs_direction and device.key in self.menu.technology:
                raise UnsupportedError(
                    f"A {device.label} with a `capital_cost` cannot move after an outage. Use "
                    "`place`, or `allow_curative(n, devices=False)`."
                )
        shares = self._emergency_shares
        if (differs := ~np.isclose(shares[:, :, 0], shares[:, :, 1]).all(axis=(0, 1))).any():
            raise UnsupportedError(
                f"Line {listing(self.n.lines.index[self.lines[differs]])} has a rating with a "
                "`capital_cost`, an `emergency_temperature` and a short-term rating. Use `place`."
            )


def built_rows(n: pypsa.Network, grid: Grid) -> list[tuple[str, str, str, float]]:
    """What the last solve has built."""
    rows = []
    if costs := capital_costs(n):
        menu = Building(n, grid).menu
        for key, site in zip(menu.technology, menu.site.tolist(), strict=True):
            is_built = schema.branch_column(n, BY_KEY[key].built_column + "_opt")[site] > 0.5
            if is_built and key in costs and costs[key][site] >= 0:
                rows.append((key, *grid.label(site), float(costs[key][site])))
    return rows


def building_notes(n: pypsa.Network, snapshots: pd.Index) -> list[str]:
    if not capital_costs(n):
        return []
    lines, notes = n.lines, ["What is not built stays declared. `keep_built` removes it."]
    is_guess = optional_lines(n) & lines.s_nom_extendable & np.isinf(lines.s_nom_max)
    if len(
        full := lines.index[is_guess & (lines.s_nom_opt > 0.999 * largest_capacities(n, snapshots))]
    ):
        notes.append(
            f"Line {listing(full)} has grown as far as was assumed possible, and the bound holds "
            "only up to there. Give it an `s_nom_max`."
        )
    return notes
