"""The families of constraints that the package adds to PyPSA's problem."""
