"""pandapower nets, there and back. pandapower itself is never imported."""

from pypsa_gets._io.pandapower.apply import apply_to_pandapower
from pypsa_gets._io.pandapower.convert import from_pandapower
from pypsa_gets._io.pandapower.names import pandapower_names

__all__ = ["apply_to_pandapower", "from_pandapower", "pandapower_names"]
