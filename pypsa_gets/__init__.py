"""Grid-enhancing technologies for PyPSA: topology, variable impedance and dynamic line rating."""

from importlib import import_module
from typing import Any

_HOMES = {
    "_errors": "GetsError InputError UnsupportedError InfeasibleError SolverError MissingExtraError",
    "_io.matpower": "read_matpower write_matpower",
    "_io.pandapower": "from_pandapower apply_to_pandapower pandapower_names",
    "_io.weather": "read_weather",
    "_rating.dlr": "add_dlr add_dlr_factors remove_dlr",
    "_rating.conductors": "Conductor CONDUCTORS",
    "_rating.ampacity": "ampacity",
    "_declarations": "add_vid add_line_switching add_busbar_splitting set_switching_limits "
    "set_starting_topology add_load_shedding",
    "_results.result": "Result",
    "_demo": "demo_network demo_weather",
    "_api.optimize": "optimize",
    "_api.rolling": "optimize_with_rolling_horizon",
    "_api.hook": "extra_functionality finish reconfigured_network",
}


def __getattr__(name: str) -> Any:
    if name in ("ac", "plot"):
        return import_module(f"pypsa_gets.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"pypsa_gets.{home}"), name)
    raise AttributeError(f"module 'pypsa_gets' has no attribute '{name}'")
