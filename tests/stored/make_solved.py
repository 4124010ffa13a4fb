"""How a release made solved_format_2.nc and solved_format_3.nc. Neither is ever made anew."""

import sys
from pathlib import Path

import pypsa

import pypsa_gets as gets

if __name__ == "__main__":
    n = pypsa.Network()
    n.add("Bus", ["a", "b"], v_nom=220.0)
    n.add("Line", list("123"), bus0="a", bus1="b", x=10.0, s_nom=100.0)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=900.0, marginal_cost=[10.0, 50.0])
    n.add("Load", "town", bus="b", p_set=400.0)
    gets.set_switching_limits(n, max_actions=1)
    gets.optimize(n, workers=1)
    n.export_to_netcdf(Path(sys.argv[1]) / f"solved_format_{n.meta['gets']['format']}.nc")
