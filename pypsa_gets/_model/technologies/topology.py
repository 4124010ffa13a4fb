"""Line switching and busbar splitting: the declarations. `_model/topology.py` has their model."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.arguments import Names, chosen_branches
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._model.technologies.base import Technology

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


class Breaking(Technology):
    """It lets sites act. The switching limits count all such actions together."""

    in_ac = True
    group = TOPOLOGY


class Switching(Breaking):
    key, label, call = "switching", "Switching", "add_line_switching"
    columns: ClassVar = {schema.SWITCHABLE: 0.0}


class Splitting(Breaking):
    key, label, call = "splitting", "Splitting", "add_busbar_splitting"
    columns: ClassVar = {schema.SPLITTABLE: 0.0}
    components = ("Bus",)


SWITCHING, SPLITTING = Switching(), Splitting()
