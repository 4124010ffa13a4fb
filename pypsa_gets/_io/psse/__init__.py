"""What PSS/E keeps beside the grid: contingencies, monitored elements and subsystems."""

from pypsa_gets._io.psse.contingencies import read_psse_contingencies
from pypsa_gets._io.psse.monitored import Monitored, read_psse_monitored

__all__ = ["Monitored", "read_psse_contingencies", "read_psse_monitored"]
