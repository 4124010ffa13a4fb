"""Line switching and busbar splitting: the declarations. `_model/topology.py` has their model."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from pypsa_gets._errors import InputError, listing
from pypsa_gets._tables import network, schema
from pypsa_gets._tables.arguments import Names, chosen_branches
from pypsa_gets._tables.components_api import with_tables
from pypsa_gets._technologies.base import Technology

if TYPE_CHECKING:
    import pypsa

TOPOLOGY = "Topology"


@with_tables
def add_line_switching(n: pypsa.Network, lines: Names = None, transformers: Names = None) -> None:
    """Let branches open. With neither list given: every line and transformer.

    Each call adds to the branches already declared.
    """
    for component, names in chosen_branches(n, lines, transformers).items():
        schema.set_column(n, component, schema.SWITCHABLE, pd.Series(1.0, names))


@with_tables
def add_busbar_splitting(n: pypsa.Network, buses: Names = None) -> None:
    """Give substations two busbars, between which everything connected there picks one.

    With no list given: every bus. Each call adds to the buses already declared.
    """
    network.refuse_scenarios(n)
    internal = n.buses.index[schema.column(n, "Bus", schema.INTERNAL) > 0]
    every = n.buses.index.difference(internal)
    names = every if buses is None else schema.known_names(n, "Bus", buses)
    if len(helpers := names.intersection(internal)):
        raise InputError(
            f"Bus {listing(helpers)} is internal to a converted element and cannot split."
        )
    schema.set_column(n, "Bus", schema.SPLITTABLE, pd.Series(1.0, names))


class Switchgear(Technology):
    """It lets sites act. The switching limits count all such actions together."""

    in_ac = True
    group = TOPOLOGY


class Switching(Switchgear):
    key, label, call = "switching", "Switching", "add_line_switching"
    columns: ClassVar = {schema.SWITCHABLE: 0.0}


class Splitting(Switchgear):
    key, label, call = "splitting", "Splitting", "add_busbar_splitting"
    columns: ClassVar = {schema.SPLITTABLE: 0.0}
    components = ("Bus",)


SWITCHING, SPLITTING = Switching(), Splitting()
