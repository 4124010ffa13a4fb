import numpy as np
import pandas as pd
import pytest
from grids import random_grid

import pypsa_gets as gets


def test_ratings_are_a_share_of_pypsas_own_flows():
    n = random_grid(1, snapshots=2, shifter=True)
    n.transformers["phase_shift"] = 0.0
    plain = n.copy()
    plain.optimize(solver_name="highs", include_objective_constant=True)
    flows = pd.concat([plain.lines_t.p0, plain.transformers_t.p0], axis=1).abs().max()
    floor = 0.5 * flows.median()

    n.generators.loc["ag1", "p_min_pu"] = 0.9
    gets.add_vid(n, susceptance_range=0.5)
    gets.add_line_switching(n)
    gets.congest(n, share=0.5, floor=floor)

    ratings = pd.concat([table.s_nom * table.s_max_pu for table in (n.lines, n.transformers)])
    np.testing.assert_allclose(ratings, np.maximum(0.5 * flows[ratings.index], floor), rtol=1e-6)
    assert (n.generators.p_min_pu == 0).all()
    n.calculate_dependent_values()
    assert n.transformers.x_pu_eff.equals(plain.transformers.x_pu_eff)
    assert (n.lines.gets_susceptance_max == 1.5).all()
    assert n.lines_t.p0.empty


def test_an_infeasible_grid_stays_as_it_was():
    n = random_grid(1, shedding=False)
    n.generators[["p_nom", "p_min_pu"]] = [1.0, 0.5]
    lines, generators = n.lines.copy(), n.generators.copy()
    with pytest.raises(gets.InfeasibleError):
        gets.congest(n)
    assert n.lines.equals(lines)
    assert n.generators.equals(generators)


def test_refusals():
    n = random_grid(1)
    with pytest.raises(gets.InputError, match="`share`"):
        gets.congest(n, share=0)
    with pytest.raises(gets.InputError, match="`floor`"):
        gets.congest(n, floor=-1)
    n.lines.loc["al2", "s_nom_extendable"] = True
    with pytest.raises(gets.UnsupportedError, match="'al2' is extendable"):
        gets.congest(n)
    gets.add_dlr_factors(n, pd.DataFrame({"al0": 1.2}, n.snapshots))
    with pytest.raises(gets.UnsupportedError, match="'al0' varies in time"):
        gets.congest(n)
