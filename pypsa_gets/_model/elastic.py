"""The problem of least violation, which shows why an OPF is infeasible."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gets._model.lp.program import Model
from pypsa_gets._model.opf import Opf

_UNNATURAL = 20.0  # the weight of any imbalance but unserved demand, which explains best
_ELASTIC_OVERLOAD = 0.01  # its weight, so that an outage is named before demand is


def elastic(opf: Opf) -> Opf:
    """The problem of least imbalance: each bus may lack or spill power, and only that costs.

    The new columns come last: what each balance row lacks, then what it spills.
    """
    if opf.is_secure and opf.grid.security.overload_cost is None:
        return elastic(_with_overloads(opf))
    snapshot, _ = np.nonzero(opf.balance >= 0)
    rows = opf.balance[opf.balance >= 0]
    added = 2 * len(rows)
    slack = sparse.csr_array(
        (np.repeat([1.0, -1.0], len(rows)), (np.tile(rows, 2), np.arange(added))),
        shape=(opf.program.matrix.shape[0], added),
    )
    old = opf.program
    lacking, own = np.where(old.row_lower[rows] > 0, 1.0, _UNNATURAL), np.zeros(len(old.cost))
    if opf.is_secure and opf.grid.security.overload_cost == math.inf:
        own[opf.recourse.overload.columns] = _ELASTIC_OVERLOAD
    upper = old.upper.copy()
    if opf.interfaces:  # a hard one may be passed too, at the weight of an overload
        excess = opf.interfaces.excess.columns
        own[excess], upper[excess] = _ELASTIC_OVERLOAD * (upper[excess] == 0), np.inf
    program = replace(
        old,
        matrix=sparse.hstack([old.matrix, slack], format="csr"),
        lower=np.pad(old.lower, (0, added)),
        upper=np.pad(upper, (0, added), constant_values=np.inf),
        cost=np.concatenate([own, lacking, np.full(len(rows), _UNNATURAL)]),
        quadratic=np.zeros(len(old.cost) + added),
        integer=np.pad(old.integer, (0, added)),
        offset=0.0,
    )
    return replace(
        opf,
        grid=replace(opf.grid, rules=replace(opf.grid.rules, switching_cost=0.0)),
        program=program,
        derated={},
        snapshot_of=np.concatenate([opf.snapshot_of, snapshot, snapshot]),
        constant=np.zeros(opf.snapshots),
    )


def _with_overloads(opf: Opf) -> Opf:
    """Their price is infinite, since none is allowed."""
    model = Model(opf.program, opf.snapshots)
    overload = model.variables("overload", opf.grid.branch_count, 0.0)
    return replace(
        opf,
        grid=replace(opf.grid, contingencies=replace(opf.grid.security, overload_cost=math.inf)),
        program=model.program(),
        snapshot_of=np.append(opf.snapshot_of, overload.cells // opf.grid.branch_count),
        after_outage=opf.recourse._replace(overload=overload),
    )
