"""The switches that lead from the source's state to one snapshot's topology."""

import pypsa

from pypsa_gets._errors import InputError, listing, warn
from pypsa_gets._grid.topology.switchgear import Label, Port, Switch
from pypsa_gets._io.operating_point import Frames
from pypsa_gets._model.technologies.layouts import stored_switchgear


def switching_steps(n: pypsa.Network, point: Frames) -> tuple[list[Switch], set[Label]]:
    """What to operate in the substations held as built, and the branches that this opens."""
    if (gear := stored_switchgear(n)) is None:
        return [], set()
    steps: list[Switch] = []
    for bus, yard in gear.yards.items():
        second = [p for p in yard.node_of if _is_on_second(point, p)]
        gear, step = gear.split(bus, second)
        if step is None:
            raise InputError(
                f"The switches of bus '{bus}' cannot make the stored split. Run `gets.optimize(n)`."
            )
        steps += step
    opened, left = set(), []
    for label, buses in gear.ends.items():
        if not (point[label[0]].active[label[1]] or label in gear.own):
            gear, step = gear.switch(label, closed=False)
            steps += step or ()
            opened |= set() if step is None else {label}
            left += [label[1]] * (step is None and all(bus in gear.yards for bus in buses))
    if left:
        warn(
            f"No switch can open branch {listing(left)} beside the other actions, so it is taken "
            "out of service."
        )
    return steps, opened


def _is_on_second(point: Frames, port: Port) -> bool:
    component, name, column = port
    return component in point and bool(point[component][f"second_{column}"].get(name, False))
