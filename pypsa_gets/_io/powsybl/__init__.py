"""Operators' grids (XIIDM, CGMES, PSS/E and UCTE), there and back through pypowsybl."""

from pypsa_gets._io.powsybl.apply import apply_to_powsybl
from pypsa_gets._io.powsybl.read import read_powsybl

__all__ = ["apply_to_powsybl", "read_powsybl"]
