"""Linear power flow: cycles, distribution factors, and an independent nodal solver."""
