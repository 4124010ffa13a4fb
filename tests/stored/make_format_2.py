"""How the file of format 2 was made. Later releases must open it, so it never changes."""

import sys
from pathlib import Path

import pandas as pd
import pypsa

import pypsa_gets as gets


def network():
    n = pypsa.Network(name="format 2")
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Bus", ["a", "b"], v_nom=380.0)
    n.add("Line", list("123"), bus0="a", bus1="b", x=[10.0, 10, 20], s_nom=[180.0, 90, 35])
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=300.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="b", p_set=[200.0, 230.0])
    weather = pd.DataFrame({"temperature": [30.0, 35.0]}, n.snapshots)
    gets.add_dlr(n, weather, lines="1", emergency_temperature=110)
    gets.add_reconductoring(n, "2")
    gets.add_sssc(n, "3", max_voltage=0.001)
    gets.add_line_switching(n, "3")
    gets.set_switching_limits(n, max_actions=0)
    gets.add_contingencies(n, "1", groups={"tower": [("Line", "2")]}, shares={"dear": 1.0})
    gets.set_emergency_ratings(n, pd.DataFrame({"2": [1.0, 1.1]}, n.snapshots), 2.0, 500)
    gets.allow_curative(
        n, redispatch={g: {"up": 9, "down": 9, "cost": 1} for g in n.generators.index}
    )
    return n


if __name__ == "__main__":
    n = network()
    print(gets.optimize(n, topology_method="milp", mip_gap=1e-7))
    n.export_to_netcdf(Path(sys.argv[1]) / "format_2.nc")
