"""Grid-enhancing technologies for PyPSA: topology, variable impedance and dynamic line rating."""

import sys

import lazy_loader

__version__ = "0.2.0"

# The public names stand in __init__.pyi. They load on first use, since importing PyPSA takes
# seconds and worker processes need little of it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

if "pypsa.clustering.spatial" in sys.modules:  # a stored network may be clustered before any call
    from pypsa_gets._grid.tables.clustering import register_rules as _register_rules

    _register_rules()
