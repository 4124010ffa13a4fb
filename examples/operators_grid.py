"""From an operator's file to a switch list, which pypowsybl's own security analysis then checks.

    python examples/operators_grid.py rte_dijon.xiidm.gz --ratings 0.7

The file may be XIIDM, CGMES, PSS/E or UCTE. Each MW of redispatch costs 1, and each MW of overload
after the loss of a line or two-winding transformer costs 10.
"""

import argparse
import logging
from typing import Any

import pandas as pd
import pypowsybl as pp
import pypsa

import pypsa_gets as gets

OVERLOAD_COST = 10


def prepared(grid: Any, ratings: float, actions: int, switching: bool) -> pypsa.Network:
    n = gets.read_powsybl(grid)
    n.lines["s_max_pu"] *= ratings
    n.transformers["s_max_pu"] *= ratings
    is_winding = n.transformers.bus1.str.endswith(" star")  # pypowsybl cannot lose one alone
    gets.add_contingencies(n, n.lines.index, n.transformers.index[~is_winding])
    gets.set_emergency_ratings(n, overload_cost=OVERLOAD_COST)
    gets.add_busbar_splitting(n, as_built=True)
    if switching:
        gets.add_line_switching(n)
    gets.set_switching_limits(n, max_actions=actions)
    return n


def overloads_by_pypowsybl(study: gets.Redispatch, operated: Any) -> pd.Series:
    """By branch, in MW: the worst after any outage that the study held."""
    branches, left_out = operated.get_branches(), study.result.details.get("left_out")
    outages = branches.index.difference([] if left_out is None else left_out.outage)
    analysis = pp.security.create_analysis()
    analysis.add_single_element_contingencies(list(outages))
    analysis.add_monitored_elements(branch_ids=list(branches.index))
    # By default it also trips what no breaker parts from the outage, as `by_breakers=True` does.
    alone = pp.security.Parameters(provider_parameters={"contingencyPropagation": "false"})
    flows = analysis.run_dc(operated, alone).branch_results.p1.abs().groupby("branch_id").max()
    own = pd.concat([study.network.lines, study.network.transformers])
    excess = flows - own.s_nom * own.s_max_pu
    return excess[excess > 0.01]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("grid")
    parser.add_argument("--ratings", type=float, default=1.0, help="the share of them to allow")
    parser.add_argument("--actions", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--splits-only", action="store_true", help="open no line")
    parser.add_argument("--output", metavar="FILE", help="save the operated grid as XIIDM")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)

    n = prepared(arguments.grid, arguments.ratings, arguments.actions, not arguments.splits_only)
    study = gets.redispatch(n, from_set_points=True, time_limit=arguments.seconds)
    print(study, "\nActions:", *study.result.actions.description, sep="\n")

    operated = gets.apply_to_powsybl(study.network, arguments.grid)
    claimed = study.result.overloads.groupby("name").overload.max()
    table = pd.DataFrame({"claimed": claimed, "pypowsybl": overloads_by_pypowsybl(study, operated)})
    table = table[table.index.isin(operated.get_branches().index)].fillna(0.0)
    print("\nOverloads after outages, MW:", table.round(2) if len(table) else "none", sep="\n")
    if arguments.output:
        operated.save(arguments.output)
