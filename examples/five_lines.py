"""Add dynamic ratings, variable impedance and topology to an existing PyPSA script."""

import pandas as pd
import pypsa

import pypsa_gets as gets

# The existing script: wind in the north, a city in the south, and a congested grid between.
n = pypsa.Network()
n.set_snapshots(pd.date_range("2030-01-15 17:00", periods=3, freq="h"))
n.add("Bus", ["north", "east", "west", "south"], v_nom=220.0)
n.add(
    "Line",
    ["north-east", "north-west", "east-west", "east-south", "west-south"],
    bus0=["north", "north", "east", "east", "west"],
    bus1=["east", "west", "west", "south", "south"],
    x=[12.0, 40.0, 8.0, 36.0, 14.0],
    s_nom=[300.0, 300.0, 60.0, 300.0, 300.0],
)
n.add("Generator", "wind", bus="north", p_nom=900.0, p_max_pu=[0.9, 0.8, 0.6], marginal_cost=1.0)
n.add("Generator", "gas", bus="south", p_nom=900.0, marginal_cost=90.0)
n.add("StorageUnit", "battery", bus="south", p_nom=50.0, cyclic_state_of_charge=True)
n.add("Load", "city", bus="south", p_set=[700.0, 820.0, 640.0])
weather = pd.DataFrame({"temperature": [6, 5, 4], "wind_speed": [1.5, 1.2, 0.8]}, n.snapshots)

# The five lines. The last stands in place of `n.optimize()`.
gets.add_dlr(n, weather)
gets.add_vid(n, susceptance_range=0.1)
gets.add_line_switching(n)
gets.add_busbar_splitting(n)
result = gets.optimize(n)

print(result)
print(n.generators_t.p.round(1))
