"""Line switching: an open branch carries nothing, with any angle up to `max_angle` across it."""

import numpy as np

from pypsa_gets._model.block import Block
from pypsa_gets._model.linear import Linear
from pypsa_gets._model.program import Model
from pypsa_gets._model.vid import flow_reach


def line_switching(model: Model, block: Block) -> tuple[Linear, Linear]:
    """Returns, by snapshot and branch, whether it is open and its angle offset."""
    count = block.grid.branch_count
    may_open = np.broadcast_to(block.grid.controllable[:count], block.flow.shape)
    in_service = may_open & (block.flow >= 0)
    limit = block.grid.gap_limit[:count]
    ahead, back = flow_reach(block)

    is_open = model.binaries("open", count, where=may_open)
    gap = model.variables("open_gap", count, -limit, limit, where=in_service)
    closed = 1.0 - is_open
    model.between("open_flow", closed * -back, block.flows, closed * ahead, in_service)
    model.between("open_gap", is_open * -limit, gap, is_open * limit, in_service)
    loss = Linear.of(block.loss) - closed * block.ranges.loss
    model.constrain("open_loss", loss, upper=0.0, where=may_open & (block.loss >= 0))
    return is_open, gap
