"""A VID's product of susceptance and angle, interpolated on a two-dimensional grid.

Weights λ on the grid points give Δb, Δθ and w = Δb·Δθ, in the units of `envelope`. Their sums
along each axis are special ordered sets of type 2 (SOS2), which leaves the corners of one cell.
The product lies between those corners, so the model is a relaxation. Where Δθ = 0 is a grid line,
its flows are those of the exact model.
"""

from dataclasses import dataclass

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.published_vid.envelope import angle_range, susceptance_change
from pypsa_gets._model.technologies.base import Flows, Offset
from pypsa_gets._model.technologies.vid import VID

_WEIGHT = "vid_weight"


def devices(flows: Flows) -> Array:
    """The branches that have a VID in any snapshot."""
    return np.flatnonzero(flows.fitted.any(axis=0))


@dataclass(frozen=True)
class Interpolation:
    """The weights alone. One of the methods below, or a modelling layer, must add the sets."""

    susceptance_points: int
    angle_points: int

    def __call__(self, model: Model, flows: Flows) -> Offset:
        grid, fitted = flows.grid, devices(flows)
        shape = (model.snapshots, len(fitted), self.susceptance_points, self.angle_points)
        changes = self._susceptances(flows)[..., None] - 1
        angles = self._angles(flows)[:, :, None]
        weights = model.variables(_WEIGHT, int(np.prod(shape[1:])), 0.0, 1.0)

        def weighted(values: Array | float) -> Linear:
            terms = weights * np.broadcast_to(values, shape).reshape(weights.shape)
            return terms.sum_into(np.repeat(fitted, shape[2] * shape[3]), grid.branch_count)

        change = susceptance_change(model, flows, *VID.extremes(grid))
        flow = weighted((1 + changes) * angles)
        model.constrain("vid_weights", weighted(1.0).take(fitted), 1.0, 1.0)
        model.constrain("vid_change", weighted(changes) - change, 0.0, 0.0, where=flows.fitted)
        model.constrain("vid_flow", flow - flows.power, 0.0, 0.0, where=flows.fitted)
        detour = model.variables("vid_detour", grid.branch_count, where=flows.fitted)
        product = weighted(changes * angles)
        model.constrain("vid_product", product + detour, 0.0, 0.0, where=flows.fitted)
        return Offset(detour * grid.reactance)

    def sets(self, model: Model) -> dict[str, Array]:
        """By axis: the columns of λ, as snapshots × devices × members × the terms of a member.

        An axis of two points is left out, since both are always neighbours.
        """
        columns = model.columns(_WEIGHT).reshape(
            model.snapshots, -1, self.susceptance_points, self.angle_points
        )
        axes = {"susceptance": columns, "angle": columns.swapaxes(2, 3)}
        return {axis: terms for axis, terms in axes.items() if terms.shape[2] > 2}

    def add_members(self, model: Model) -> list[Array]:
        """Give each member a column, for a solver that knows SOS2. Returns the sets' columns."""
        sets = []
        for axis, terms in self.sets(model).items():
            sums, name = _member_sums(terms), f"vid_{axis}_member"
            members = model.variables(name, sums.shape[1], 0.0, 1.0)
            model.constrain(name, sums - members, 0.0, 0.0)
            sets += list(model.columns(name).reshape(-1, terms.shape[2]))
        return sets

    def add_binaries(self, model: Model) -> None:
        """State the sets with a binary for each inner grid line: whether the cell lies beyond it.

        Σ members after the line ≤ binary ≤ Σ members from the line on.
        """
        for axis, terms in self.sets(model).items():
            sums, name = _member_sums(terms), f"vid_{axis}_beyond"
            _, count, points, _ = terms.shape
            lines = count * (points - 2)
            tails = []
            for first in (2, 1):
                line, member = np.nonzero(np.triu(np.ones((points - 2, points)), first))
                device = np.arange(count)[:, None]
                source, target = device * points + member, device * (points - 2) + line
                tails.append(sums.combine(source.ravel(), target.ravel(), lines))
            model.between(name, tails[0], model.binaries(name, lines), tails[1])

    def binaries(
        self, model: Model, flows: Flows, susceptance: Array, flow: Array
    ) -> tuple[Array, Array]:
        """The columns of `add_binaries`, and their values at an operating point."""
        fitted = devices(flows)
        beyond = {
            "susceptance": susceptance[:, fitted, None] > self._susceptances(flows),
            "angle": (flow / susceptance)[:, fitted, None] > self._angles(flows),
        }
        axes = self.sets(model)
        columns = [model.columns(f"vid_{axis}_beyond").ravel() for axis in axes]
        values = [beyond[axis][..., 1:-1].ravel() for axis in axes]
        return np.concatenate([[], *columns]).astype(int), np.concatenate([[], *values])

    def _susceptances(self, flows: Flows) -> Array:
        """Devices × grid lines."""
        limits = VID.extremes(flows.grid)
        return np.asarray(np.linspace(*limits, self.susceptance_points, axis=-1)[devices(flows)])

    def _angles(self, flows: Flows) -> Array:
        """Snapshots × devices × grid lines."""
        least, most = angle_range(flows, VID.extremes(flows.grid)[0])
        lines = np.linspace(least, most, self.angle_points, axis=-1)[:, devices(flows)]
        return np.where(np.abs(lines) < 1e-9, 0.0, lines)


def _member_sums(terms: Array) -> Linear:
    members = terms.shape[1] * terms.shape[2]
    return Linear.of(terms.reshape(len(terms), -1)).sum_into(
        np.repeat(np.arange(members), terms.shape[3]), members
    )
