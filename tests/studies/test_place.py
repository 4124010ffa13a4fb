"""`rank` against finite differences, and `place` against the enumeration of all sets."""

from itertools import combinations

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import assert_valid, random_grid
from oracles.intact import Freedoms, Oracle
from studies.setups import QUICK, in_periods, rating_factors, unchanged, with_storage

import pypsa_gets as gets
from pypsa_gets._studies import options
from pypsa_gets._studies.investment import benders, selection

RANGE = 0.3


def weighted(seed, **shape):
    n = random_grid(seed, snapshots=2, **shape)
    n.snapshot_weightings["objective"] = [1.0, 4.0]
    return n


def enumerated(n, devices, most, factors=None):
    """The cost of each set of (technology, name), by brute force."""
    oracles, costs = {}, {}
    for size in range(most + 1):
        for chosen in combinations(devices, size):
            names = {k: tuple(name for kind, name in chosen if kind == k) for k in dict(devices)}
            rated = names.get("dlr", ())
            if rated not in oracles:
                copy = n.copy()
                if rated:
                    copy.lines_t.s_max_pu = factors[list(rated)]
                oracles[rated] = Oracle(copy, Freedoms())
            oracles[rated].freedoms = Freedoms(
                [("Line", name) for name in names.get("switching", ())],
                list(names.get("splitting", ())),
                {("Line", name): (1 - RANGE, 1 + RANGE) for name in names.get("vid", ())},
            )
            costs[frozenset(chosen)] = oracles[rated].optimum()
    return costs


def declared(n, devices, factors=None):
    n = n.copy()
    for kind, name in devices:
        if kind == "dlr":
            gets.add_dlr_factors(n, factors[[name]])
        elif kind == "vid":
            gets.add_vid(n, name, susceptance_range=RANGE)
        else:
            (gets.add_busbar_splitting if kind == "splitting" else gets.add_line_switching)(n, name)
    return n


def chosen_by(placed):
    return frozenset(zip(placed.devices.technology, placed.devices.name, strict=True))


def candidates(n, kind):
    lines, buses = list(n.lines.index), list(n.buses.index)
    if kind == "mixed":
        return [("dlr", lines[0]), *(("vid", k) for k in lines[1:4]), ("splitting", buses[0])]
    return [(kind, name) for name in {"splitting": buses, "dlr": lines[:4]}.get(kind, lines)]


CASES = [("vid", 4), ("mixed", 1)]
MORE = [
    (kind, seed)
    for kind in ("vid", "splitting", "switching", "dlr", "mixed")
    for seed in (1, 5)
    if (kind, seed) not in [*CASES, ("splitting", 5)]
] + [("switching", 2)]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), CASES + MORE)
def test_the_curve_is_that_of_enumeration(monkeypatch, kind, seed):
    base = weighted(seed, quadratic=seed == 4)
    devices, factors = candidates(base, kind), rating_factors(base, seed)
    costs = enumerated(base, devices, 2, factors)
    n = declared(base, devices, factors)
    for limit in (selection.ENUMERATED_UP_TO, 0):  # every set, then the search by duals
        monkeypatch.setattr(selection, "ENUMERATED_UP_TO", limit)
        with unchanged(n):
            placed = gets.place(n, 2, **QUICK)
        assert placed.exhaustive or not limit
        most = (costs[frozenset()] - min(costs.values())) / placed.years
        assert placed.upper_bound >= most * (1 - 1e-5) - 1e-3
        for size, cost in placed.curve.cost.cummin().items():
            best = min(value for chosen, value in costs.items() if len(chosen) <= size)
            assert cost == pytest.approx(best, rel=2e-4)
        assert costs[chosen_by(placed)] == pytest.approx(min(costs.values()), rel=2e-4)
        assert placed.result.objective == pytest.approx(min(costs.values()), rel=2e-4)
    assert placed.saving > 1 or seed > 4
    assert_valid(placed.network, placed.result)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0, selection.ENUMERATED_UP_TO])
def test_the_best_set_for_a_budget(monkeypatch, limit):
    monkeypatch.setattr(selection, "ENUMERATED_UP_TO", limit)
    base = weighted(1)
    devices = candidates(base, "vid")
    costs = enumerated(base, devices, 4)
    annual = {chosen: (costs[frozenset()] - cost) * 8760 / 5 for chosen, cost in costs.items()}
    top = max(annual.values())
    prices = pd.Series(np.random.default_rng(0).uniform(0.1, 0.2, 7) * top, base.lines.index)
    price = {chosen: sum(prices[name] for _, name in chosen) for chosen in costs}
    chosen_sets = set()
    for budget in (0.05 * top, 0.2 * top, 0.45 * top):
        placed = gets.place(declared(base, devices), budget=budget, costs={"vid": prices}, **QUICK)
        best = max(annual[chosen] - price[chosen] for chosen in costs if price[chosen] <= budget)
        assert placed.curve.net_annual_saving[len(placed.devices)] == pytest.approx(best, rel=1e-3)
        assert placed.devices.annual_cost.sum() <= budget
        chosen_sets.add(chosen_by(placed))
    assert len(chosen_sets) == 3


def test_devices_that_save_only_together(monkeypatch):
    """Two equal lines in parallel carry equal flows, so rating one alone gains nothing."""
    monkeypatch.setattr(selection, "ENUMERATED_UP_TO", 0)
    n = pypsa.Network()
    n.add("Bus", ["hub", "city", "village"])
    n.add("Line", ["a", "b", "c"], bus0="hub", bus1=["city", "city", "village"], x=1, s_nom=50)
    n.add("Generator", n.buses.index, bus=n.buses.index, p_nom=500, marginal_cost=[10, 50, 20])
    n.add("Load", ["city", "village"], bus=["city", "village"], p_set=200)
    gets.add_dlr_factors(n, 1.2)
    placed = gets.place(n, 2)
    assert list(placed.devices.name) == ["a", "b"]
    assert list(placed.curve.saving) == pytest.approx([0, 10 * 10, 20 * 40])
    assert placed.potential == pytest.approx(900)
    assert "− DLR on line 'c'" in repr(placed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dlr", "vid"])
def test_on_rts_24_it_is_no_worse_than_the_most_loaded_lines(kind):
    def equip(lines=None):
        n = gets.demo_network()
        n.set_snapshots(n.snapshots[[11, 19]])
        if kind == "dlr":
            gets.add_dlr(n, gets.demo_weather(), lines)
        else:
            gets.add_vid(n, n.lines.index if lines is None else lines)
        return n

    plain = equip([])
    gets.optimize(plain)
    loading = (plain.lines_t.p0.abs() / plain.lines.s_nom).mean()
    by_loading = gets.optimize(equip(loading.nlargest(3).index), **QUICK)
    placed = gets.place(equip(), 3, **QUICK)
    assert placed.saving >= by_loading.saving - 1e-3 > 0
    assert placed.result.static_baseline == pytest.approx(by_loading.static_baseline)


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        "periods",
        "losses",
        "storage",
        "extendable",
    ],
)
def test_estimates_are_the_derivatives_of_the_cost(setting):
    step, options = 1e-4, {}
    base = weighted(1)
    if setting == "storage":
        with_storage(base)
    elif setting == "periods":
        base, options = in_periods(base), {"multi_investment_periods": True}
    elif setting == "losses":
        options = {"transmission_losses": {"mode": "tangents", "segments": 2}}
    else:
        base.lines = base.lines.assign(
            s_nom_extendable=True, s_nom_max=base.lines.s_nom, capital_cost=1.0
        )
    n = base.copy()
    gets.add_dlr_factors(n, 1 + step)
    gets.add_vid(n, susceptance_range=step)
    with unchanged(n):
        best = gets.rank(n, **options).query("rank == 1").set_index("technology")
    for kind, row in best.iterrows():
        one = base.copy()
        if kind == "dlr":
            gets.add_dlr_factors(one, 1 + step, row["name"])
        else:
            gets.add_vid(one, row["name"], susceptance_range=step)
        saving = gets.optimize(one, mip_gap=0, workers=1, **options).saving
        assert row.estimate == pytest.approx(saving, rel=0.01)
        assert saving > 1e-3
    placed = gets.place(n, 1, technologies="dlr", mip_gap=0, **options, **QUICK)
    assert list(placed.devices.name) == [best.name["dlr"]]
    assert placed.saving == pytest.approx(best.estimate["dlr"], rel=0.02)


def test_a_substation_is_ranked_by_what_its_split_can_save():
    """Opening the short line lets the long one carry everything, with no other limit in the way."""
    n = pypsa.Network()
    n.add("Bus", ["source", "middle", "sink", "spur"], v_nom=100)
    ends = {
        "bus0": ["source", "source", "middle", "sink", "sink"],
        "bus1": ["sink", "middle", "sink", "spur", "spur"],
    }
    n.add("Line", list("abcde"), **ends, x=10, s_nom=[40, 500, 500, 500, 500])
    n.add("Generator", ["cheap", "dear"], bus=["source", "sink"], p_nom=500, marginal_cost=[10, 50])
    n.add("Load", "city", bus="sink", p_set=100)
    gets.add_busbar_splitting(n)
    gets.add_line_switching(n)
    ranking = gets.rank(n).set_index("name").estimate
    # The shadow price promises 40 × 1.5 MW more at 40 per MWh, but the load takes only 40 MW more.
    assert ranking["a"] == pytest.approx(40 * 40)
    assert ranking["source"] >= ranking["a"] - 1e-6
    assert ranking[["b", "c", "d", "spur"]].max() == 0


@pytest.mark.slow
def test_a_long_run_is_solved_in_windows_and_cut_in_groups(monkeypatch):
    n = random_grid(1, snapshots=8)
    gets.add_dlr_factors(n, rating_factors(n, 0))
    whole = gets.place(n, 2)
    monkeypatch.setattr(options, "WINDOW_VARIABLES", 60)
    monkeypatch.setattr(benders, "GROUPS", 3)
    placed = gets.place(n, 2)
    assert placed.exhaustive
    assert placed.saving == pytest.approx(whole.saving)
    for size, devices in placed.curve.devices.items():
        plain = n.copy()
        gets.remove_dlr(plain, [k for k in n.lines.index if f"DLR on line '{k}'" not in devices])
        plain.optimize(solver_name="highs", log_to_console=False, include_objective_constant=True)
        assert placed.curve.cost[size] == pytest.approx(plain.objective)


def test_no_time_leaves_the_untouched_grid():
    n = declared(weighted(1), [("vid", "al0")])
    placed = gets.place(n, 1, time_limit=0)
    assert placed.devices.empty
    assert "time ran out" in repr(placed)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "how many devices"),
        ({"count": 0}, "`count`"),
        ({"count": 1, "budget": 5}, "annual `costs`"),
        ({"costs": 1, "budget": -1}, "`budget`"),
        ({"costs": {"dlr": 1}}, "no entry for 'vid'"),
        ({"costs": {"vid": {"other": 1}}}, "VID on line 'al0'"),
        ({"costs": {"facts": 1}}, "not 'facts'"),
        ({"count": 1, "technologies": "dlr"}, "no candidate for 'dlr'"),
        ({"count": 1, "mipgap": 0.1}, "no argument 'mipgap'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(gets.InputError, match=message):
        gets.place(declared(random_grid(1), [("vid", "al0")]), **arguments)


def test_an_infeasible_grid_has_no_saving_to_place_by():
    n = random_grid(1, shedding=False)
    n.lines["s_max_pu"] = 0.1
    gets.add_dlr_factors(n, 19.0)
    with pytest.raises(gets.InfeasibleError, match="add_load_shedding"):
        gets.place(n, 1)
