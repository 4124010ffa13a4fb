"""How the files of format 1 were made. Later releases must open them, so they never change."""

import sys
from pathlib import Path

import pandas as pd
import pypsa

import pypsa_gets as gets


def network():
    n = pypsa.Network(name="format 1")
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Bus", ["1", "2", "3", "4"], v_nom=100.0)
    ends = {"bus0": list("112232"), "bus1": list("233444")}
    ratings = [90.0, 90.0, 10.0, 90.0, 60.0, 5.0]
    n.add("Line", list("123456"), x=[10.0, 30, 8, 35, 12, 5], s_nom=ratings, **ends)
    n.add("Transformer", "1", bus0="1", bus1="4", x=0.2, s_nom=25.0, phase_shift=1.0)
    n.add("Generator", "1", bus="1", p_nom=100.0, marginal_cost=10.0, gets_constant_cost=7.0)
    n.add("Generator", "2", bus="4", p_nom=60.0, marginal_cost=80.0, marginal_cost_quadratic=0.1)
    n.add("StorageUnit", "battery", bus="3", p_nom=5.0, state_of_charge_initial=5.0)
    n.add("Load", "town", bus="4", p_set=[150.0, 290.0])
    n.add("Load", "pump", bus="2", p_set=4.0)
    n.add("Load", "works", bus="3", p_set=[40.0, 30.0])
    n.add("Generator", "1 segment 2", bus="1", p_nom=300.0, marginal_cost=14.0, gets_segment=2.0)
    n.add("Bus", "star", v_nom=100.0, gets_internal=1.0)
    n.add("Link", "converter", bus0="2", bus1="star", p_nom=5.0)
    n.add("Load", "yard", bus="star", p_set=1.0)
    n.generators["gets_q_min"], n.generators["gets_q_max"] = -50.0, 60.0
    n.lines["gets_angle_min"], n.lines["gets_angle_max"] = -25.0, 30.0

    weather = pd.DataFrame({"temperature": [5.0, 30.0], "wind_speed": [2.0, 0.6]}, n.snapshots)
    gets.add_dlr(n, weather, lines=["1", "5"])
    gets.add_vid(n, lines="4", susceptance_range=(0.8, 1.5))
    gets.add_vid(n, transformers="1", susceptance_range=0.1)
    gets.add_line_switching(n, lines=["3"], transformers=["1"])
    gets.add_busbar_splitting(n, "2")
    gets.add_load_shedding(n, voll=900)
    split = {"3": [("Line", "2"), ("Load", "works")]}
    split["2"] = [("Line", "1"), ("Line", "4"), ("Link", "converter"), ("Load", "pump")]
    gets.set_starting_topology(n, open_lines="6", splits=split)
    gets.set_switching_limits(n, 2, 1, 45, min_duration=2, switching_cost=3.0)
    return n


if __name__ == "__main__":
    folder, n = Path(sys.argv[1]), network()
    print(gets.optimize(n, topology_method="milp", mip_gap=1e-7))
    n.export_to_netcdf(folder / "format_1.nc")
    n.export_to_csv_folder(folder / "format_1")
