"""A series device with a `capital_cost` adds an angle only where it is built."""

from collections.abc import Mapping

import numpy as np

from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.opf import Opf
from pypsa_gets._model.technologies.base import Offset
from pypsa_gets._model.technologies.combined import Settings


def only_if_built(
    model: Model, opf: Opf, offsets: Mapping[str, Offset], held: Settings | None = None
) -> None:
    """|angle| ≤ widest·built, and built = 1 where a device is `held` at work."""
    for device in (d for d in opf.devices if d.key in opf.built and d.key in offsets):
        built, flows, name = opf.built[device.key], opf.flows_for(device), f"{device.key}_built"
        is_open = flows.fitted & ((built.positions >= 0) | (built.constant < 0.5))
        if held and device.key in held:
            model.constrain(name, built, 1.0, where=is_open & (held[device.key] != device.idle))
        else:
            widest = built * device.widest_angle(opf.grid, np.maximum(flows.ahead, flows.back))
            model.between(name, widest * -1.0, offsets[device.key].angle, widest, is_open)
