"""`explain` against brute force."""

import math

import pytest
from grids import random_grid
from oracles.intact import Freedoms, Oracle
from studies.setups import QUICK, in_periods, unchanged, with_storage

import pypsa_gets as gets


def as_oracle_state(oracle, action):
    if action.action == "open":
        return {(action.component, action.name): True}
    group = [
        port
        for port, bus in oracle.ports.items()
        if bus == action.name and port[:2] in action.busbar_2
    ]
    return {action.name: oracle.partition(action.name, group)}


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["quadratic", "storage", "periods", "vid"])
def test_savings_are_those_of_undoing_each_action_and_of_taking_it_alone(setting):
    n = random_grid(
        1, buses=5, extra=4, snapshots=1 + (setting != "periods"), quadratic=setting == "quadratic"
    )
    n.snapshot_weightings["objective"] = 3.0
    n = {"storage": with_storage, "periods": in_periods}.get(setting, lambda same: same)(n)
    options = {"multi_investment_periods": setting == "periods"}
    vids = {("Line", "al0"): (0.8, 1.2)} if setting == "vid" else {}
    oracle = Oracle(n, Freedoms(vids=vids), **options)
    gets.add_vid(n, [name for _, name in vids], susceptance_range=0.2)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n, ["a0", "a1"])
    gets.set_switching_limits(n, max_actions=2)
    result = gets.optimize(n, **QUICK, **options)
    with unchanged(n):
        table = gets.explain(n).table
    assert table.description.equals(result.actions.description)
    assert len(table) >= 2

    def cost(rows):
        schedule = [{} for _ in n.snapshots]
        for action in rows.itertuples():
            schedule[n.snapshots.get_loc(action.snapshot)] |= as_oracle_state(oracle, action)
        return oracle.optimum(schedule)

    for row in table.index:
        assert table.saving[row] == pytest.approx(cost(table.drop(row)) - cost(table), abs=0.02)
        assert table.saving_alone[row] == pytest.approx(
            cost(table[:0]) - cost(table.loc[[row]]), abs=0.02
        )


def test_an_action_that_the_grid_cannot_do_without():
    n = random_grid(1, shedding=False)
    n.lines["s_nom"] = [0.01] + [500.0] * 6
    n.generators.loc["ag1", "p_nom"] = 0.0
    gets.add_line_switching(n)
    gets.set_switching_limits(n, max_actions=1)
    assert gets.optimize(n, **QUICK).baseline is None
    explained = gets.explain(n)
    assert list(explained.table.saving) == [math.inf]
    assert "∞" in repr(explained).splitlines()[1]

    late = gets.explain(n, time_limit=0)
    assert late.table.saving.isna().all()
    assert "Time ran out" in repr(late)

    n.lines["s_nom"] = 0.01
    with pytest.raises(gets.InputError, match="has changed since"):
        gets.explain(n)


def test_a_network_without_actions_or_without_an_answer():
    n = random_grid(1)
    with pytest.raises(gets.InputError, match="holds no answer"):
        gets.explain(n)
    gets.optimize(n)
    assert repr(gets.explain(n)) == "No actions."
