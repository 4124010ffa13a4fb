"""Add many components to a network at once, quickly."""

from contextlib import nullcontext

import pandas as pd
import pypsa

_HAS_ARROW_STRINGS = int(pd.__version__.partition(".")[0]) >= 3


def add_table(n: pypsa.Network, component: str, table: pd.DataFrame) -> None:
    """Add a component for each row.

    PyPSA renames the index of every Series that it is given, and looks buses up slowly among
    Arrow strings. Plain arrays avoid both, which is several times faster on large grids.
    """
    if not len(table):
        return
    plain = pd.option_context("future.infer_string", False) if _HAS_ARROW_STRINGS else nullcontext()
    with plain:
        columns = {name: column.to_numpy() for name, column in table.items()}
        n.add(component, table.index.to_numpy(object), **columns)
