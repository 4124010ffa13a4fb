"""What is solved: the optimisation problem, stated once for every solver."""
