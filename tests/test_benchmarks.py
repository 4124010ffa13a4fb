"""The benchmarks run, and their rival formulation solves the same problem. Nothing is timed."""

import pytest
from grids import random_grid

import pypsa_gets as gets
from benchmarks import cases, node_breaker
from benchmarks.__main__ import main


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (5, 6))]
)
def test_the_papers_milp_has_our_optimum(seed):
    n = random_grid(seed, shifter=seed == 5, quadratic=seed == 6)
    n.loads["p_set"] = n.loads_t.p_set.iloc[0]
    ours = gets.optimize(cases.with_topology(n), mip_gap=1e-6)
    assert ours.objective < ours.baseline
    assert node_breaker.solve(n, 60).cost.min() == pytest.approx(ours.objective, rel=1e-3)


@pytest.mark.slow
def test_one_command_prints_the_tables(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(cases, "quiet", lambda: None)
    main(["topology", "limits", "vids", "--only", "case5_pjm", "--output", str(tmp_path)])
    text = capsys.readouterr().out
    assert text.count("| case5_pjm |") == 4
    assert "| 17,479.9 |" in text
    assert "| 14,991." in text
    assert (tmp_path / "case5_pjm.png").exists()
