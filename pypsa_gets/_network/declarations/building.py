"""Turn the decisions of a solve with `capital_cost` into plain declarations."""

import pypsa

from pypsa_gets._errors import InputError, listing
from pypsa_gets._grid.tables import schema
from pypsa_gets._grid.tables.components_api import with_tables
from pypsa_gets._model.technologies import RATINGS, SERIES_DEVICES


@with_tables
def keep_built(n: pypsa.Network) -> None:
    """Keep the devices that the last solve built, at no further cost, and remove the others.

    It is to `capital_cost` what `n.optimize.fix_optimal_capacities()` is to extendable components.
    """
    unbuilt = []
    for technology in (*RATINGS, *SERIES_DEVICES):
        for component in technology.components:
            names = technology.optional(n, component)
            built = schema.column(n, component, technology.built_column + "_opt", -1.0)[names]
            if len(names) and (built < -0.5).all():
                raise InputError(
                    f"Nothing has decided whether to build {technology.label} on "
                    f"{component.lower()} {listing(names)}. Solve the network first."
                )
            unbuilt.append((technology, component, names[built < 0.5]))
    for technology, component, names in unbuilt:
        if len(names):
            technology.remove(n, component, names)
    drop_capital_costs(n)


def drop_capital_costs(n: pypsa.Network) -> None:
    """Let every declared device count as installed."""
    for technology in (*RATINGS, *SERIES_DEVICES):
        for static in (n.components[component].static for component in technology.components):
            for column in (technology.cost_column, technology.built_column + "_opt"):
                if column in static:
                    del static[column]
