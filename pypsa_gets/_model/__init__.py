"""The optimisation model: a file for each technology, written once for every solver."""
