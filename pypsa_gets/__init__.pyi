from . import ac, plot
from ._errors import (
    GetsError,
    InfeasibleError,
    InputError,
    MissingExtraError,
    SolverError,
    UnsupportedError,
)
from ._io.matpower import read_matpower, read_matpower_contingencies, write_matpower
from ._io.pandapower import apply_to_pandapower, from_pandapower, pandapower_names
from ._io.powsybl import apply_to_powsybl, read_powsybl
from ._io.psse import read_psse_contingencies, read_psse_monitored
from ._io.pypsa_files import read_pypsa
from ._io.weather import read_weather
from ._model.technologies.reconductoring import add_reconductoring
from ._model.technologies.splitting import add_busbar_splitting
from ._model.technologies.sssc import add_sssc
from ._model.technologies.topology import add_line_switching
from ._model.technologies.vid import add_vid
from ._network.calls.finish import finish, reconfigured_network
from ._network.calls.hook import extra_functionality
from ._network.calls.optimize import optimize
from ._network.calls.rolling import optimize_with_rolling_horizon
from ._network.calls.search_hook import hook
from ._network.declarations.building import keep_built
from ._network.declarations.contingencies import (
    add_contingencies,
    allow_curative,
    remove_contingencies,
)
from ._network.declarations.emergency_ratings import set_emergency_ratings, set_monitored
from ._network.declarations.interfaces import add_interface, remove_interface
from ._network.declarations.operation import (
    add_load_shedding,
    set_starting_topology,
    set_switching_limits,
)
from ._network.demo import demo_network, demo_weather
from ._network.rating.ampacity import ampacity
from ._network.rating.conductors import CONDUCTORS, Conductor
from ._network.rating.dlr import add_dlr, add_dlr_factors, remove_dlr
from ._network.results.result import Result
from ._show.report import write_report
from ._studies.benefits.result import Benefits
from ._studies.benefits.study import benefits
from ._studies.comparison.compare import Comparison, compare
from ._studies.investment.cost import Cost
from ._studies.investment.place import place
from ._studies.investment.placement import Placement
from ._studies.investment.ranking import rank
from ._studies.planning.congestion import congest
from ._studies.planning.hosting import Hosting, hosting_capacity
from ._studies.planning.redispatch import Redispatch, redispatch
from ._studies.procedures.result import Procedures
from ._studies.procedures.study import procedures
from ._studies.review.explain import Explanation, explain
from ._studies.review.load import load_result
from ._studies.review.security import Security, n_minus_1

__version__: str

__all__ = [
    "CONDUCTORS",
    "Benefits",
    "Comparison",
    "Conductor",
    "Cost",
    "Explanation",
    "GetsError",
    "Hosting",
    "InfeasibleError",
    "InputError",
    "MissingExtraError",
    "Placement",
    "Procedures",
    "Redispatch",
    "Result",
    "Security",
    "SolverError",
    "UnsupportedError",
    "ac",
    "add_busbar_splitting",
    "add_contingencies",
    "add_dlr",
    "add_dlr_factors",
    "add_interface",
    "add_line_switching",
    "add_load_shedding",
    "add_reconductoring",
    "add_sssc",
    "add_vid",
    "allow_curative",
    "ampacity",
    "apply_to_pandapower",
    "apply_to_powsybl",
    "benefits",
    "compare",
    "congest",
    "demo_network",
    "demo_weather",
    "explain",
    "extra_functionality",
    "finish",
    "from_pandapower",
    "hook",
    "hosting_capacity",
    "keep_built",
    "load_result",
    "n_minus_1",
    "optimize",
    "optimize_with_rolling_horizon",
    "pandapower_names",
    "place",
    "plot",
    "procedures",
    "rank",
    "read_matpower",
    "read_matpower_contingencies",
    "read_powsybl",
    "read_psse_contingencies",
    "read_psse_monitored",
    "read_pypsa",
    "read_weather",
    "reconfigured_network",
    "redispatch",
    "remove_contingencies",
    "remove_dlr",
    "remove_interface",
    "set_emergency_ratings",
    "set_monitored",
    "set_starting_topology",
    "set_switching_limits",
    "write_matpower",
    "write_report",
]
