"""What users' networks and PyPSA's own options and drivers bring."""

import linopy
import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import assert_valid, through_hook

import pypsa_gets as gets
from pypsa_gets._grid.tables.network import empty_network

BUNDLE = "Al/St 240/40 4-bundle 380.0"
slow = pytest.mark.slow
needs_1_4 = pytest.mark.skipif(pypsa.__version__ < "1.4", reason="PyPSA gained it later")


def triangle():
    """Line ac lets 90 MW through at 10, and 60 MW cost 50: 3,900. With it open: 1,500."""
    n = empty_network("")
    n.add("Bus", list("abc"), v_nom=380.0)
    ends = {"bus0": list("aba"), "bus1": list("bcc")}
    n.add("Line", ["ab", "bc", "ac"], x=20.0, r=2.0, s_nom=[200.0, 200.0, 60.0], **ends)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=400.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="c", p_set=150.0)
    return n


def with_unbuilt_lines():
    n = triangle()
    n.add("Line", "planned", bus0="a", bus1="b", type=BUNDLE, length=50.0, num_parallel=0.0)
    n.add("Line", "cut", bus0="a", bus1="c", x=np.inf, s_nom=500.0)
    return n


def test_unbuilt_lines_are_absent_and_can_be_written(tmp_path):
    n = with_unbuilt_lines()
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    result = gets.optimize(n, workers=1)
    assert (result.baseline, result.objective) == pytest.approx((3900, 1500))
    assert n.lines.active.all()
    assert_valid(n, result)
    with pytest.warns(UserWarning, match="no finite impedance"):
        gets.write_matpower(with_unbuilt_lines(), tmp_path / "case.m")
    assert gets.read_matpower(tmp_path / "case.m").lines.active.sum() == 3
    text = (tmp_path / "case.m").read_text()
    (tmp_path / "inf.m").write_text(text.replace("1000000", "Inf"))
    assert np.isinf(gets.read_matpower(tmp_path / "inf.m").lines.x).sum() == 2


@slow
def test_unbuilt_lines_with_losses_outages_and_the_hook():
    losses = {"transmission_losses": {"mode": "tangents", "segments": 2}}
    costs = []
    for n in (triangle(), with_unbuilt_lines()):
        gets.add_contingencies(n)
        gets.set_emergency_ratings(n, overload_cost=30.0)
        result = gets.optimize(n, **losses)
        costs.append([result.objective, result.details["outages"], through_hook(n).objective])
    assert costs[1] == pytest.approx(costs[0])


def test_a_pandapower_line_without_circuits_is_out_of_service():
    networks = pytest.importorskip("pandapower.networks")
    net = networks.case9()
    net.line.loc[1, "parallel"] = 0
    assert gets.from_pandapower(net).lines.active.sum() == len(net.line) - 1


def test_an_unknown_type_is_named():
    n = triangle()
    n.lines.loc["ab", "type"] = BUNDLE[:-2]
    with pytest.raises(gets.InputError, match=f"Line 'ab' .* nearest is '{BUNDLE}'"):
        gets.optimize(n)


def test_own_shedding_and_pinned_dispatch_are_reported():
    n = triangle()
    n.add("Generator", "c load", bus="c", carrier="load", sign=1e-3, p_nom=1e9, marginal_cost=100)
    n.generators.loc["dear", "p_set"] = 10.0
    result = gets.optimize(n)
    assert result.load_shed == pytest.approx(50)
    assert "`p_set` pins the dispatch of Generator 'dear'" in " ".join(result.notes)
    n.generators.loc["cheap", "p_set"] = 140.0
    with pytest.raises(gets.InfeasibleError, match="`p_set` pins"):
        gets.optimize(n)


def test_pypsas_options_and_numpy_numbers():
    n = triangle()
    chosen = "params.optimize.solver_name", "absent"
    with pypsa.option_context(*chosen), pytest.raises(gets.SolverError, match="'absent'"):
        gets.optimize(n)
    with pypsa.option_context("params.optimize.solver_options", {"unheard_of": 1}):
        with pytest.raises(gets.SolverError, match="unheard_of"):
            gets.optimize(n)
        options = {"random_seed": np.int64(3)}
        result = gets.optimize(n, solver_options=options, workers=np.int64(1))
    assert result.objective == pytest.approx(3900)


@slow
def test_gurobis_suboptimal_point_is_taken(monkeypatch):
    gurobipy = pytest.importorskip("gurobipy")

    class Stalling(gurobipy.Model):
        @property
        def Status(self):
            status = self.getAttr("Status")
            return gurobipy.GRB.SUBOPTIMAL if status == gurobipy.GRB.OPTIMAL else status

    monkeypatch.setattr(gurobipy, "Model", Stalling)
    # The kernel would take this hour, and never ask Gurobi.
    monkeypatch.setattr("pypsa_gets._model.opf.Opf.has_independent_hours", False)
    result = gets.optimize(triangle(), solver_name="gurobi")
    assert (result.objective, result.status) == (pytest.approx(3900), "feasible")


@slow
@needs_1_4
@pytest.mark.parametrize("solve", [gets.optimize, through_hook])
def test_a_sparse_model(solve):
    n = triangle()
    n.add("ShuntImpedance", "leak", bus="c", g=10 / 380**2)
    n.lines["v_ang_max"] = 30.0
    gets.add_load_shedding(n)
    n.loads["p_set"] = 140.0
    before, linopy.options["semantics"] = linopy.options["semantics"], "v1"
    try:
        assert solve(n, model_kwargs={"sparse": True}).objective == pytest.approx(3900)
    finally:
        linopy.options["semantics"] = before


@slow
def test_duals_without_crossover():
    n = triangle()
    n.add("Generator", "idle", bus="b", p_nom=50.0, marginal_cost=70.0)
    options = {"solver": "ipm", "run_crossover": "off", "presolve": "off"}
    options["ipm_optimality_tolerance"] = 1e-4
    gets.optimize(n, solver_options=options, assign_all_duals=True)
    assert n.generators_t.mu_lower.at["now", "idle"] == pytest.approx(40, abs=0.5)


@slow
def test_finish_refuses_a_solve_without_a_solution():
    n = triangle()
    gets.add_line_switching(n)
    n.optimize(extra_functionality=gets.extra_functionality, time_limit=0.0, presolve="off")
    with pytest.raises(gets.SolverError, match="without an operating point"):
        gets.finish(n)


@slow
def test_finish_keeps_the_cost_of_an_iterative_expansion():
    n = triangle()
    n.lines.loc["ac", ["s_nom_extendable", "s_nom_min", "capital_cost"]] = True, 60.0, 5.0
    n.optimize.optimize_transmission_expansion_iteratively(
        max_iterations=1, extra_functionality=gets.extra_functionality
    )
    cost, size = n.objective, n.lines.s_nom_opt["ac"]
    assert cost > n.model.objective.value + 1
    for _ in range(2):
        assert (gets.finish(n).objective, n.objective) == pytest.approx((cost, cost))
    assert n.lines.s_nom_opt["ac"] == pytest.approx(size)


def test_reconfiguring_keeps_what_the_network_holds(caplog):
    n = triangle()
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=9.0)
    n.add("Bus", "heat", carrier="heat")
    n.add("Process", "boiler", bus0="a", bus1="heat", p_nom=5.0)
    n.add("Load", "homes", bus="heat", p_set=2.0)
    n.generators["owner"] = "town"
    n.generators_t["bid"] = pd.DataFrame({"cheap": 12.0}, n.snapshots)
    n.line_types.loc[BUNDLE, "x_per_length"] = 0.3
    if has_curves := pypsa.__version__ >= "1.4":
        n.add("Generator", "curve", bus="c", p_nom=100.0, marginal_cost={0: 0, 0.5: 20, 1: 60})
    cost = gets.optimize(n).objective
    with caplog.at_level("WARNING", "pypsa"):
        plain = gets.reconfigured_network(n)
        plain.lpf()
    assert not caplog.text
    assert np.allclose(plain.lines_t.p0, n.lines_t.p0)
    assert [*plain.global_constraints.index, *plain.processes.index] == ["co2", "boiler"]
    assert (plain.generators.owner["dear"], plain.generators_t.bid.iat[0, 0]) == ("town", 12.0)
    assert plain.line_types.x_per_length[BUNDLE] == 0.3
    if has_curves:
        assert gets.optimize(plain).objective == pytest.approx(cost)


def declared(suffix=""):
    """Every declaration, unevenly. Lines ab and ac merge when b and c do."""
    n = triangle()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Load", "farm", bus="b", p_set=200.0)
    n.generators.loc["dear", "p_nom"] = 0.0
    for table in (n.buses, n.lines, n.generators, n.loads):
        table.index += suffix
        for port in table.columns.intersection(["bus", "bus0", "bus1"]):
            table[port] += suffix
    ab, ac = "ab" + suffix, "ac" + suffix
    gets.add_dlr_factors(n, pd.DataFrame({ab: [1.1, 1.3]}, n.snapshots))
    gets.add_reconductoring(n, [ac], 1.5)
    for declare in (gets.add_vid, gets.add_line_switching, gets.add_contingencies):
        declare(n, lines=[ab])
    gets.add_sssc(n, lines=[ac])
    gets.add_busbar_splitting(n, "b" + suffix)
    gets.set_emergency_ratings(n, pd.Series({ab: 1.2}))
    gets.allow_curative(n, redispatch={"cheap" + suffix: 5.0})
    gets.add_load_shedding(n, 100)
    return n


def test_clustering_keeps_ratings_baselines_and_shedding():
    n = declared()
    n.buses["x"], n.lines["length"] = [0.0, 1.0, 1.0], 100.0  # merged lines are scaled by length
    clustered = n.cluster.spatial.cluster_by_busmap(
        pd.Series({"a": "a", "b": "b", "c": "b"}),
        aggregate_generators_weighted=True,
        aggregate_one_ports=["Load"],
    )
    assert clustered.lines.gets_outage.tolist() == [1]
    gets.remove_contingencies(clustered)
    result = gets.optimize(clustered)
    # Of 350 MW, the merged line carries 200 × factor + 60 × 1.5, or 260 at its static rating.
    assert result.load_shed == pytest.approx(40)
    assert result.static_baseline == pytest.approx(2 * (260 * 10 + 90 * 100))


def test_a_read_case_can_be_clustered(pglib):
    n = gets.read_matpower(pglib("case5_pjm"))
    busmap = pd.Series(n.buses.index, n.buses.index).replace({"2": "4"})
    ignored = dict.fromkeys(("control", "v_mag_pu_set"), "first")  # PyPSA's own
    assert len(n.cluster.spatial.cluster_by_busmap(busmap, bus_strategies=ignored).buses) == 4


@slow
def test_merging_resampling_and_slicing(caplog):
    def costs(n):
        result = gets.optimize(n, topology_method="search", workers=1)
        return np.array([result.baseline, result.static_baseline])

    whole = costs(declared())
    with caplog.at_level("WARNING", "pypsa"):
        merged = declared().merge(declared("'"), components_to_skip=["Carrier"])
        resampled = declared().cluster.temporal.resample("2h")
        sliced = merged.slice_network(buses=list("abc"))
    assert not caplog.text
    assert costs(merged) == pytest.approx(2 * whole)
    assert costs(sliced) == pytest.approx(whole)
    assert costs(resampled)[1] == pytest.approx(whole[1])


@slow
def test_a_pypsa_eur_network(shared):
    n = pypsa.Network(shared / "networks" / "pypsa-eur-254.nc")
    gets.add_load_shedding(n, 3000)
    snapshots, plain = n.snapshots[:2], n.copy()
    plain.remove("Line", plain.lines.index[plain.lines.num_parallel == 0])
    plain.optimize(snapshots, log_to_console=False, include_objective_constant=True)
    result = gets.optimize(n, snapshots, workers=1)
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)
    assert_valid(n, result, snapshots[:1])
