"""Limits on weighted sums of flows.

After outages each interface counts as two sides, each a sum that must stay below a limit: side 2·i
is the reverse of interface i and holds its lower limit, and side 2·i + 1 holds its upper one. In a
list of limits, the sides are numbered on from the last branch.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array

SIDE_SIGNS = np.array([-1.0, 1.0])
INTERFACE = "Interface"  # its component, in tables of limits


@dataclass(frozen=True)
class Interfaces:
    """Arrays are by interface, and flows run from bus0 to bus1."""

    names: tuple[str, ...]
    branches: sparse.csr_array  # interfaces × branches
    links: sparse.csr_array  # interfaces × elements: on what each link injects at its bus0
    lower: Array  # snapshots × interfaces
    upper: Array
    after_outages: Array
    penalty: Array  # per MW and hour; infinite where the limit is hard

    def __len__(self) -> int:
        return len(self.names)

    def during(self, snapshots: slice | Array) -> "Interfaces":
        return replace(self, lower=self.lower[snapshots], upper=self.upper[snapshots])

    def excess(self, flows: Array) -> Array:
        """Snapshots × interfaces: the MW by which their `flows` lie outside the limits."""
        return np.asarray(np.maximum(np.maximum(flows - self.upper, self.lower - flows), 0.0))

    @cached_property
    def side_limits(self) -> Array:
        """Snapshots × sides, after an outage."""
        limits = np.stack([-self.lower, self.upper], axis=2).reshape(len(self.upper), -1)
        return np.where(np.repeat(self.after_outages, 2), limits, np.inf)
