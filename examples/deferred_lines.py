"""How much new line do grid-enhancing technologies defer in a capacity expansion?"""

import pandas as pd
import pypsa

import pypsa_gets as gets

# Four hours stand for a year. Wind may be built in the north, and every line may grow.
plain = pypsa.Network()
plain.set_snapshots(pd.to_datetime(["2035-01-15", "2035-04-15", "2035-07-15", "2035-10-15"]))
plain.snapshot_weightings[:] = 8760 / 4
plain.add("Bus", ["north", "east", "west", "south"], v_nom=220.0)
length = pd.Series(
    {"north-east": 60.0, "north-west": 140.0, "east-south": 120.0, "west-south": 90.0}
)
plain.add(
    "Line",
    length.index,
    bus0=["north", "north", "east", "west"],
    bus1=["east", "west", "south", "south"],
    length=length,
    x=0.3 * length,
    s_nom=300.0,
    s_nom_min=300.0,
    s_nom_max=1500.0,
    s_nom_extendable=True,
    capital_cost=150.0 * length,  # for each MW and year
)
plain.add(
    "Generator",
    "wind",
    bus="north",
    p_nom_extendable=True,
    p_max_pu=[0.8, 0.5, 0.15, 0.55],
    capital_cost=120e3,
)
plain.add("Generator", "gas", bus="south", p_nom=1500.0, marginal_cost=80.0)
plain.add("Load", "city", bus="south", p_set=[1200.0, 1000.0, 1100.0, 1050.0])

# The wind that fills the lines also cools them.
weather = pd.DataFrame(
    {"temperature": [3, 12, 30, 11], "wind_speed": [3.0, 1.8, 0.6, 2.0]}, plain.snapshots
)
n = plain.copy()
gets.add_dlr(n, weather, max_factor=1.3, capital_cost=5e3 * length)
gets.add_reconductoring(n, None, factor=1.5, capital_cost=45e3 * length)
gets.add_sssc(n, max_voltage=0.05, capital_cost=400e3)

without, result = gets.optimize(plain), gets.optimize(n)

new = pd.DataFrame({"without": plain.lines.s_nom_opt, "with": n.lines.s_nom_opt}) - 300.0
print("New line capacity in MW", new.round(), result.built, sep="\n\n")
print(f"\nDeferred: {(new['without'] - new['with']) @ length:,.0f} MW km")
print(f"Saved a year, after paying for the devices: {without.objective - result.objective:,.0f}")
