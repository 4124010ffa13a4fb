"""The grid as a map, with its loadings, actions and devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pypsa
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from pypsa_gets._arrays import Array, rank_in_group
from pypsa_gets._errors import InputError
from pypsa_gets._grid.grid import Grid, Wiring
from pypsa_gets._grid.outages.contingencies import Playbook
from pypsa_gets._model.technologies import BY_KEY, TECHNOLOGIES
from pypsa_gets._model.technologies.base import Rating, SeriesDevice, Technology
from pypsa_gets._model.technologies.combined import fitted_devices, rating_factor, rating_factors
from pypsa_gets._network.results.display import moment
from pypsa_gets._network.results.operation import AT_LIMIT, Operation
from pypsa_gets._network.results.playbook import stored_playbook
from pypsa_gets._show.plots import style
from pypsa_gets._show.plots.layout import Geometry, geometry_of
from pypsa_gets._solve.gate.outage_check import State

_OVERLOADED = 1.001
_LOADINGS = (  # from, label, colour, width
    (0.0, "below 50%", style.FAINT, 1.0),
    (0.5, "50 to 80%", "#8b9bab", 1.2),
    (0.8, "above 80%", style.AMBER, 1.6),
    (AT_LIMIT, "at the limit", style.ORANGE, 2.0),
    (_OVERLOADED, "overloaded", style.RED, 2.6),
)
_NAMED_UP_TO = 60  # buses
_CALLOUTS = 8
_FEW_DEVICES = _FEW_MARKS = 12
_MARKS = (  # for a kind of technology: shapes, the place along the branch, colour, size
    (SeriesDevice, "DPX", 0.7, style.PURPLE, 7),
    (Rating, "^v<", 0.35, style.GREEN, 10),
)


@dataclass(frozen=True)
class _State:
    """What a map shows. Arrays are by branch."""

    grid: Grid
    wiring: Wiring
    loading: Array
    devices: dict[Technology, Array]


def grid(
    n: pypsa.Network, snapshot: Any = None, *, around: Any = None, ax: Axes | None = None
) -> Axes:
    """A solved snapshot: loadings, open branches, split substations and devices.

    By default the snapshot with most actions. Buses stand at their `x` and `y`, or are laid out
    automatically. Of many devices of one kind, only those in use at a limit are marked.
    `around` zooms in on a bus and its nearest neighbours.
    """
    operation = one_snapshot(n, snapshot)
    ax = style.new_axes(8, 6.5) if ax is None else ax
    handles = _draw(ax, _after(operation), geometry_of(operation, around))
    style.set_title(ax, f"{n.name or 'The grid'}, {moment(operation.grid.snapshots[0])}")
    _legend(ax, handles, 0.5, 5)
    return ax


def before_after(
    n: pypsa.Network,
    snapshot: Any = None,
    *,
    before: pypsa.Network | None = None,
    around: Any = None,
    axes: Sequence[Axes] | None = None,
    after_outages: bool = False,
) -> tuple[Axes, Axes]:
    """Two maps as from `grid`: without the technologies, and with them.

    The first shows what the optimised dispatch would do to the untouched grid at static ratings.
    Or it shows `before`, another solved network with the same buses. With `after_outages`, each
    branch shows its worst loading, intact or after an outage, against the limit then in force.
    """
    operation = one_snapshot(n, snapshot)
    when = operation.grid.snapshots[0]
    if before is None:
        first = _untouched(operation, after_outages)
        title = "Before: this dispatch on the untouched grid"
    elif not before.buses.index.equals(n.buses.index):
        raise InputError("`before` must have the same buses as the network.")
    else:
        first, title = _after(one_snapshot(before, when), after_outages), "Before"
    left, right = style.new_axes(11, 5.6, columns=2) if axes is None else axes
    geometry = geometry_of(operation, around)
    handles = _draw(left, first, geometry) | _draw(
        right, _after(operation, after_outages), geometry
    )
    style.set_title(left, title)
    style.set_title(right, f"After: optimised, {moment(when)}")
    _legend(left, handles, 1.0, 7 if len(handles) <= 7 else 5)
    return left, right


def one_snapshot(n: pypsa.Network, snapshot: Any) -> Operation:
    """By default the one with most actions, and among those the most heavily loaded."""
    operation = Operation.of(n, snapshot)
    count = len(operation.grid.snapshots)
    if snapshot is not None and count != 1:
        raise InputError(f"Name one snapshot, not {count}.")
    actions = list(map(operation.grid.rules.actions, operation.schedule))
    best = int(np.lexsort(((operation.loading**2).sum(axis=1), actions))[-1])
    return operation.at([best])


def _static_rating(operation: Operation) -> Array:
    factor = rating_factor(operation.n, operation.grid.snapshots)[0]
    return np.divide(operation.rating[0], factor, out=np.zeros(len(factor)), where=factor > 0)


def _after(operation: Operation, after_outages: bool = False) -> _State:
    grid, devices = operation.grid, dict[Technology, Array]()

    def mark(technology: Technology, fitted: Array, in_use: Array) -> None:
        devices[technology] = fitted & in_use if fitted.sum() > _FEW_DEVICES else fitted

    for device in fitted_devices(grid):
        setting = np.ravel(operation.settings.get(device.key, device.idle))
        is_moved = np.abs(setting - device.idle) > 1e-4
        mark(device, device.fitted(grid), is_moved & (operation.loading[0] >= AT_LIMIT))
    for key, factor in rating_factors(operation.n, grid.snapshots).items():
        is_needed = np.abs(operation.flow[0]) > _OVERLOADED * _static_rating(operation)
        mark(BY_KEY[key], factor[0] != 1, is_needed)
    loading = operation.loading[0]
    if after_outages:
        playbook = stored_playbook(operation, 0, operation.security.outages)
        worst = _worst_loading(operation, operation.state(0), operation.security.limits, playbook)
        loading = np.maximum(loading, worst)
    return _State(grid, grid.wiring(0, operation.schedule[0]), loading, devices)


def _untouched(operation: Operation, after_outages: bool) -> _State:
    grid, rating = operation.grid, _static_rating(operation)
    flow = np.abs(operation.untouched(0).flow)
    loading = np.divide(flow, rating, out=np.zeros(len(flow)), where=rating > 0)
    if after_outages:
        derated = {frozenset(): operation.security.limits, **operation.security.derated}
        static = derated[max(derated, key=len)]
        loading = np.maximum(loading, _worst_loading(operation, operation.untouched(0), static, {}))
    return _State(grid, grid.wiring(0, grid.rules.start), loading, {})


def _worst_loading(operation: Operation, state: State, limits: Array, playbook: Playbook) -> Array:
    """By branch, after any outage. It is 0 where the map would show it as low anyway."""
    security, low = operation.security, _LOADINGS[1][0]
    chosen = np.flatnonzero(security.applies[operation.grid.layout_of[0]])
    found = operation.checker(0, state).findings(
        security.outages, chosen, low * limits[0], playbook
    )
    worst = np.zeros(operation.grid.branch_count)
    np.maximum.at(worst, found.branch, low * np.abs(found.flow) / np.maximum(found.limit, 1e-9))
    return worst


def _draw(ax: Axes, state: _State, geometry: Geometry) -> dict[str, Artist]:
    """Returns the legend's entries."""
    grid, wiring = state.grid, state.wiring
    buses, links, shown = geometry.buses, geometry.links, geometry.buses[geometry.is_shown]
    scale = float(np.clip((30 / len(shown)) ** 0.3, 0.3, 1.0))
    extent = float(np.ptp(shown, axis=0).max()) or 1.0
    nodes = _busbars(grid, wiring, buses, 0.017 * extent * scale)
    paths = _side_by_side(nodes[wiring.ends], wiring.ends, 0.014 * extent * scale**2)
    handles: dict[str, Artist] = {}

    def lines(label: str, segments: Array, colour: str, width: float, dashes: Any = "-") -> None:
        if len(segments):
            look: dict[str, Any] = {"color": colour, "linestyle": dashes, "label": label}
            drawn = 1.5 * width * scale ** (0.5 if width > 1.5 else 0.85)
            cap = "round" if dashes == "-" else "butt"  # so that a very short branch shows too
            ax.add_collection(LineCollection(list(segments), linewidth=drawn, capstyle=cap, **look))
            handles[label] = Line2D([], [], linewidth=1.5 * width, **look)

    def marks(label: str, points: Array, marker: str, colour: str, size: float) -> None:
        if len(points):
            look: dict[str, Any] = {"marker": marker, "color": colour, "label": label, "ls": ""}
            look |= {"markeredgecolor": "white", "markeredgewidth": 0.8 * scale}
            crowding = min((_FEW_MARKS / max(geometry.holds(points).sum(), 1)) ** 0.35, 1.0)
            ax.plot(*points.T, markersize=size * scale**0.7 * crowding, zorder=4, **look)
            handles[label] = Line2D([], [], markersize=size, **look)

    lines("link", buses[links], style.MUTED, 0.7, ":")
    band = np.digitize(state.loading, [start for start, *_ in _LOADINGS[1:]])
    for k, (_, label, colour, width) in enumerate(_LOADINGS):
        lines(label, paths[wiring.closed & (band == k)], colour, width)
    is_open = grid.layout(0).active & ~wiring.closed
    lines("open", paths[is_open], style.BLUE, 1.2, (0, (2, 1.5)))
    ax.scatter(
        nodes[:, 0],
        nodes[:, 1],
        s=22 * scale**3,
        color=style.INK,
        linewidths=0,
        zorder=3 if scale > 0.6 else 1,
    )
    marks("open", paths[is_open].mean(axis=1), "X", style.BLUE, 10)
    split = np.append(wiring.split_buses, np.arange(len(buses), wiring.nodes))
    marks("split substation", nodes[split], "s", style.BLUE, 9)
    for kind, shapes, place, colour, size in _MARKS:
        alike = (each for each in TECHNOLOGIES if isinstance(each, kind))
        for number, (technology, shape) in enumerate(zip(alike, cycle(shapes))):
            if technology in state.devices:
                spots = _along(paths[state.devices[technology]], place - 0.15 * number)
                marks(technology.legend, spots, shape, colour, size)

    _name_buses(ax, state, geometry, nodes, 0.07 * extent * (not geometry.is_shown.all()))
    overloaded = np.flatnonzero(wiring.closed & (state.loading >= _OVERLOADED))
    overloaded = overloaded[geometry.holds(paths.mean(axis=1))[overloaded]]
    worst = overloaded[np.argsort(-state.loading[overloaded])]
    for branch in _apart(worst, paths.mean(axis=1), 0.07 * extent):
        along = paths[branch, -1] - paths[branch, 0]
        side = np.array([along[1], -along[0]]) * (1 if along[0] < 0 else -1)
        _label(ax, f"{state.loading[branch]:.0%}", paths[branch].mean(axis=0), side, 5, style.RED)

    margin = 0.05 * extent * scale
    ax.ignore_existing_data_limits = not geometry.is_shown.all()
    ax.update_datalim([shown.min(axis=0) - margin, shown.max(axis=0) + margin])
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return handles


def _name_buses(ax: Axes, state: _State, geometry: Geometry, nodes: Array, room: float) -> None:
    """All of a small grid, else a few split ones, each in the widest gap between its branches."""
    ends, split = state.grid.ends, state.wiring.split_buses.tolist()
    buses, shown = geometry.buses, np.flatnonzero(geometry.is_shown).tolist()
    named = [bus for bus in split if geometry.is_shown[bus]]
    if len(shown) <= _NAMED_UP_TO:
        named = _apart(np.array([*dict.fromkeys(named + shown)]), buses, room or -1.0, _NAMED_UP_TO)
    elif len(named) > _CALLOUTS:
        named = []
    for bus in named:
        away = buses[np.append(ends[ends[:, 0] == bus, 1], ends[ends[:, 1] == bus, 0])] - buses[bus]
        angles = np.sort(np.arctan2(away[:, 1], away[:, 0])) if len(away) else np.zeros(1)
        gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
        angle = angles[gaps.argmax()] + gaps.max() / 2
        side = np.array([np.cos(angle), np.sin(angle)])
        name = style.shortened(geometry.names[bus], 16)
        if bus in split:
            busbars = nodes[[bus, len(buses) + split.index(bus)]]
            _label(ax, name, busbars[(busbars @ side).argmax()], side, 7, style.BLUE)
        else:
            _label(ax, name, buses[bus], side, 4, style.MUTED)


def _busbars(grid: Grid, wiring: Wiring, buses: Array, distance: float) -> Array:
    """Nodes × 2. The busbars of a split substation part towards their branches."""
    nodes = np.vstack([buses, buses[wiring.split_buses]])
    heading = buses[grid.ends[:, 1]] - buses[grid.ends[:, 0]]
    heading /= np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), 1e-12)
    pull = np.zeros_like(nodes)
    np.add.at(pull, wiring.ends[:, 0], heading)
    np.add.at(pull, wiring.ends[:, 1], -heading)
    apart = pull[len(buses) :] - pull[wiring.split_buses] + [1e-6, 0.0]
    apart *= distance / np.linalg.norm(apart, axis=1, keepdims=True)
    nodes[len(buses) :] += apart
    nodes[wiring.split_buses] -= apart
    return nodes


def _side_by_side(segments: Array, ends: Array, spacing: float) -> Array:
    """Branches × 4 × 2: paths in which parallel branches do not hide each other."""
    _, pair, sizes = np.unique(
        np.sort(ends, axis=1), axis=0, return_inverse=True, return_counts=True
    )
    pair = pair.ravel()
    order = np.argsort(pair, kind="stable")
    lane = np.empty(len(pair))
    lane[order] = rank_in_group(pair[order])
    lane = (lane - (sizes[pair] - 1) / 2) * np.where(ends[:, 0] < ends[:, 1], 1, -1)
    along = segments[:, 1] - segments[:, 0]
    across = along[:, ::-1] * [1, -1] / np.maximum(np.linalg.norm(along, axis=1)[:, None], 1e-12)
    paths = segments[:, :1] + np.array([0, 0.15, 0.85, 1])[:, None] * along[:, None]
    paths[:, 1:3] += (spacing * lane[:, None] * across)[:, None]
    return np.asarray(paths)


def _along(paths: Array, share: float) -> Array:
    return np.asarray(paths[:, 1] + share * (paths[:, 2] - paths[:, 1]))


def _apart(candidates: Array, points: Array, distance: float, most: int = _CALLOUTS) -> list[int]:
    """The first few candidates whose labels keep clear of each other."""
    kept: list[int] = []
    for k in candidates.tolist():
        if len(kept) < most and (np.linalg.norm(points[kept] - points[k], axis=1) > distance).all():
            kept.append(k)
    return kept


def _label(ax: Axes, text: str, at: Array, side: Array, distance: float, colour: str) -> None:
    x, y = side / (np.linalg.norm(side) or 1.0)
    stands_out = colour != style.MUTED
    ax.annotate(
        text,
        tuple(at),
        (distance * x, distance * y),
        textcoords="offset points",
        ha="left" if x > 0.4 else "right" if x < -0.4 else "center",
        va="bottom" if y > 0.4 else "top" if y < -0.4 else "center",
        color=colour,
        fontsize=style.SMALL - (not stands_out),
        fontweight="bold" if stands_out else "normal",
        path_effects=[withStroke(linewidth=2.5, foreground="white")] * stands_out,
        parse_math=False,
        clip_on=not stands_out,  # a name at the edge must not run into the next map
        zorder=5,
    ).set_in_layout(False)


def _legend(ax: Axes, handles: dict[str, Artist], centre: float, columns: int) -> None:
    order = [label for _, label, *_ in _LOADINGS]
    entries = [handles[k] for k in dict.fromkeys([*order, *handles]) if k in handles]
    rows = -(-len(entries) // columns)
    entries = [entry for column in range(columns) for entry in entries[column::columns]]
    box = ax.legend(
        handles=entries,
        loc="upper center",
        bbox_to_anchor=(centre, 0),
        ncols=columns,
        frameon=False,
        fontsize=style.SMALL,
    )
    # A legend under two maps would push them apart, so blank lines keep its room instead.
    box.set_in_layout(False)
    ax.text(0, 0, " " + "\n" * (rows + 1), transform=ax.transAxes, va="top", fontsize=style.SMALL)
