"""Each function draws on the matplotlib axes that it is given, or new ones, and returns them."""

from pypsa_gets._show.plots.benefits import area_gains, benefits
from pypsa_gets._show.plots.map import before_after, grid
from pypsa_gets._show.plots.procedures import procedure_hours, procedures
from pypsa_gets._show.plots.studies import comparison, hosting, placement, redispatch, security
from pypsa_gets._show.plots.substation import substation
from pypsa_gets._show.plots.time import convergence, ratings, schedule

__all__ = [
    "area_gains",
    "before_after",
    "benefits",
    "comparison",
    "convergence",
    "grid",
    "hosting",
    "placement",
    "procedure_hours",
    "procedures",
    "ratings",
    "redispatch",
    "schedule",
    "security",
    "substation",
]
