"""A congested day on the IEEE RTS-24, for the demo and the manual's examples.

The grid's figures are PGLib-OPF's (see rts24.json). The load profile and the weather are synthetic.
"""

import json
from importlib.resources import files

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._io.matpower import read_matpower
from pypsa_gets._network.declarations.operation import add_load_shedding

_DAY = pd.date_range("2030-07-01", periods=24, freq="h")
_RATING_SHARE = 0.5


def demo_network() -> pypsa.Network:
    """The RTS-24 with halved ratings, a synthetic day of demand, and shedding at 2,000 per MWh."""
    case = json.loads(files(__name__).joinpath("rts24.json").read_text(encoding="utf-8"))
    n = read_matpower(
        {
            key: np.array(value) if isinstance(value, list) else value
            for key, value in case.items()
            if key != "source"
        }
    )
    n.name = "IEEE RTS-24, congested"
    n.set_snapshots(_DAY)
    hour = np.arange(len(_DAY))
    profile = (
        0.62
        + 0.27 * np.exp(-(((hour - 11) / 3.5) ** 2))
        + 0.36 * np.exp(-(((hour - 18.5) / 3) ** 2))
    )
    n.loads_t.p_set = pd.DataFrame(
        np.outer(profile / profile.max(), n.loads.p_set), n.snapshots, n.loads.index
    )
    n.lines["s_max_pu"] = _RATING_SHARE
    n.transformers["s_max_pu"] = _RATING_SHARE
    n.lines.loc["10", "s_max_pu"] = (
        1.0  # a cable, whose charging alone would exceed half its rating
    )
    add_load_shedding(n)
    return n


def demo_weather() -> pd.DataFrame:
    """Synthetic weather for the day of `demo_network`: hot, with a light breeze towards evening."""
    hour = np.arange(len(_DAY))
    weather = {
        "temperature": 29 + 7 * np.cos((hour - 15) * np.pi / 12),
        "wind_speed": 0.35 + 0.45 * np.exp(-(((hour - 17) / 5) ** 2)),
        "irradiance": 950 * np.maximum(np.cos((hour - 12.5) * np.pi / 14), 0),
    }
    return pd.DataFrame(weather, _DAY).round(2)
