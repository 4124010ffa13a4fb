"""Line switching: an open branch carries nothing, with any angle up to `max_angle` across it."""

import numpy as np

from pypsa_gets._lp.linear import Linear
from pypsa_gets._lp.program import Model
from pypsa_gets._model.opf import Opf
from pypsa_gets._technologies.vid import flow_reach


def line_switching(model: Model, opf: Opf) -> tuple[Linear, Linear]:
    """Returns, by snapshot and branch, whether it is open and its angle offset."""
    count = opf.grid.branch_count
    may_open = np.broadcast_to(opf.grid.controllable[:count], opf.flow.shape)
    in_service = may_open & (opf.flow >= 0)
    limit = opf.grid.max_breaker_angle[:count]
    ahead, back = flow_reach(opf)

    is_open = model.binaries("open", count, where=may_open)
    gap = model.variables("open_gap", count, -limit, limit, where=in_service)
    closed = 1.0 - is_open
    model.between("open_flow", closed * -back, opf.flows, closed * ahead, in_service)
    model.between("open_gap", is_open * -limit, gap, is_open * limit, in_service)
    loss = Linear.of(opf.loss) - closed * opf.ranges.loss
    model.constrain("open_loss", loss, upper=0.0, where=may_open & (opf.loss >= 0))
    return is_open, gap
