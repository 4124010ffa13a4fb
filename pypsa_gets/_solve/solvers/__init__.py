"""HiGHS, Gurobi, SCIP and the other solvers, behind one call."""
