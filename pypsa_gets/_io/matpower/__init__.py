"""MATPOWER cases: `.m` files, `.mat` files and ppc dicts."""

from pypsa_gets._io.matpower.contingencies import read_matpower_contingencies
from pypsa_gets._io.matpower.read import read_matpower
from pypsa_gets._io.matpower.writing.write import write_matpower

__all__ = ["read_matpower", "read_matpower_contingencies", "write_matpower"]
