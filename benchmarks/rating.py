"""Time and peak memory of add_dlr for a year of hours on 2,000 lines and synthetic weather."""

import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

import pypsa_gets as gets
from benchmarks import cases

LINES = 2_000
HOURS = pd.date_range("2023-01-01", periods=8_760, freq="h")
RANGES = {
    "temperature": (-10, 35),
    "wind_speed": (0, 12),
    "wind_direction": (0, 360),
    "irradiance": (0, 900),
}
CASES = ("one-table", "one-table-cigre", "table-per-line", "grid")
rng = np.random.default_rng(0)


def network() -> pypsa.Network:
    """Lines of about 50 km, scattered over an area the size of Germany."""
    n = pypsa.Network()
    n.set_snapshots(HOURS)
    start = rng.uniform((7, 48), (14, 54), (LINES, 2))
    x, y = np.concatenate([start, start + rng.uniform(-0.7, 0.7, (LINES, 2))]).T
    buses = np.arange(2 * LINES).astype(str)
    n.add("Bus", buses, x=x, y=y)
    n.add("Line", buses[:LINES], bus0=buses[:LINES], bus1=buses[LINES:], x=0.1, s_nom=1000)
    return n


def table() -> pd.DataFrame:
    return pd.DataFrame({k: rng.uniform(*span, len(HOURS)) for k, span in RANGES.items()}, HOURS)


def grid(folder: str) -> Path:
    """A netCDF file at ERA5's resolution of 0.25 degrees."""
    axes = {"time": HOURS, "y": np.arange(47, 55.1, 0.25), "x": np.arange(6, 15.1, 0.25)}
    shape = [len(axis) for axis in axes.values()]
    cubes = {k: (list(axes), rng.uniform(*span, shape).astype("f4")) for k, span in RANGES.items()}
    xr.Dataset(cubes, axes).to_netcdf(path := Path(folder) / "weather.nc")
    return path


def measure(case: str) -> list[float]:
    n = network()
    with tempfile.TemporaryDirectory() as folder:
        weather: Any
        if case == "table-per-line":
            weather = {line: table() for line in n.lines.index}
        else:
            weather = grid(folder) if case == "grid" else table()
        add_dlr, seconds = gets.add_dlr, []
        for _ in range(2):
            start = time.process_time()
            add_dlr(n, weather, standard="cigre601" if "cigre" in case else "ieee738")
            seconds.append(time.process_time() - start)
    return seconds


def all_cases(options: Namespace) -> None:
    """Memory is that of the whole process, with the libraries and the weather."""
    cases.print_header(["Weather", "CPU seconds", "Again", "GB"])
    for case in CASES:
        (first, again), memory = cases.in_own_process(measure, case)
        cases.print_row(case, f"{first:.1f}", f"{again:.1f}", f"{memory:.2f}")
