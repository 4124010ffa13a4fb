"""`capital_cost` against enumeration: plain PyPSA, or a plain solve, for each set of devices."""

from itertools import chain, combinations

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import random_grid
from studies.setups import QUICK, rating_factors, unchanged

import pypsa_gets as gets


def corridor():
    """One line of 100 MW brings power at 10 to a town that takes 200 MW, or else pays 50."""
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    n.add("Line", "ab", bus0="a", bus1="b", x=1, s_nom=100)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=500, marginal_cost=[10, 50])
    n.add("Load", "town", bus="b", p_set=200)
    return n


def solved(n, how):
    if how == "optimize":
        return gets.optimize(n, mip_gap=1e-6, **QUICK)
    hook = gets.hook(mip_gap=1e-6, **QUICK) if how == "hook" else gets.extra_functionality
    n.optimize(extra_functionality=hook, log_to_console=False, include_objective_constant=True)
    return gets.finish(n)


def built(result):
    return set(zip(result.built.technology, result.built.name, strict=True))


@pytest.mark.parametrize(("price", "cost", "count"), [(700, 5900, 1), (900, 6000, 0)])
def test_a_rating_is_built_if_it_pays(price, cost, count):
    n = corridor()
    gets.add_dlr_factors(n, 1.2, capital_cost=price)  # 20 MW more save 800
    result = gets.optimize(n, **QUICK)
    assert (result.objective, result.static_baseline) == pytest.approx((cost, 6000))
    assert result.built.to_numpy().tolist() == [["dlr", "Line", "ab", price]] * count
    gets.keep_built(n)
    assert n.get_switchable_as_dense("Line", "s_max_pu").ab.item() == (1.2 if count else 1.0)
    assert not n.lines.filter(like="gets_dlr_capital").size


@pytest.mark.parametrize(
    "how", ["optimize", *(pytest.param(h, marks=pytest.mark.slow) for h in ("hook", "milp"))]
)
def test_a_rating_defers_a_line(how):
    """At 20 a MW the line grows to 200 MW, or with a quarter more rating to 160 MW."""
    n = corridor()
    n.lines = n.lines.assign(s_nom_extendable=True, s_nom=0.0, capital_cost=20.0)
    gets.add_dlr_factors(n, 1.25, capital_cost=500)
    result = solved(n, how)
    assert n.lines.s_nom_opt.item() == pytest.approx(160)
    assert result.objective == pytest.approx(2000 + 160 * 20 + 500)
    assert result.static_baseline == pytest.approx(2000 + 200 * 20)
    assert built(result) == {("dlr", "ab")}


def declare(n, devices, factors, prices=None):
    n = n.copy()
    for kind, name in devices:
        cost = {"capital_cost": prices and prices[kind, name]}
        if kind == "dlr":
            gets.add_dlr_factors(n, factors[[name]], **cost)
        elif kind == "reconductoring":
            gets.add_reconductoring(n, name, 1.5, **cost)
        elif kind == "sssc":
            gets.add_sssc(n, name, max_voltage=0.02, **cost)
        else:
            gets.add_vid(n, name, susceptance_range=0.4, **cost)
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinds", "setting", "calls"),
    [
        (("dlr", "reconductoring", "sssc"), "secure", ("optimize", "hook", "milp")),
        (("dlr", "vid"), "extendable", ("optimize",)),
        (("sssc", "sssc"), "curative", ("optimize",)),
        (("vid", "vid"), "secure", ("optimize",)),
    ],
)
def test_the_choice_is_that_of_enumeration(kinds, setting, calls):
    base = random_grid(1, snapshots=2)
    factors = rating_factors(base, 1)
    if setting == "extendable":
        base.generators.loc[base.generators.index[0], ["p_nom_extendable", "capital_cost"]] = (
            True,
            5,
        )
    else:
        gets.add_contingencies(base)
        gets.set_emergency_ratings(base, 1.2, 3.0 if setting == "curative" else None)
    if setting == "curative":
        gets.allow_curative(base, 0)
    everywhere = declare(
        base, [(kind, name) for kind in set(kinds) for name in base.lines.index], factors
    )
    ranked = gets.rank(everywhere, **QUICK).set_index(["technology", "rank"]).name
    devices = [(kind, ranked[kind, kinds[: k + 1].count(kind)]) for k, kind in enumerate(kinds)]
    sets = chain(*(combinations(devices, size) for size in range(len(devices) + 1)))
    costs = {own: solved(declare(base, own, factors), "optimize").objective for own in sets}
    alone = np.array([costs[()] - costs[device,] for device in devices])
    prices = dict(zip(devices, np.abs(alone) * [0.3, 1.2, 0.3][: len(devices)], strict=True))
    totals = {own: cost + sum(map(prices.get, own)) for own, cost in costs.items()}
    best = min(totals, key=totals.get)
    assert 0 < len(best) < len(devices)
    for how in calls:
        result = solved(declare(base, devices, factors, prices), how)
        own = tuple(device for device in devices if device in built(result))
        assert result.objective == pytest.approx(totals[own], rel=2e-4)
        assert result.static_baseline == pytest.approx(costs[()])
        assert result.lower_bound <= totals[best] * (1 + 1e-6)
        assert own == best
    placed = gets.place(declare(base, devices, factors, prices), **QUICK)
    assert placed.net_saving * placed.years == pytest.approx(costs[()] - totals[best], rel=5e-3)


def test_declaring_again_replaces_the_cost():
    n = corridor()
    gets.add_sssc(n, capital_cost=pd.Series({"ab": 5.0}))
    with pytest.raises(gets.InputError, match="Solve the network first"):
        gets.keep_built(n)
    with pytest.raises(gets.UnsupportedError, match="keep_built"):
        gets.redispatch(n)
    gets.add_sssc(n)
    gets.keep_built(n)
    assert n.lines.gets_sssc_max_voltage.item() > 0


@pytest.mark.parametrize(
    "call",
    [
        lambda n: gets.add_dlr_factors(n, 1.1, capital_cost=-1),
        lambda n: gets.add_dlr_factors(n, 1.1, capital_cost=1, baseline=True),
        lambda n: gets.add_reconductoring(n, "ab", capital_cost=np.inf),
        lambda n: gets.add_vid(n, capital_cost={"other": 1}),
        lambda n: gets.add_sssc(n, capital_cost="dear"),
    ],
)
def test_a_bad_cost_changes_nothing(call):
    n = corridor()
    with unchanged(n), pytest.raises(gets.InputError, match="capital_cost"):
        call(n)
