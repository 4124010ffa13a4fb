"""Windows, processes, Dask, checkpoints and Ctrl-C: the same answer, with nothing lost."""

import os
import signal
import threading
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from oracles import features as studies
from oracles.checks import assert_answer, declare
from oracles.intact import Freedoms, Oracle

import pypsa_gets as gets
from pypsa_gets._network.calls import windows
from pypsa_gets._solve import run
from pypsa_gets._solve.runtime.budget import Budget
from pypsa_gets._solve.runtime.checkpoint import Checkpoint
from pypsa_gets._solve.runtime.workers import Workers

HOURS = 10
FREEDOMS = Freedoms([("Line", "al0"), ("Line", "al4")], ["a1"], limits={"max_actions": 1})


def day():
    n = studies.moving_congestion(HOURS)
    declare(n, FREEDOMS)
    return n


def optimize(n, **arguments):
    return gets.optimize(n, **{"topology_method": "search", "workers": 1} | arguments)


@pytest.fixture(scope="module")
def reference():
    n = day()
    return n, optimize(n)


def assert_same(n, result, reference):
    pd.testing.assert_frame_equal(result.costs, reference[1].costs)
    pd.testing.assert_frame_equal(result.actions, reference[1].actions)
    for table in ("v_ang", "marginal_price"):
        pd.testing.assert_frame_equal(n.buses_t[table], reference[0].buses_t[table])


def test_solving_the_hours_in_parts_fills_every_table_as_one_solve_does():
    n = studies.moving_congestion(4)
    n.add("ShuntImpedance", "shunt", bus="a1", g=1e-5)
    whole = n.copy()
    optimize(whole)
    for hours in ([1, 3], [0, 2]):
        optimize(n, snapshots=n.snapshots[hours])
    assert n.snapshot_weightings.equals(whole.snapshot_weightings)
    for c in whole.components:
        for name, frame in c.dynamic.items():
            pd.testing.assert_frame_equal(n.components[c.name].dynamic[name], frame, atol=1e-6)


@pytest.mark.slow
def test_windows_join_up(reference, monkeypatch):
    monkeypatch.setattr(windows, "WINDOW_VARIABLES", 60)
    n = day()
    result = optimize(n)
    assert len(n.model["Line-s"].indexes["snapshot"]) < HOURS
    pd.testing.assert_frame_equal(result.costs, reference[1].costs)
    assert n.statistics.opex().sum() == pytest.approx(result.objective)
    for hour in n.snapshots[[0, -1]]:
        gets.reconfigured_network(n, hour)


@pytest.mark.slow
@pytest.mark.parametrize("tie", [studies.energy_limit, studies.ramps])
def test_tied_snapshots_are_not_cut_into_windows(tie, monkeypatch):
    monkeypatch.setattr(windows, "WINDOW_VARIABLES", 30)
    n = studies.moving_congestion(4)
    tie(n, np.random.default_rng(0))
    oracle = Oracle(n, Freedoms())
    assert_answer(n, optimize(n), oracle, oracle.optimum())


@pytest.mark.slow
def test_an_infeasible_hour_is_reported_without_losing_the_rest(reference):
    n = day()
    n.add("Load", "smelter", bus="a2", p_set=1e4 * (np.arange(HOURS) == 3))
    with pytest.raises(gets.InfeasibleError, match=r"03:00.*cannot be delivered.*'a2'") as caught:
        optimize(n)
    assert n.generators_t.p.empty
    gets.reconfigured_network(caught.value.network, n.snapshots[4])
    with pytest.raises(gets.InputError, match="holds no answer"):
        gets.reconfigured_network(caught.value.network, n.snapshots[3])
    others = reference[1].costs.objective.drop(n.snapshots[3])
    for result in (caught.value.result, optimize(n, skip_infeasible=True)):
        assert list(result.infeasible) == [n.snapshots[3]]
        assert result.objective == pytest.approx(others.sum())
    assert n.buses_t.marginal_price.isna().any(axis=1).sum() == 1


@pytest.mark.slow
def test_local_processes(reference, monkeypatch):
    monkeypatch.setattr(run, "is_light", lambda *_: False)
    n = day()
    assert_same(n, optimize(n, workers=2), reference)


@pytest.mark.slow
def test_a_killed_process_is_reported():
    def die(_):
        os._exit(1)

    tasks = Workers(2).run([die] * 2, [1, 1], Budget(), is_light=False)
    with pytest.raises(gets.SolverError, match="worker process was killed"):
        list(tasks)


def cluster(**arguments):
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        threads_per_worker=1,
        **arguments,
    )


@pytest.mark.slow
def test_dask(reference):
    n = day()
    with cluster(n_workers=2, processes=False) as local, local.get_client() as client:
        assert_same(n, optimize(n, client=client), reference)


@pytest.mark.slow
def test_a_cluster_that_starts_empty_is_used_in_full():
    def slowly(_):
        time.sleep(0.3)
        return threading.get_ident()

    with cluster(n_workers=0, processes=False) as local, local.get_client() as client:
        threading.Timer(0.5, local.scale, [3]).start()
        tasks = Workers(1, client).run([slowly] * 20, [1] * 20, Budget(), is_light=False)
        assert len({thread for _, thread in tasks}) == 3


@pytest.mark.slow
def test_dask_with_a_killed_worker(reference, tmp_path):
    distributed = pytest.importorskip("distributed")
    mark = tmp_path / "killed"

    class DiesInItsFirstTask(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and not mark.exists():
                mark.touch()
                os._exit(1)

    n = day()
    with cluster(n_workers=2) as local, local.get_client() as client:
        client.register_plugin(DiesInItsFirstTask())
        assert_same(n, optimize(n, client=client), reference)
    assert mark.exists()


def after_each_save(monkeypatch, then):
    saved, save = [], Checkpoint.save

    def watched(self, first_snapshot, outcomes):
        save(self, first_snapshot, outcomes)
        saved.append((self.folder, first_snapshot))
        then(len(saved))

    monkeypatch.setattr(Checkpoint, "save", watched)
    return saved


@pytest.mark.slow
def test_checkpoint_resumes_and_refuses_other_inputs(reference, tmp_path, monkeypatch):
    def die(count):
        if count == 2:
            raise SystemExit

    n, saved = day(), after_each_save(monkeypatch, die)
    with pytest.raises(SystemExit):
        optimize(n, checkpoint=tmp_path)
    kept, damaged = sorted(tmp_path.glob("*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:200])
    assert_same(n, optimize(n, checkpoint=tmp_path), reference)
    assert (saved.count(saved[0]), saved.count(saved[1])) == (1, 2)
    n.loads_t.p_set.iloc[-1, 0] -= 0.01
    with pytest.raises(gets.InputError, match="made from other inputs"):
        optimize(n, checkpoint=tmp_path)
    with pytest.raises(gets.InputError, match="cannot be written"):
        optimize(n, checkpoint=kept / "folder")


def test_ctrl_c_returns_the_best_so_far(reference, tmp_path, monkeypatch):
    after_each_save(monkeypatch, lambda count: count == 1 and signal.raise_signal(signal.SIGINT))
    n, handler = day(), signal.getsignal(signal.SIGINT)
    result = optimize(n, checkpoint=tmp_path)
    assert any("interrupted" in note for note in result.notes)
    assert reference[1].objective < result.objective < result.baseline
    assert signal.getsignal(signal.SIGINT) is handler
    assert_same(n, optimize(n, checkpoint=tmp_path), reference)


@pytest.mark.slow
def test_an_interrupted_rolling_horizon_resumes(tmp_path, monkeypatch):
    n = day()
    studies.storage_unit(n, np.random.default_rng(0))
    roll = partial(gets.optimize_with_rolling_horizon, n, n.snapshots[:6], 2, workers=1)
    expected = roll().objective
    saved = after_each_save(monkeypatch, lambda k: k == 1 and signal.raise_signal(signal.SIGINT))
    assert roll(checkpoint=tmp_path).objective > expected
    assert roll(checkpoint=tmp_path).objective == pytest.approx(expected)
    assert len(saved) == len(set(saved)) == 3


def test_progress(capsys):
    optimize(day(), progress=True)
    assert f"{HOURS}/{HOURS} snapshots, cost" in capsys.readouterr().err


@pytest.mark.slow
def test_equal_hours_get_equal_answers(pglib):
    n = gets.read_matpower(pglib("case118_ieee__api"))
    n.set_snapshots(range(4))
    gets.add_line_switching(n)
    costs = gets.optimize(n, topology_method="search", workers=1).costs
    assert costs.objective.max() == pytest.approx(costs.objective.min(), rel=1e-7)
    assert costs.objective.max() < 0.9 * costs.baseline.min()


@pytest.mark.slow
def test_the_default_effort_grows_where_it_pays(shared):
    n = gets.read_matpower(shared / "cases" / "case118Blumsack.m")
    gets.add_line_switching(n)
    assert gets.optimize(n).objective < 1590  # 1,555 is the best known
