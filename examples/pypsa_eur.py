"""Add topology optimisation to a PyPSA-Eur network, and write the answer with its report.

    python examples/pypsa_eur.py network.nc solved.nc --hours 168 --seconds 240

A network that is solved already keeps its capacities and storage schedules.
"""

import argparse
from pathlib import Path

import pypsa_gets as gets


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("network", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument(
        "--hours", type=int, help="the first so many, of a network that is unsolved"
    )
    parser.add_argument("--seconds", type=float)
    parser.add_argument("--secure", action="store_true", help="true N-1 in place of the margin")
    options = parser.parse_args(arguments)

    n = gets.read_pypsa(options.network)
    is_solved = not n.generators_t.p.empty
    if options.hours and not is_solved:
        n.set_snapshots(n.snapshots[: options.hours])
    if "load" not in set(n.generators.carrier):  # PyPSA-Eur's own shedding
        gets.add_load_shedding(n, 3000)
    if options.secure:
        n.lines["s_max_pu"] = 1.0
        gets.add_contingencies(n)
        gets.set_emergency_ratings(n, overload_cost=1000)
    gets.add_line_switching(n)
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=3)

    result = gets.optimize(n, time_limit=options.seconds, from_solution=is_solved)
    print(result)
    n.export_to_netcdf(options.output)
    gets.write_report(options.output.with_suffix(".html"), result, n, solve=False)


if __name__ == "__main__":
    main()
