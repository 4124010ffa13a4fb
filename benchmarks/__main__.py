"""Run the benchmarks, and print their tables in Markdown."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    ac,
    cases,
    investment,
    kernel,
    long_runs,
    operators,
    procedures,
    rating,
    security,
    studies,
    tied,
    topology,
    vids,
)

PARTS = {
    "secure-hour": kernel.hours,
    "proofs": kernel.proofs,
    "texas-year": kernel.texas,
    "activsg": kernel.activsg,
    "topology": topology.against_the_papers,
    "limits": topology.limited,
    "vids": vids.against_plain_pypsa,
    "growth": topology.growth,
    "security": security.preventive,
    "curative": security.curative,
    "security-rivals": security.rivals,
    "security-growth": security.growth,
    "secure-year": security.year,
    "procedures": procedures.year,
    "studies": studies.year,
    "operators": operators.as_built,
    "ac": ac.repair,
    "hook": tied.hook,
    "scigrid": tied.scigrid,
    "europe": tied.europe,
    "tied-year": tied.texas,
    "year": long_runs.year,
    "investment": investment.texas,
    "rating": rating.all_cases,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--cases", type=Path, metavar="FOLDER", help="add its MATPOWER cases")
    parser.add_argument("--only", nargs="+", metavar="CASE", help="these cases of PGLib or FOLDER")
    parser.add_argument("--scigrid", type=Path, metavar="FILE", help="PyPSA's scigrid-de.nc")
    parser.add_argument("--texas", type=Path, metavar="FILE", help="TX-123BT as tx123bt.nc")
    parser.add_argument("--europe", type=Path, metavar="FILE", help="a PyPSA-Eur network")
    parser.add_argument("--operator", type=Path, metavar="FILE", help="such as rte_dijon.xiidm.gz")
    parser.add_argument(
        "--hours",
        type=int,
        metavar="N",
        help="of a tied run: its first N; of `investment`: N spread evenly",
    )
    parser.add_argument("--every", type=int, default=1, metavar="N", help="every Nth week of it")
    parser.add_argument("--seconds", type=float, help="for each run of ours; by default by size")
    parser.add_argument("--rival-seconds", type=float, default=120, help="for the other solvers")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="for cost against time")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {unknown.pop()}")
    if options.cases and not any(options.cases.glob("*.m")):
        parser.error(f"'{options.cases}' holds no .m file")

    cases.quiet()
    packages = ", ".join(f"{name} {version(name)}" for name in ("pypsa", "linopy", "highspy"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for part in options.parts or PARTS:
        print(f"\n## {part}\n", flush=True)
        PARTS[part](options)


if __name__ == "__main__":
    main()
