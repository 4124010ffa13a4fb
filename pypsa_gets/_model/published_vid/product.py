"""A VID's product of susceptance and angle as it stands, in the units of `envelope`."""

import numpy as np

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.published_vid.envelope import CHANGE, angle_range, susceptance_change
from pypsa_gets._model.technologies.base import Flows, Offset
from pypsa_gets._model.technologies.vid import VID


def product_vids(model: Model, flows: Flows) -> Offset:
    """f = Δθ + w. The solver's own model must add w = Δb·Δθ, on the columns of `products`."""
    grid, fitted = flows.grid, flows.fitted
    susceptance_change(model, flows, *VID.extremes(grid))
    least, most = angle_range(flows, VID.extremes(grid)[0])
    angle = model.variables("vid_angle", grid.branch_count, least, most, where=fitted)
    product = model.variables("vid_product", grid.branch_count, where=fitted)
    model.constrain("vid_flow", angle + product - flows.power, 0.0, 0.0, where=fitted)
    return Offset(product * -grid.reactance)


def products(model: Model) -> Array:
    """For each device and snapshot, the columns of w, Δb and Δθ."""
    columns = np.stack([model.columns(name) for name in ("vid_product", CHANGE, "vid_angle")], -1)
    return np.asarray(columns[columns[..., 0] >= 0])
