"""Each function draws on the matplotlib axes that it is given, or new ones, and returns them."""

from pypsa_gets._show.plots import (
    before_after,
    comparison,
    convergence,
    grid,
    hosting,
    placement,
    ratings,
    redispatch,
    schedule,
    security,
    substation,
)

__all__ = [
    "before_after",
    "comparison",
    "convergence",
    "grid",
    "hosting",
    "placement",
    "ratings",
    "redispatch",
    "schedule",
    "security",
    "substation",
]
