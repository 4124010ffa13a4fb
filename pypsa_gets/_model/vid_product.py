"""A VID's product of susceptance and angle as it stands, in the units of `vid_envelope`."""

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._model.block import Block
from pypsa_gets._model.linear import Linear
from pypsa_gets._model.program import Model
from pypsa_gets._model.vid_envelope import CHANGE, angle_range, susceptance_change


def product_vids(model: Model, block: Block) -> Linear:
    """f = Δθ + w. The solver's own model must add w = Δb·Δθ, on the columns of `products`."""
    grid, fitted = block.grid, block.has_vid
    susceptance_change(model, block, grid.susceptance_min, grid.susceptance_max)
    least, most = angle_range(block, grid.susceptance_min)
    angle = model.variables("vid_angle", grid.branch_count, least, most, where=fitted)
    product = model.variables("vid_product", grid.branch_count, where=fitted)
    model.constrain("vid_flow", angle + product - block.flows, 0.0, 0.0, where=fitted)
    return product * -1.0


def products(model: Model) -> Array:
    """For each device and snapshot, the columns of w, Δb and Δθ."""
    columns = np.stack([model.columns(name) for name in ("vid_product", CHANGE, "vid_angle")], -1)
    return np.asarray(columns[columns[..., 0] >= 0])
