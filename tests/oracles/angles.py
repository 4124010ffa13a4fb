"""The DC OPF of one snapshot with linear costs, in angle form. It is quick enough for 118 buses."""

import math

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog


class AngleLP:
    """Of a network of generators, loads, lines and transformers that shift no phase."""

    def __init__(self, n):
        n.calculate_dependent_values()
        branches = pd.concat([n.lines, n.transformers]).query("active")
        units, buses = n.generators.query("active"), n.buses.index
        assert not units.marginal_cost_quadratic.any()
        assert not n.transformers.phase_shift.any()

        def at(names):
            return sparse.eye_array(len(buses), format="csc")[:, buses.get_indexer(names)]

        def first(limit):
            return n.get_switchable_as_dense("Generator", limit).iloc[0][units.index] * units.p_nom

        ends, one = at(branches.bus0) - at(branches.bus1), sparse.eye_array(len(branches))
        reactance = sparse.diags_array(branches.x_pu_eff.to_numpy(float))
        # The columns are outputs, flows, the angles that devices or breakers add, and bus angles.
        self._matrix = sparse.block_array(
            [[at(units.bus), -ends, None, None], [None, reactance, one, -ends.T]]
        )
        loads = n.get_switchable_as_dense("Load", "p_set").iloc[0][n.loads.index].to_numpy()
        self._demand = np.append(at(n.loads.bus) @ loads, np.zeros(len(branches)))
        self._cost = np.append(units.marginal_cost, np.zeros(2 * len(branches) + len(buses)))
        self._outputs = np.column_stack([first("p_min_pu"), first("p_max_pu")])
        self._angles = np.append(0.0, np.full(len(buses) - 1, np.inf))
        self.ratings = (branches.s_nom * branches.s_max_pu).to_numpy(float)

    def cost(self, radians=0.0, opened=None):
        """Each branch may add `radians` to its angle, either way. `opened` is a branch's place."""
        ratings, added = self.ratings.copy(), np.full(len(self.ratings), radians)
        if opened is not None:
            ratings[opened], added[opened] = 0.0, np.inf
        most = np.concatenate([ratings, added, self._angles])
        bounds = np.vstack([self._outputs, np.column_stack([-most, most])])
        found = linprog(self._cost, A_eq=self._matrix, b_eq=self._demand, bounds=bounds)
        return found.fun if found.success else math.inf

    def transport_cost(self):
        """With no voltage law, which no topology can beat."""
        return self.cost(np.inf)
