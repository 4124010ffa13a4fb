"""The McCormick envelope of a VID's product of susceptance and angle.

In units of the nominal susceptance, a device carries f = (1 + Δb)·Δθ, where Δθ = f + d is the
flow that its angle would drive at nominal. So the product w = Δb·Δθ is minus the detour d.
"""

from dataclasses import dataclass

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._lp.linear import Linear
from pypsa_gets._lp.program import Model
from pypsa_gets._model.opf import Opf
from pypsa_gets._technologies.vid import flow_reach

CHANGE = "vid_change"  # the family that holds Δb in each model of the product


def angle_range(opf: Opf, least_susceptance: Array) -> tuple[Array, Array]:
    """Bounds on Δθ: no branch has a wider angle than at full load and least susceptance."""
    ahead, back = flow_reach(opf)
    return -back / least_susceptance, ahead / least_susceptance


def susceptance_change(model: Model, opf: Opf, low: Array, high: Array) -> Linear:
    return model.variables(CHANGE, opf.grid.branch_count, low - 1, high - 1, where=opf.has_vid)


@dataclass(frozen=True)
class Envelope:
    """Four planes round w = Δb·Δθ, within `reach` of the susceptances `centre` and within range."""

    centre: Array | float = 1.0
    reach: float = np.inf

    def __call__(self, model: Model, opf: Opf) -> Linear:
        grid, fitted = opf.grid, opf.has_vid
        low = np.maximum(self.centre - self.reach, grid.susceptance_min)
        high = np.minimum(self.centre + self.reach, grid.susceptance_max)
        least, most = angle_range(opf, low)
        change = susceptance_change(model, opf, low, high)
        product = model.variables("vid_product", grid.branch_count, where=fitted)
        angle = opf.flows - product

        def plane(susceptance: Array, corner: Array) -> Linear:
            return (angle - corner) * (susceptance - 1) + change * corner

        model.between("vid_envelope_low", plane(low, least), product, plane(low, most), fitted)
        model.between("vid_envelope_high", plane(high, most), product, plane(high, least), fitted)
        return product * -1.0
