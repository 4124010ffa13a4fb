"""pypowsybl's own DC flows and DC security analysis."""

import copy

import pandas as pd
import pypowsybl as pp


def parameters():
    return pp.loadflow.Parameters(
        component_mode=pp.loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters={"slackDistributionFailureBehavior": "LEAVE_ON_SLACK_BUS"},
    )


def dc_flows(grid):
    """By the name that `read_powsybl` gives each branch. Unsolved ones are left out."""
    grid = copy.deepcopy(grid)
    pp.loadflow.run_dc(grid, parameters())
    three, halves = grid.get_3_windings_transformers(), grid.get_boundary_lines()
    parts = [grid.get_branches().p1, halves.p[~halves.paired.astype(bool)]]
    parts += [three[f"p{k}"].set_axis([f"{t} winding {k}" for t in three.index]) for k in "123"]
    return pd.concat([part for part in parts if len(part)]).dropna()


def largest_difference(n, grid):
    """Between the flows stored in a network and pypowsybl's, in MW."""
    theirs = dc_flows(grid)
    ours = pd.concat([n.lines_t.p0.iloc[0], n.transformers_t.p0.iloc[0]])
    return (ours.reindex(theirs.index, fill_value=0.0) - theirs).abs().max(skipna=False)


def overloads(grid, outages, by_breakers=False):
    """By branch: the most MW by which any of the outages takes it above its permanent limit."""
    analysis = pp.security.create_analysis()
    analysis.add_single_element_contingencies(list(outages))
    own = {"contingencyPropagation": str(by_breakers).lower()}
    result = analysis.run_dc(grid, pp.security.Parameters(provider_parameters=own))
    assert result.pre_contingency_result.status.name == "CONVERGED"
    branches, kv = grid.get_branches(), grid.get_voltage_levels().nominal_v
    worst = {}
    for row in result.limit_violations.reset_index().itertuples():
        excess = abs(row.value) - row.limit
        if row.limit_type == "CURRENT":
            level = branches[f"voltage_level{1 if row.side == 'ONE' else 2}_id"][row.subject_id]
            excess *= 3**0.5 * kv[level] / 1000
        worst[row.subject_id] = max(worst.get(row.subject_id, 0.0), excess)
    return {name: excess for name, excess in worst.items() if excess > 1e-3}
