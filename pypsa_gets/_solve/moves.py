"""Which changes to a topology are worth an LP.

An action that opens an angle γ saves about γ times the duals of the cycles that it cuts. A rough
γ ranks every candidate at once. For the best of them a power flow gives the true γ, and the
overloads that it would cause.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array, lookup
from pypsa_gets._grid.power_flow import PowerFlow
from pypsa_gets._grid.rules import UNTOUCHED, Action, Topology
from pypsa_gets._model.block import Block
from pypsa_gets._solve.warm import WarmLP

_MOST_SUBSETS = 256  # of a substation, at a time; those of larger ones are sampled
_SAMPLES = 16
P = dict(screened=200, per_site=12, kept_per_site=3, rho_lo=-1.0, rho_hi=0.5, every=3)


class Move(NamedTuple):
    """A site's new state: a topology of one action, or of none."""

    site: int
    state: Topology


@dataclass(frozen=True)
class _Substations:
    """Splittable buses with the same numbers of elements and branch ends."""

    buses: Array
    elements: Array  # buses × elements
    ends: int


@dataclass(frozen=True)
class _Sensitivities:
    """One snapshot of a solved LP."""

    topology: Topology
    flow: Array  # by branch
    worth: Array  # by branch: the saving from one degree of offset
    stiffness: Array  # by branch: roughly the MW that one degree of offset moves
    injection: Array  # by element
    end_worth: Array  # by element
    end_stiffness: Array


@lru_cache(maxsize=1024)
def _subsets(size: int, ends: int, least: int, sample: int) -> tuple[Array, Array]:
    """Ways to part a substation, as 0/1 rows; and for each, the branch end that stands alone, or −1."""
    if 2 ** (size - 1) <= _MOST_SUBSETS:
        masks = (2 * np.arange(1, 2 ** (size - 1))[:, None] >> np.arange(size)) & 1
    else:
        rng = np.random.default_rng(sample)
        masks = (
            rng.random((_MOST_SUBSETS, size)) < rng.uniform(0.1, 0.5, (_MOST_SUBSETS, 1))
        ).astype(int)
        masks = np.unique(masks ^ masks[:, :1], axis=0)
    branches = masks[:, :ends].sum(axis=1)
    masks = masks[(branches >= least) & (branches <= ends - least)]
    moved = masks.sum(axis=1)
    return masks.astype(float), np.where(
        moved == 1, masks.argmax(axis=1), np.where(moved == size - 1, 0, -1)
    )


class Moves:
    def __init__(self, block: Block, rng: np.random.Generator) -> None:
        self.block, self.grid, self.rng = block, block.grid, rng
        elements = self.grid.elements
        low, high = block.ranges.injection
        self._matters = (elements.branch >= 0) | (low != 0).any(axis=0) | (high != 0).any(axis=0)
        buses = self.grid.splittable
        live = np.flatnonzero(self._matters)
        first = np.searchsorted(live, elements.first)
        sizes = np.diff(first)[buses]
        ends = np.bincount(elements.bus[elements.branch >= 0], minlength=len(self.grid.buses))[
            buses
        ]
        self._substations = []
        for size, count in sorted(set(zip(sizes.tolist(), ends.tolist(), strict=True))):
            alike = buses[(sizes == size) & (ends == count)]
            self._substations.append(
                _Substations(alike, live[first[alike, None] + np.arange(size)], count)
            )
        reactance = np.abs(self.grid.reactance)
        self._stiffness = 1 / (reactance + 2 * np.median(reactance))

    def ranked(
        self, lp: WarmLP, snapshot: int, blur: float = 0.0, new_actions: bool = True
    ) -> list[Move]:
        """The most promising moves first. `blur` is the spread of a random factor on each estimate."""
        state = self._sensitivities(lp, snapshot)
        changes = self._changes(lp, snapshot, state, blur)
        additions = (
            self._screened(lp, snapshot, state, self._shortlist(state, blur), blur)
            if new_actions
            else []
        )
        # The two kinds of estimate do not compare, so each keeps its own order.
        order = [(rank / (P["every"] - 1), move) for rank, move in enumerate(additions)]
        order += [(rank + 0.75, move) for rank, move in enumerate(changes)]
        return [move for _, move in sorted(order, key=lambda entry: entry[0])]

    def _sensitivities(self, lp: WarmLP, snapshot: int) -> _Sensitivities:
        elements, topology = self.grid.elements, lp.schedule[snapshot]
        worth = lp.offset_values(snapshot)
        stiffness = self._stiffness * (
            self.grid.layout(snapshot).meshed & ~self.grid.flags(topology)[0]
        )
        return _Sensitivities(
            topology,
            lookup(lp.values, self.block.flow[snapshot]),
            worth,
            stiffness,
            self.block.injection.value(lp.values)[snapshot],
            lookup(worth, elements.branch) * elements.sign,
            lookup(stiffness, elements.branch),
        )

    def _blurred(self, scores: Array, blur: float) -> Array:
        return scores * np.exp(blur * self.rng.standard_normal(scores.shape)) if blur else scores

    def _shortlist(self, state: _Sensitivities, blur: float) -> list[Action]:
        """New actions, by the rough estimate."""
        grid, branches = self.grid, self.grid.branch_count
        is_free = grid.controllable.copy()
        is_free[[action.site for action in state.topology]] = False
        lines = np.flatnonzero(is_free[:branches] & (state.stiffness > 0))
        scores = [
            self._blurred(2 * state.worth[lines] * state.flow[lines] / state.stiffness[lines], blur)
        ]
        splits = []
        sample = int(self.rng.integers(_SAMPLES))
        for group in self._substations:
            members = group.elements
            masks, alone = _subsets(
                members.shape[1], group.ends, grid.rules.min_branches_per_busbar, sample
            )
            stiffness = state.end_stiffness[members]
            second = stiffness @ masks.T
            first = stiffness.sum(axis=1, keepdims=True) - second
            valid = (first > 1e-9) & (second > 1e-9) & is_free[branches + group.buses, None]
            # A branch end alone on a busbar is an open branch, which is the simpler action.
            valid &= (alone < 0) | ~grid.controllable[
                grid.elements.branch[members[:, np.maximum(alone, 0)]]
            ]
            gain = (state.end_worth[members] @ masks.T) * (state.injection[members] @ masks.T)
            gain = self._blurred(
                np.where(
                    valid, gain * (first + second) / np.maximum(first * second, 1e-18), -np.inf
                ),
                blur,
            )
            picks = np.argsort(-gain, axis=1, kind="stable")[:, : P["per_site"]]
            scores.append(np.take_along_axis(gain, picks, axis=1).ravel())
            splits.append((group, masks, picks))

        merged = np.concatenate(scores)
        best = np.argsort(-merged, kind="stable")[: P["screened"]]
        best = best[merged[best] > -np.inf]
        starts = np.cumsum([0, *map(len, scores)])
        kinds = np.searchsorted(starts, best, side="right") - 1
        actions = []
        for kind, place in zip(kinds.tolist(), (best - starts[kinds]).tolist(), strict=True):
            if kind == 0:
                actions.append(Action(int(lines[place])))
            else:
                group, masks, picks = splits[kind - 1]
                row, pick = divmod(place, picks.shape[1])
                moved = group.elements[row][masks[picks[row, pick]] > 0]
                actions.append(Action(branches + int(group.buses[row]), tuple(moved.tolist())))
        return actions

    def _screened(
        self, lp: WarmLP, snapshot: int, state: _Sensitivities, actions: list[Action], blur: float
    ) -> list[Move]:
        """The same actions by their first-order saving, less a price for the overloads that they cause."""
        if not actions:
            return []
        grid, elements = self.grid, self.grid.elements
        sites = np.array([action.site for action in actions])
        members = np.array([member for action in actions for member in action.members], dtype=int)
        case = np.repeat(np.arange(len(actions)), [len(action.members) for action in actions])
        through = np.bincount(case, state.injection[members], len(actions)).astype(float)
        offsets = np.zeros((grid.branch_count, len(actions)), order="F")
        is_end = elements.branch[members] >= 0
        np.add.at(
            offsets,
            (elements.branch[members[is_end]], case[is_end]),
            elements.sign[members[is_end]],
        )
        lines = np.flatnonzero(sites < grid.branch_count)
        offsets[sites[lines], lines] = 1.0
        through[lines] = state.flow[sites[lines]]

        try:
            response = PowerFlow(
                grid, snapshot, state.topology, np.ones(grid.branch_count)
            ).response(offsets)
        except RuntimeError:  # negative reactances can cancel exactly
            return [Move(action.site, frozenset([action])) for action in actions]
        own = -np.einsum("lk,lk->k", offsets, response)
        connected = np.abs(own) > 1e-7 * np.median(self._stiffness)
        gap = through / np.where(connected, own, 1.0)
        gain = np.einsum("l,lk->k", state.worth, offsets) * gap

        price = lookup(lp.column_duals, self.block.flow[snapshot]) * (state.stiffness > 0)
        low, high = (limit[snapshot] for limit in self.block.ranges.flow)
        # What binds already is priced in the gain.
        room_up = np.where(price < -1e-9, np.inf, high - state.flow)[:, None]
        room_down = np.where(price > 1e-9, -np.inf, low - state.flow)[:, None]
        response *= gap
        overload = np.abs(response - np.clip(response, room_down, room_up)).sum(axis=0)
        overload += np.maximum(np.abs(gap) - grid.gap_limit[sites], 0) * np.abs(own)
        typical = (
            np.abs(price[np.abs(price) > 1e-9]).mean() if (np.abs(price) > 1e-9).any() else 1.0
        )
        score = (
            self._blurred(gain, blur)
            - typical * 10 ** self.rng.uniform(P["rho_lo"], P["rho_hi"]) * overload
        )
        self.features = dict(zip(actions, zip(gain, overload, np.full(len(gain), typical))))
        moves, taken = [], dict.fromkeys(sites.tolist(), 0)
        for k in np.lexsort((-score, gain <= 0)).tolist():
            action = actions[k]
            taken[action.site] += 1
            if connected[k] and taken[action.site] <= P["kept_per_site"]:
                moves.append(Move(action.site, frozenset([action])))
        return moves

    def _changes(self, lp: WarmLP, snapshot: int, state: _Sensitivities, blur: float) -> list[Move]:
        """Undoing an action, or moving one element of a split substation."""
        grid = self.grid
        candidates: list[tuple[Action, int]] = []
        gains = []
        for action in sorted(state.topology):
            gap, price = lp.breaker(snapshot, action)
            if not action.members:
                candidates.append((action, -1))
                gains.append(-price * gap * self._stiffness[action.site] / 2)
                continue
            everything = grid.elements.at(action.site - grid.branch_count)
            candidates.append((action, -1))
            gains.append(
                -price * gap * state.end_stiffness[everything.start : everything.stop].sum() / 4
            )
            for element in everything:
                if self._matters[element]:
                    gain = price * state.injection[element] + state.end_worth[element] * gap
                    candidates.append((action, element))
                    gains.append(-gain if element in action.members else gain)
        scores = self._blurred(np.array(gains), blur)
        moves = []
        for k in np.argsort(-scores, kind="stable")[: P["screened"] // 2].tolist():
            action, element = candidates[k]
            bus = action.site - grid.branch_count
            moves.append(
                Move(
                    action.site,
                    UNTOUCHED if element < 0 else grid.split(bus, set(action.members) ^ {element}),
                )
            )
        return moves
