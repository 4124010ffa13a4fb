"""Quadratic costs as fixed tangents in a linopy model, since HiGHS solves no MIQP."""

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd

from pypsa_gets._arrays import Array
from pypsa_gets._model.lp.export import labelled, weighted_sum
from pypsa_gets._model.ranges import propagate
from pypsa_gets._network.bridge.extract import Extracted
from pypsa_gets._network.bridge.model import is_mixed

TANGENTS = 33
# Further ones around a known optimum, in shares of the range.
_AROUND = [-4e-3, -5e-4, 0, 5e-4, 4e-3]


@dataclass(frozen=True)
class Quadratics:
    """The quadratic terms that were replaced."""

    labels: Array
    coefficients: Array


def replace_quadratic_costs(
    model: linopy.Model, extracted: Extracted, prefix: str, near: Array | None = None
) -> Quadratics:
    """Does nothing to a model without integers or VIDs, which solvers take as it is.

    Relaxed VIDs make a model so degenerate that HiGHS's quadratic solver can cycle for ever.
    With `near`, any model is made linear, and is exact at those values.
    """
    program = extracted.opf.program
    is_needed = is_mixed(model) or extracted.opf.has_directed_devices or near is not None
    columns = np.flatnonzero(program.quadratic * is_needed)
    labels, curvature = extracted.matrices.column_labels[columns], program.quadratic[columns]
    if not len(columns):
        return Quadratics(labels, curvature)
    largest = max(np.abs(limit).max() for limit in extracted.opf.ranges.injection)
    low, high = (np.clip(bound[columns], -largest, largest) for bound in propagate(program))
    terms = pd.RangeIndex(len(columns), name=f"{prefix}cost_term")
    places = np.linspace(low, high, TANGENTS, axis=1)
    if near is not None:
        places = np.hstack([places, near[columns, None] + np.outer(high - low, _AROUND)])
    points = labelled(places, [terms, pd.RangeIndex(places.shape[1], name=f"{prefix}tangent")])
    weight = labelled(curvature, [terms])
    power = weighted_sum(model, labels[:, None], np.ones((len(labels), 1)), [terms])

    linear_labels, linear_costs = model.objective.linear_terms()
    cost = model.add_variables(0.0, coords=[terms], name=f"{prefix}cost")
    model.add_constraints(
        cost - power * (2 * weight * points) >= -weight * points**2, name=f"{prefix}cost_tangents"
    )
    every = np.concatenate([linear_labels, cost.labels.to_numpy()])
    model.add_objective(
        weighted_sum(model, every, np.concatenate([linear_costs, np.ones(len(columns))])),
        overwrite=True,
    )
    return Quadratics(labels, curvature)
