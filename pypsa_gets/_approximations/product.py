"""A VID's product of susceptance and angle as it stands, in the units of `vid_envelope`."""

import numpy as np

from pypsa_gets._approximations.envelope import CHANGE, angle_range, susceptance_change
from pypsa_gets._arrays import Array
from pypsa_gets._lp.linear import Linear
from pypsa_gets._lp.program import Model
from pypsa_gets._model.opf import Opf


def product_vids(model: Model, opf: Opf) -> Linear:
    """f = Δθ + w. The solver's own model must add w = Δb·Δθ, on the columns of `products`."""
    grid, fitted = opf.grid, opf.has_vid
    susceptance_change(model, opf, grid.susceptance_min, grid.susceptance_max)
    least, most = angle_range(opf, grid.susceptance_min)
    angle = model.variables("vid_angle", grid.branch_count, least, most, where=fitted)
    product = model.variables("vid_product", grid.branch_count, where=fitted)
    model.constrain("vid_flow", angle + product - opf.flows, 0.0, 0.0, where=fitted)
    return product * -1.0


def products(model: Model) -> Array:
    """For each device and snapshot, the columns of w, Δb and Δθ."""
    columns = np.stack([model.columns(name) for name in ("vid_product", CHANGE, "vid_angle")], -1)
    return np.asarray(columns[columns[..., 0] >= 0])
