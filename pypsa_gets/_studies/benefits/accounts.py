"""The costs, payments and energies of one solved network, by area."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.ports import MULTI_PORTS
from pypsa_gets._network.results.ledger import TRANSPORT, Ledger
from pypsa_gets._network.results.operation import Operation
from pypsa_gets._network.results.result import FIXED, PRODUCTION, Result
from pypsa_gets._studies.benefits.areas import NO_AREA, Areas
from pypsa_gets._studies.comparison.indicators import curtailment

FIXED_COST = "investment_and_switching_cost"
COSTS = ["production_cost", "overload_cost", "shedding_cost", FIXED_COST]
_OUTPUT = {
    "Generator": "p",
    "StorageUnit": "p_dispatch",
    "Store": "p",
    "Link": "p0",
    "Process": "p",
}
_LEVEL = {"StorageUnit": "state_of_charge", "Store": "e"}


def costs(n: pypsa.Network, result: Result, areas: Areas, by_period: bool) -> pd.DataFrame:
    """Areas × `COSTS`, which sum to the objective. What belongs to no component has no area."""
    running = _running_costs(n, result.costs.index, by_period)
    shed = running["Generator"][is_shedding := network.sheds(n)]
    running["Generator"] = running["Generator"][~is_shedding]
    penalties = {
        str(c): own.set_index("name").cost for c, own in result.overloads.groupby("component")
    }
    penalties["Interface"] = result.interfaces.set_index("name").penalty
    parts = areas.totals(running), areas.totals(penalties), areas.total("Generator", shed), 0.0
    table = pd.DataFrame(dict(zip(COSTS, parts, strict=True)))
    whole = result.cost_by_cause
    if abs(rest := whole[PRODUCTION] - table.production_cost.sum()) > 1e-7 * abs(result.objective):
        table.loc[NO_AREA, "production_cost"] += rest
    table.loc[NO_AREA, FIXED_COST] = whole.get(FIXED, 0.0)
    return table


def accounts(n: pypsa.Network, result: Result, areas: Areas, by_period: bool) -> pd.DataFrame:
    """Areas × figures that add up over areas."""
    snapshots = result.costs.index
    ledger, members = Ledger(Operation.of(n, snapshots), by_period), areas.membership
    weights, hours = ledger.weights, n.snapshot_weightings.generators.loc[snapshots].to_numpy()
    served, paid, supplied, earned = (part @ members for part in (*ledger.load, *ledger.supply))
    table = costs(n, result, areas, by_period)

    # Transport earns the difference of its ends' prices. A link's running cost is no rent.
    transport = ledger.ports[ledger.ports.role == TRANSPORT]
    running = _running_costs(n, snapshots, by_period)
    rent, fares = pd.Series(0.0, areas.names), pd.Series(0.0, areas.names)
    for rows, power, price in ledger.by_port(transport):
        rent += areas.total(rows.component.iloc[0], pd.Series(weights @ (power * price), rows.name))
    for component in MULTI_PORTS:
        names = transport.name[transport.component == component].unique()
        fares += areas.total(component, running[component][names])

    units = n.generators.index[network.sheds_electricity(n)]
    shed = schema.table(n, "Generator", "p", snapshots, units) * n.generators.sign[units]
    exports = supplied - served
    selling, buying = _mean(earned, supplied), _mean(paid, served)
    price = np.where(exports > 0, selling, buying)
    price = np.nan_to_num(np.where(np.isnan(price), np.fmax(selling, buying), price))
    return table.assign(
        load_shed=areas.total("Generator", pd.Series(hours @ shed.clip(lower=0).to_numpy(), units)),
        load_payment=weights @ paid,
        load_served=weights @ served,
        generator_revenue=weights @ earned + fares,
        congestion_rent=rent - fares,
        curtailment=areas.total("Generator", curtailment(n, snapshots)),
        emissions=areas.totals(_emissions(n, snapshots)),
        net_export=hours @ exports,
        adjusted_production_cost=table.production_cost - weights @ (exports * price),
    )


def _mean(money: Array, power: Array) -> Array:
    return np.divide(money, power, out=np.full(power.shape, np.nan), where=np.abs(power) > 1e-6)


def _running_costs(n: pypsa.Network, snapshots: pd.Index, by_period: bool) -> dict[str, pd.Series]:
    """By component and name, weighted as in the objective."""
    weights, found = network.cost_weights(n, snapshots, by_period), {}
    for component, output in _OUTPUT.items():
        static = n.components[component].static

        def stored(table: str, component: str = component) -> Array:
            return schema.table(n, component, table, snapshots).to_numpy()

        power, total = stored(output), np.zeros(len(static))
        hourly = {
            "marginal_cost": power,
            "marginal_cost_quadratic": power**2,
            "marginal_cost_storage": stored(_LEVEL.get(component, "")),
            "spill_cost": stored("spill"),
        }
        if "committable" in static and (is_committed := static.committable.to_numpy(bool)).any():
            hourly["stand_by_cost"] = stored("status") * is_committed
            for event in ("start_up", "shut_down"):  # which PyPSA does not weigh
                total += stored(event).sum(axis=0) * static[f"{event}_cost"] * is_committed
        for name, amount in hourly.items():
            if name in static:
                total += weights @ (amount * network.dense(n, component, name, snapshots))
        total += weights @ (power * stored("marginal_cost_piecewise_opt"))
        if component == "Generator":
            constant = schema.column(n, component, schema.CONSTANT_COST).to_numpy()
            total += weights @ network.activity(n, component, snapshots) * constant
        found[component] = pd.Series(total, static.index)
    return found


def _emissions(n: pypsa.Network, snapshots: pd.Index) -> dict[str, pd.Series]:
    """As PyPSA's cap on `co2_emissions` counts them: fuel burnt, and stocks used up."""

    def intensity(component: str) -> pd.Series:
        return n.components[component].static.carrier.map(n.carriers.co2_emissions).fillna(0.0)

    efficiency = network.dense(n, "Generator", "efficiency", snapshots)
    power = schema.table(n, "Generator", "p", snapshots).to_numpy()
    fuel = np.divide(power, efficiency, out=np.zeros(power.shape), where=efficiency != 0)
    hours = n.snapshot_weightings.generators.loc[snapshots].to_numpy()
    found = {"Generator": intensity("Generator") * (hours @ fuel)}
    for component, cyclic in (("StorageUnit", "cyclic_state_of_charge"), ("Store", "e_cyclic")):
        static, level = n.components[component].static, _LEVEL[component]
        used = (
            static[f"{level}_initial"] - schema.table(n, component, level, snapshots[-1:]).iloc[0]
        )
        found[component] = intensity(component) * used * (static.active & ~static[cyclic])
    return found
