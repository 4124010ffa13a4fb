"""A small grid to rate, and IEEE 738 written out once more as the tests' yardstick."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pypsa

import pypsa_gets as gets

STATIC = {"temperature": 40.0, "wind_speed": 0.5, "irradiance": 1000.0}
HOURS = pd.date_range("2024-07-01", periods=6, freq="h")


def drake_amperes(temperature=40.0, wind_speed=0.5, angle=90.0, irradiance=1000.0):
    """Equations 3 to 8 and 13 to 15 of IEEE 738-2012, at 100 °C and sea level."""
    d, rise, film, phi = 0.02814, 100 - temperature, (100 + temperature) / 2, np.radians(angle)
    density = 1.293 / (1 + 0.00367 * film)
    reynolds = d * density * wind_speed * (film + 383.4) / (1.458e-6 * (film + 273) ** 1.5)
    k = 2.424e-2 + 7.477e-5 * film - 4.407e-9 * film**2
    direction = 1.194 - np.cos(phi) + 0.194 * np.cos(2 * phi) + 0.368 * np.sin(2 * phi)
    forced = direction * k * rise * np.maximum(1.01 + 1.35 * reynolds**0.52, 0.754 * reynolds**0.6)
    natural = 3.645 * density**0.5 * d**0.75 * rise**1.25
    radiated = 17.814 * d * 0.8 * (3.7315**4 - ((temperature + 273.15) / 100) ** 4)
    return np.sqrt((np.maximum(forced, natural) + radiated - 0.8 * irradiance * d) / 9.3905e-5)


def alpha(temperature=40.0, wind_speed=0.5, angle=90.0, irradiance=1000.0):
    weather = (np.asarray(value, float) for value in (temperature, wind_speed, angle, irradiance))
    return drake_amperes(*weather) / drake_amperes()


@cache
def _pickled_grid():
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "c"], x=[10, 10, 11], y=[50, 51, 50])
    n.add("Line", ["north", "east", "cross"], bus0=list("aab"), bus1=list("bcc"), x=0.1, s_nom=100)
    untimed = pickle.dumps(n)
    n.set_snapshots(HOURS)
    return untimed, pickle.dumps(n)


def grid(snapshots=HOURS):
    """Three lines: one runs north, one east, and one joins their ends."""
    n = pickle.loads(_pickled_grid()[snapshots is not None])  # much quicker than n.copy()
    if snapshots is not None and snapshots is not HOURS:
        n.set_snapshots(snapshots)
    return n


@cache
def _spare_grid():
    return grid()


def rated(table, n=None, **arguments):
    """s_max_pu after add_dlr. One spare grid serves again and again, as building one is slow."""
    if n is None:
        n = _spare_grid()
        gets.remove_dlr(n)
    gets.add_dlr(n, table, **arguments)
    return n.lines_t.s_max_pu


def weather(index=HOURS, seed=0):
    rng = np.random.default_rng(seed)
    count = len(index)
    return pd.DataFrame(
        {"temperature": rng.uniform(-10, 35, count), "wind_speed": rng.uniform(0, 9, count)}, index
    )


def expected(table):
    return alpha(table["temperature"], table["wind_speed"])


def assert_close(actual, wanted):
    np.testing.assert_allclose(np.asarray(actual), wanted, rtol=1e-5)
