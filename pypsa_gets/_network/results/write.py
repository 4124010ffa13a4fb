"""Write an operating point into the network."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._arrays import Array
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._network.bridge import model
from pypsa_gets._network.bridge.extract import Extracted
from pypsa_gets._network.results.decisions import write_decisions
from pypsa_gets._solve.point import Point


def write_point(
    n: pypsa.Network, extracted: Extracted, point: Point, angles: Array, all_duals: bool = False
) -> None:
    """Dispatch, flows, prices, angles and decisions, for the snapshots of the present model."""
    opf = extracted.opf
    grid, snapshots = opf.grid, opf.grid.snapshots
    primal, dual = extracted.by_label(point)
    is_solved = ~np.isnan(angles[0]).any(axis=1)
    with model.writing(n):
        model.assign(n, primal, dual, point.cost - opf.constant[is_solved].sum(), all_duals)
        if len(n.shunt_impedances):
            _write_shunts(n, snapshots)
        if not is_solved.all():
            model.fill_results(n, snapshots[~is_solved], np.nan)
        model.write_table(n, "Bus", "v_ang", snapshots, angles[0])
    write_decisions(n, grid, point.schedule, point.settings)

    is_split = grid.schedule_flags(point.schedule)[2]
    weights = network.cost_weights(n, snapshots, model.by_period(n))[:, None]
    premium = np.divide(
        point.busbar_duals, weights, out=np.zeros(is_split.shape), where=weights != 0
    )
    price = schema.table(n, "Bus", "marginal_price", snapshots).to_numpy() + premium
    for name, values in ((schema.PRICE_BUSBAR_2, price), (schema.ANGLE_BUSBAR_2, angles[1])):
        where_split = pd.DataFrame(np.where(is_split, values, 0.0), snapshots, grid.buses)
        schema.set_table(n, "Bus", name, where_split)
    schema.update_settings(n, physics="dc")


def _write_shunts(n: pypsa.Network, snapshots: pd.Index) -> None:
    """PyPSA has just summed the bus injections anew, without the shunts."""
    shunts = n.shunt_impedances
    power = model.shunt_demand(n, snapshots) * -shunts.sign.to_numpy()
    model.write_table(n, "ShuntImpedance", "p", snapshots, power)
    injected = schema.table(n, "ShuntImpedance", "p", n.snapshots) * shunts.sign
    by_bus = injected.T.groupby(shunts.bus).sum().T
    n.buses_t.p = n.buses_t.p + by_bus.reindex(columns=n.buses_t.p.columns, fill_value=0.0)
