"""Secure solves with switching, which need only the package's own dependencies."""

import math
import tempfile
from pathlib import Path

import pypsa

import pypsa_gets as gets


def corridor() -> None:
    """After a strong line trips, the weak one lets 135 MW cross. With it open, all 200 MW do."""
    for method in ("search", "milp"):
        n = pypsa.Network()
        n.add("Bus", ["a", "b"], v_nom=220.0)
        lines = {"x": [10.0, 10.0, 20.0], "s_nom": [200.0, 200.0, 45.0]}
        n.add("Line", ["1", "2", "weak"], bus0="a", bus1="b", **lines)
        n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=900.0, marginal_cost=[10, 50])
        n.add("Load", "town", bus="b", p_set=200.0)
        gets.add_line_switching(n)
        gets.add_contingencies(n)
        result = gets.optimize(n, topology_method=method, workers=1)
        assert math.isclose(result.baseline, 135 * 10 + 65 * 50, rel_tol=1e-6), result
        assert math.isclose(result.objective, 200 * 10, rel_tol=1e-6), result


def demo_evening(folder: Path) -> None:
    """Every technology of the demo, two processes, a file and a report."""
    n = gets.demo_network()
    n.set_snapshots(n.snapshots[17:19])
    gets.add_dlr(n, gets.demo_weather())
    gets.add_vid(n)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=2)
    gets.add_contingencies(n)
    result = gets.optimize(n, topology_method="search", workers=2)
    assert result.lower_bound <= result.objective < result.static_baseline, result
    n.export_to_netcdf(folder / "solved.nc")
    assert gets.load_result(gets.read_pypsa(folder / "solved.nc")).objective == result.objective
    gets.write_report(folder / "report.html", result, n)


if __name__ == "__main__":
    corridor()
    with tempfile.TemporaryDirectory() as scratch:
        demo_evening(Path(scratch))
    print("Solved on the lowest versions.")
