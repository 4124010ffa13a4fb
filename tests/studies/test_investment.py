"""`place` with costs, sizes and projects, against enumeration by PyPSA and by hand."""

import json
import math
from itertools import product

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import random_grid
from scipy.optimize import linprog
from studies.setups import QUICK, rating_factors, unchanged, with_storage

import pypsa_gets as gets
from pypsa_gets._show.cli import main
from pypsa_gets._studies.investment import benders

YEAR = 8760


def corridor(lines=("1",)):
    """All year, lines of 100 MW bring power at 10 to a town that takes 400 MW, or else pays 50."""
    n = pypsa.Network()
    n.snapshot_weightings[:] = YEAR
    n.add("Bus", ["a", "b"], v_nom=100.0)
    n.add("Line", list(lines), bus0="a", bus1="b", x=10.0, s_nom=100.0, length=30.0)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=500, marginal_cost=[10, 50])
    n.add("Load", "town", bus="b", p_set=400.0)
    return n


def secure_costs(n, emergency):
    """A dense LP with the flows of every outage, by ratings in MW and SSSC voltages."""
    n.calculate_dependent_values()
    lines, b = n.lines, 1 / n.lines.x_pu_eff.to_numpy()
    at = np.eye(len(n.buses))
    ends = at[n.buses.index.get_indexer(lines.bus0)] - at[n.buses.index.get_indexer(lines.bus1)]
    units, loads = (at[:, n.buses.index.get_indexer(c.bus)] for c in (n.generators, n.loads))
    states = []
    for lost in (None, *range(len(lines))):
        own = np.where(np.arange(len(b)) == lost, 0.0, b)
        laplacian = ends.T * own @ ends
        if np.linalg.matrix_rank(laplacian) == len(at) - 1:
            ptdf = own[:, None] * ends @ np.linalg.pinv(laplacian)
            shifts = ptdf @ ends.T * own - np.diag(own)
            states.append(
                (np.hstack([ptdf @ units, shifts]), ptdf, 1 if lost is None else emergency)
            )
    demands, available, prices = (
        n.get_switchable_as_dense(*own).to_numpy()
        for own in (("Load", "p_set"), ("Generator", "p_max_pu"), ("Generator", "marginal_cost"))
    )
    available, weights = available * n.generators.p_nom.to_numpy(), n.snapshot_weightings.objective
    rows = np.vstack([sign * own for own, *_ in states for sign in (1, -1)])

    def cost(ratings, voltages):
        total = 0.0
        for t, demand in enumerate(demands @ loads.T):
            found = linprog(
                np.append(prices[t], 0 * b),
                rows,
                np.hstack([m * ratings[t] + s * h @ demand for _, h, m in states for s in (1, -1)]),
                [np.append(np.ones(len(prices[t])), 0 * b)],
                [demand.sum()],
                [*((0, p) for p in available[t]), *((-v, v) for v in voltages)],
            )
            total += weights.iloc[t] * (found.fun if found.success else math.inf)
        return total

    return cost


@pytest.mark.parametrize(
    ("seed", "limits"),
    [
        (1, {}),
        pytest.param(2, {"count": 2}, marks=pytest.mark.slow),
        pytest.param(3, {"budget": 0.2}, marks=pytest.mark.slow),
    ],
)
def test_sizes_and_projects_under_outages_against_enumeration(monkeypatch, seed, limits):
    monkeypatch.setattr(benders, "_FEW_ITEMS", 30 * (seed % 2))
    n = random_grid(seed, snapshots=2)
    n.snapshot_weightings["objective"] = [YEAR / 4, 3 * YEAR / 4]
    static = (n.get_switchable_as_dense("Line", "s_max_pu") * n.lines.s_nom).to_numpy()
    factors, none = rating_factors(n, seed), np.zeros(len(n.lines))
    secure_cost = secure_costs(n, 1.2)
    bare = secure_cost(static, none)
    gain = [bare - secure_cost(static * (1 + row), none) for row in np.eye(len(none))]
    one, two, three = np.argsort(gain)[::-1][:3]
    unit = bare - secure_cost(9 * static, none)
    costs = {"dlr": 0.01 * unit}
    sizes = {
        "reconductoring": {1.3: 0.04 * unit, 2.0: 0.12 * unit},
        "sssc": {0.005: 0.02 * unit, 0.03: 0.06 * unit},
    }
    limits = {key: value * unit if key == "budget" else value for key, value in limits.items()}

    nets, conductors = {}, [None, *sizes["reconductoring"]]
    for has_dlr, first, second, voltage in product(
        (0, 1), conductors, conductors, [None, *sizes["sssc"]]
    ):
        plan = [("dlr", line, None) for line in (one, three)] * has_dlr
        plan += [("reconductoring", k, s) for k, s in ((one, first), (two, second)) if s]
        plan += [("sssc", two, voltage)] * bool(voltage)
        ratings, voltages = static.copy(), none.copy()
        for kind, line, size in plan:
            if kind == "sssc":
                voltages[line] = size
            else:
                ratings[:, line] *= size or factors.iloc[:, line].to_numpy()
        price = sum(sizes[kind][size] if size else costs[kind] for kind, _, size in plan)
        if len(plan) <= limits.get("count", 9) and price <= limits.get("budget", math.inf):
            named = frozenset((kind, n.lines.index[k], size or 0) for kind, k, size in plan)
            nets[named] = bare - secure_cost(ratings, voltages) - price

    names = n.lines.index
    gets.add_contingencies(n)
    gets.set_emergency_ratings(n, 1.2)
    gets.add_dlr_factors(n, factors.iloc[:, [one, three]])
    gets.add_reconductoring(n, names[[one, two]])
    gets.add_sssc(n, names[two])
    projects = {"pair": [("dlr", names[one]), ("dlr", names[three])]}
    with unchanged(n):
        placed = gets.place(n, costs=costs, sizes=sizes, projects=projects, **limits, **QUICK)
    devices, best = placed.devices, max(nets.values())
    chosen = frozenset(zip(devices.technology, devices.name, devices.sizing.fillna(0), strict=True))
    assert best > 0
    assert placed.net_saving == pytest.approx(nets[chosen]) == pytest.approx(best, rel=2e-4)
    assert best * (1 - 1e-6) <= placed.upper_bound <= best * 1.001
    assert placed.result.objective == pytest.approx(bare - placed.saving)
    for row in devices[devices.project == ""].itertuples():
        lost = nets[chosen] - nets[chosen - {(row.technology, row.name, row.sizing)}]
        assert row.annual_saving - row.annual_cost == pytest.approx(lost, abs=1e-6 * bare)


@pytest.mark.slow
def test_storage_ties_the_hours():
    n = with_storage(random_grid(1, snapshots=3))
    lines, costs = n.lines.index[:2], {}
    for factors in product((1.0, 1.5), repeat=2):
        plain = n.copy()
        plain.lines.loc[lines, "s_nom"] *= np.array(factors)
        plain.optimize(log_to_console=False, include_objective_constant=True)
        costs[factors] = plain.objective
    price = 0.1 * (costs[1, 1] - min(costs.values()))
    best = max(costs[1, 1] - cost - price * own.count(1.5) for own, cost in costs.items())
    gets.add_reconductoring(n, lines, 1.5)
    placed = gets.place(n, costs=price * YEAR / 3, **QUICK)
    assert len(n.storage_units)
    assert placed.net_saving * placed.years == pytest.approx(best)
    assert placed.gap < 1e-3 < best


def test_a_cheap_sensor_and_its_figures_by_hand(tmp_path):
    """The town needs only 20 MW more, which a sensor gives as well as a conductor."""
    n = corridor()
    n.loads["p_set"] = 120.0
    gets.add_dlr_factors(n, 1.3)
    gets.add_reconductoring(n, "1")
    sensor = gets.Cost(capital=30e3, lifetime=2, rate=0.1, yearly=1e3, per="km")
    placed = gets.place(n, costs={"dlr": sensor, "reconductoring": 3e6}, **QUICK)
    saving, factor = 20 * 40 * YEAR, 1 / 1.1 + 1 / 1.1**2
    annual = 900e3 / factor + 30e3
    row = placed.devices.iloc[0]
    assert list(placed.devices.technology) == ["dlr"]
    assert (row.capital, row.annual_cost, row.annual_saving) == pytest.approx((9e5, annual, saving))
    assert row.benefit_cost_ratio == pytest.approx(saving / annual)
    assert row.payback_years == pytest.approx(9e5 / (saving - 30e3))
    assert row.npv == pytest.approx((saving - 30e3) * factor - 9e5)
    assert (placed.net_saving, placed.gap) == pytest.approx((saving - annual, 0), abs=1e-3)
    # The duals promise the conductor 100 MW, and the town takes 20.
    assert placed.ranking.estimate.tolist() == pytest.approx([saving, saving])
    assert json.loads(json.dumps(placed.to_dict()))["gap"] == placed.gap
    placed.to_csv(tmp_path / "devices.csv", "devices")
    assert pd.read_csv(tmp_path / "devices.csv").npv.item() == pytest.approx(row.npv)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "size", "mvar"), [("sssc", 0.1, 10), ("vid", 0.5, 10)])
def test_a_series_device_costs_by_its_reactive_power(kind, size, mvar):
    """At 100 MW the line's reactance takes 10 MVAr, and half the susceptance doubles it."""
    n = corridor(["weak", "strong"])
    n.lines.loc["strong", "s_nom"] = 300.0
    getattr(gets, f"add_{kind}")(n, "weak")
    placed = gets.place(n, sizes={kind: {size: gets.Cost(yearly=7, per="MVAr")}}, **QUICK)
    row = placed.devices.iloc[0]
    assert (row.sizing, row.mvar, row.annual_cost) == pytest.approx((size, mvar, 7 * mvar))
    assert placed.saving == pytest.approx(100 * 40 * YEAR)


def test_without_time_the_bound_still_holds():
    n = corridor()
    placed = gets.place(n, sizes={"reconductoring": {2.0: 1e6}}, time_limit=0, **QUICK)
    assert (placed.net_saving, placed.gap) == pytest.approx((0, 1))
    assert placed.upper_bound >= 100 * 40 * YEAR - 1e6


def test_no_estimate_exceeds_what_congestion_costs():
    n = corridor(["1", "2"])
    n.loads["p_set"], n.lines.loc["1", "s_nom"] = 210.0, 99.0
    gets.add_reconductoring(n, "1")
    estimated, solved = (gets.rank(n, time_limit=limit).iloc[0] for limit in (0, None))
    assert (estimated.estimate, estimated.solved) == (pytest.approx(12 * 40 * YEAR), False)
    assert (solved.estimate, solved.solved) == (pytest.approx(2 * 40 * YEAR), True)


@pytest.mark.slow
def test_baseline_ratings_are_no_candidates():
    n = corridor(["1", "2"])
    gets.add_dlr_factors(n, 1.1, baseline=True)
    gets.add_dlr_factors(n, 1.3)
    assert gets.place(n, 2, **QUICK).saving == pytest.approx(2 * 20 * 40 * YEAR)


def test_the_annuity():
    assert gets.Cost(capital=1000, lifetime=10, rate=0, yearly=5).annual == 105
    assert gets.Cost(capital=1000, lifetime=1, rate=0.07).annual == pytest.approx(1070)
    for wrong in ({"capital": -1}, {"lifetime": 0}, {"rate": 7}, {"per": "mile"}, {"yearly": "1"}):
        with pytest.raises(gets.InputError, match=next(iter(wrong))):
            gets.Cost(**wrong)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sizes": {"dlr": {1.2: 1}}}, "no size"),
        ({"sizes": {"reconductoring": {}}}, "size: cost"),
        ({"sizes": {"reconductoring": {0.5: 1}}}, "at least 1"),
        ({"sizes": {"reconductoring": {1: 1, 2: 1}}}, "would do nothing"),
        ({"sizes": {"reconductoring": {2: -1}}}, r"line '1' \(size 2\)"),
        ({"sizes": {"sssc": {0.1: 1}}}, "no entry for 'reconductoring'"),
        ({"sizes": {"reconductoring": {2: 1}}, "costs": {"reconductoring": 1}}, "in both"),
        ({"costs": gets.Cost(1, per="MVAr")}, "needs a series device"),
        ({"costs": 1, "projects": {"north": ["1", "9"]}}, "'north' holds '9'"),
        ({"costs": 1, "projects": {"north": []}}, "'north' is empty"),
    ],
)
def test_refusals(arguments, message):
    n = corridor()
    gets.add_reconductoring(n, "1")
    with unchanged(n), pytest.raises(gets.InputError, match=message):
        gets.place(n, **arguments)


@pytest.mark.slow
def test_the_command_takes_sizes_costs_and_projects(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    corridor(["1", "2"]).export_to_netcdf("grid.nc")
    study = tmp_path / "study.toml"
    study.write_text(
        "[add_dlr_factors]\nfactors = 1.1\n[place]\n"
        'sizes.reconductoring = { "1.5" = { capital = 1e5, per = "km" } }\n'
    )
    flags = "--size reconductoring:2=9e7 --capital dlr=2e3 --cost dlr=7 --project both=1,2"
    command = ["place", "grid.nc", "--study", "study.toml", *flags.split(), "--workers", "1"]
    terms = ["--lifetime", "10", "--discount-rate", "0", "--report", "page.html", "--json"]
    assert main([*command, *terms]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["net_saving"] == pytest.approx(2 * (65 * 40 * YEAR - 3e5 - 207))
    assert {row["project"] for row in answer["devices"]} == {"both"}
    assert "no plan nets more than" in (tmp_path / "page.html").read_text(encoding="utf-8")
    study.write_text("[place]\nsizes.reconductoring = { 1.5 = 4e6 }")
    assert main(command) == 2
    assert "in quotes" in capsys.readouterr().err
