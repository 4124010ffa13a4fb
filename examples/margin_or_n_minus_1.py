"""What the usual 70 % margin costs and fails to cover, against true N-1, preventive and curative.

    python examples/margin_or_n_minus_1.py scigrid-de.nc --first 12 --hours 1

A network whose lines and transformers have the columns `long_term` and `short_term`, as multiples
of their rating, is held to those. Any other gets 1 and 1.3.
"""

import argparse
import logging

import pandas as pd
import pypsa

import pypsa_gets as gets

MARGIN = 0.7


def prepared(path: str, first: int, hours: int) -> pypsa.Network:
    n = gets.read_pypsa(path)
    n.set_snapshots(n.snapshots[first : first + hours])
    gets.add_load_shedding(n)
    branches = n.passive_branches()
    gets.set_emergency_ratings(n, branches.get("long_term", 1.0), branches.get("short_term", 1.3))
    return n


def study(n: pypsa.Network, seconds: float) -> pd.DataFrame:
    rows = {}

    def record(label: str, grid: pypsa.Network, **options: float) -> None:
        result = gets.optimize(grid, **options)
        grid.lines["s_max_pu"] = 1.0  # an outage is judged by the real ratings
        failed = gets.n_minus_1(grid).table.overloading.mean()
        rows[label] = {
            "cost": result.objective,
            "shed MWh": result.load_shed,
            "outages that overload, an hour": failed,
        }

    record("No security", n.copy())
    with_margin = n.copy()
    with_margin.lines["s_max_pu"] = MARGIN
    record(f"{MARGIN:.0%} margin", with_margin)
    gets.add_contingencies(n)
    record("N-1", n.copy())
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=3)
    record("N-1, 3 preventive actions", n.copy(), time_limit=seconds)
    gets.allow_curative(n)
    record("and 1 curative action", n.copy(), time_limit=seconds)
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("network")
    parser.add_argument("--first", type=int, default=0, help="the position of the first snapshot")
    parser.add_argument("--hours", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=15, help="for each search")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    table = study(prepared(arguments.network, arguments.first, arguments.hours), arguments.seconds)
    print(table.to_string(float_format="{:,.1f}".format))
