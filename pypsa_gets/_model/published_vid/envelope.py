"""The McCormick envelope of a VID's product of susceptance and angle.

In units of the nominal susceptance, a device carries f = (1 + Δb)·Δθ, where Δθ = f + d is the
flow that its angle would drive at nominal. So the product w = Δb·Δθ is minus the detour d.
"""

from dataclasses import dataclass

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.linear import Linear
from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.technologies.base import Flows, Offset
from pypsa_gets._model.technologies.vid import VID

CHANGE = "vid_change"  # the family that holds Δb in each model of the product


def angle_range(flows: Flows, least_susceptance: Array) -> tuple[Array, Array]:
    """Bounds on Δθ: no branch has a wider angle than at full load and least susceptance."""
    return -flows.back / least_susceptance, flows.ahead / least_susceptance


def susceptance_change(model: Model, flows: Flows, low: Array, high: Array) -> Linear:
    return model.variables(CHANGE, flows.grid.branch_count, low - 1, high - 1, where=flows.fitted)


@dataclass(frozen=True)
class Envelope:
    """Four planes round w = Δb·Δθ, within `reach` of the susceptances `centre` and within range."""

    centre: Array | float = 1.0
    reach: float = np.inf

    def __call__(self, model: Model, flows: Flows) -> Offset:
        grid, fitted = flows.grid, flows.fitted
        lowest, highest = VID.extremes(grid)
        low = np.maximum(self.centre - self.reach, lowest)
        high = np.minimum(self.centre + self.reach, highest)
        least, most = angle_range(flows, low)
        change = susceptance_change(model, flows, low, high)
        product = model.variables("vid_product", grid.branch_count, where=fitted)
        angle = flows.power - product

        def plane(susceptance: Array, corner: Array) -> Linear:
            return (angle - corner) * (susceptance - 1) + change * corner

        model.between("vid_envelope_low", plane(low, least), product, plane(low, most), fitted)
        model.between("vid_envelope_high", plane(high, most), product, plane(high, least), fitted)
        return Offset(product * -grid.reactance)
