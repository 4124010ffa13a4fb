"""Limits on weighted sums of flows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gets._arrays import Array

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
