"""The optimisation problem, stated once for every solver."""
