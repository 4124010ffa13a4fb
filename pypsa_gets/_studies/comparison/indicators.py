"""What a market analyst reads off a solved network."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._network.results.ledger import Ledger
from pypsa_gets._network.results.operation import AT_LIMIT, Operation
from pypsa_gets._network.results.result import Result

INDICATORS = (
    *("curtailment", "congestion_rent", "load_weighted_price"),
    *("mean_price", "price_spread", "congested_lines"),
)


def indicators(
    n: pypsa.Network, snapshots: pd.Index, by_period: bool, result: Result
) -> dict[str, float]:
    operation = Operation.of(n, snapshots)
    elements = operation.grid.elements
    weights = network.cost_weights(n, snapshots, by_period)
    shares = weights / weights.sum() if weights.sum() else np.full(len(weights), 1 / len(weights))
    is_end = elements.branch >= 0
    rent = (operation.injection * operation.price)[:, is_end].sum(axis=1)

    # Buses off the meshed grid, such as heat or hydrogen, have prices of another good.
    on_grid = np.unique(elements.bus[is_end]) if is_end.any() else slice(None)
    by_bus = schema.table(n, "Bus", "marginal_price", snapshots).to_numpy()[:, on_grid]
    by_busbar = np.hstack([by_bus, operation.price[:, is_end]])
    congested = {*operation.grid.branches[(operation.loading >= AT_LIMIT).any(axis=0)]}
    congested |= {*zip(result.binding.component, result.binding.name, strict=True)}
    values = (
        curtailment(n, snapshots).sum(),
        weights @ rent,
        Ledger(operation, by_period).load_weighted_price(),
        shares @ by_bus.mean(axis=1),
        shares @ np.ptp(by_busbar, axis=1),
        sum(component in schema.BRANCH_COMPONENTS for component, _ in congested),
    )
    return dict(zip(INDICATORS, map(float, values), strict=True))


def is_variable(n: pypsa.Network) -> Array:
    """By generator: whether its availability varies in time."""
    varies = n.generators.index.isin(n.generators_t.p_max_pu.columns)
    return np.asarray(varies & ~network.sheds(n).to_numpy())


def curtailment(n: pypsa.Network, snapshots: pd.Index) -> pd.Series:
    """MWh left unused by each generator whose availability varies in time."""
    generators = n.generators
    varies = is_variable(n)
    size = generators.p_nom_opt.where(generators.p_nom_extendable, generators.p_nom).to_numpy()
    varies &= np.isfinite(size)
    available = network.dense(n, "Generator", "p_max_pu", snapshots)[:, varies] * size[varies]
    unused = available - schema.table(n, "Generator", "p", snapshots).to_numpy()[:, varies]
    unused = np.maximum(unused, 0) * network.activity(n, "Generator", snapshots)[:, varies]
    hours = n.snapshot_weightings.generators.loc[snapshots].to_numpy()
    return pd.Series(hours @ unused, generators.index[varies])
