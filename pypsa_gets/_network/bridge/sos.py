"""Special ordered sets in a linopy model."""

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_gets._arrays import Array
from pypsa_gets._network.bridge.model import proven_bound


def add_sos2(model: linopy.Model, name: str, labels: Array) -> None:
    """Let only two neighbouring members of each set be above 0.

    `labels` is sets × members × terms: a member is the sum of those variables, and at most 1.
    """
    axes = [
        pd.RangeIndex(size, name=f"{name}_{axis}")
        for axis, size in zip(("set", "member"), labels.shape[:2], strict=True)
    ]
    members = model.add_variables(0.0, 1.0, coords=axes, name=name)
    dims = (*(axis.name for axis in axes), "_term")
    terms = xr.Dataset(
        {"coeffs": (dims, np.ones(labels.shape)), "vars": (dims, labels)},
        {axis.name: axis for axis in axes},
    )
    model.add_constraints(linopy.LinearExpression(terms, model) - members == 0, name=name)
    model.add_sos_constraints(members, sos_type=2, sos_dim=axes[1].name)


def bound_with_sets(model: linopy.Model) -> float | None:
    """The proven bound. Sets make a search of a model without integers, so its cost is none."""
    if not len(model.variables.sos):
        return proven_bound(model)
    report = getattr(model.solver, "report", None)
    bound = getattr(report, "dual_bound", None)
    return float(bound) if bound is not None and np.isfinite(bound) else None
