from . import ac, plot
from ._api.hook import extra_functionality, finish, reconfigured_network
from ._api.optimize import optimize
from ._api.rolling import optimize_with_rolling_horizon
from ._declarations import (
    add_busbar_splitting,
    add_line_switching,
    add_load_shedding,
    add_vid,
    set_starting_topology,
    set_switching_limits,
)
from ._demo import demo_network, demo_weather
from ._errors import (
    GetsError,
    InfeasibleError,
    InputError,
    MissingExtraError,
    SolverError,
    UnsupportedError,
)
from ._io.matpower import read_matpower, write_matpower
from ._io.pandapower import apply_to_pandapower, from_pandapower, pandapower_names
from ._io.weather import read_weather
from ._rating.ampacity import ampacity
from ._rating.conductors import CONDUCTORS, Conductor
from ._rating.dlr import add_dlr, add_dlr_factors, remove_dlr
from ._results.result import Result

__all__ = [
    "CONDUCTORS",
    "Conductor",
    "GetsError",
    "InfeasibleError",
    "InputError",
    "MissingExtraError",
    "Result",
    "SolverError",
    "UnsupportedError",
    "ac",
    "add_busbar_splitting",
    "add_dlr",
    "add_dlr_factors",
    "add_line_switching",
    "add_load_shedding",
    "add_vid",
    "ampacity",
    "apply_to_pandapower",
    "demo_network",
    "demo_weather",
    "extra_functionality",
    "finish",
    "from_pandapower",
    "optimize",
    "optimize_with_rolling_horizon",
    "pandapower_names",
    "plot",
    "read_matpower",
    "read_weather",
    "reconfigured_network",
    "remove_dlr",
    "set_starting_topology",
    "set_switching_limits",
    "write_matpower",
]
