"""The states that a branch can be in, of which a relaxation takes a mixture.

A state is open, or closed at one tap with one series admittance. The admittances that a VID
reaches lie within a polygon, so its corners are enough: flows are linear in the admittance.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets.ac._circuit.circuit import Circuit


@dataclass(frozen=True)
class States:
    branch: Array
    is_open: Array
    tap: Array  # multiple of the branch's own
    admittance: Array  # series, complex; 0 if open or left to a transformer pair
    angle_min: Array
    angle_max: Array

    def __len__(self) -> int:
        return len(self.branch)


def list_states(circuit: Circuit, free: Array, open_is_state: bool, paired: Array) -> States:
    """The states of the closed and the `free` branches, which may be open or closed."""
    branches, controls = circuit.branches, circuit.controls
    low, high = controls.unpack(controls.low), controls.unpack(controls.high)
    rows = []
    for b in np.flatnonzero(branches.closed | free).tolist():
        closed_range = branches.angle_min[b], branches.angle_max[b]
        open_range = branches.shift[b] - circuit.max_angle, branches.shift[b] + circuit.max_angle
        if free[b] and open_is_state:
            rows.append((b, True, 1.0, 0j, *open_range))
        elif free[b]:
            closed_range = min(closed_range[0], open_range[0]), max(closed_range[1], open_range[1])
        r = branches.r[b] / low.conductance[b], branches.r[b] / high.conductance[b]
        x = branches.x[b] / low.susceptance[b], branches.x[b] / high.susceptance[b]
        corners = [0j] if paired[b] else admittance_corners(r, x, controls.resistance_follows)
        taps = controls.choices.get(2 * controls.branches + b, [low.tap[b]])
        rows += [(b, False, tap, y, *closed_range) for tap in taps for y in corners]
    kinds = int, bool, float, complex, float, float
    return States(*(np.array([row[i] for row in rows], kind) for i, kind in enumerate(kinds)))


def admittance_corners(
    r: tuple[float, float], x: tuple[float, float], together: bool
) -> list[complex]:
    """Points whose convex hull holds 1 / (r + jx) for every r and x within their two values.

    A straight edge of impedances is an arc of admittances, on a circle through the origin. The
    arc lies in the triangle of its ends and the point where their tangents meet.
    """
    first, last = complex(r[0], x[0]), complex(r[1], x[1])
    if first == last:
        return [1 / first]
    if together or r[0] == r[1] == 0:
        return [1 / first, 1 / last]
    outline = [first, last]
    if r[0] != r[1] and x[0] != x[1]:
        outline = [first, complex(r[0], x[1]), last, complex(r[1], x[0]), first]
    corners = [1 / z for z in dict.fromkeys(outline)]
    for start, end in pairwise(outline):
        turn = np.angle(end / start)
        corners.append(1 / start + (1 / end - 1 / start) * complex(1, np.tan(turn)) / 2)
    return corners
