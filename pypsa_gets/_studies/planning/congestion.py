"""Congest a test case, so that there is something to relieve."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pypsa

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._grid.tables import network, schema
from pypsa_gets._grid.tables.kinds import checked
from pypsa_gets._model.technologies import SERIES_DEVICES
from pypsa_gets._model.technologies.combined import remove_technologies
from pypsa_gets._network.calls.optimize import optimize
from pypsa_gets._network.declarations.operation import set_switching_limits


@checked
def congest(
    n: pypsa.Network, share: float = 0.8, floor: float = 1.0, snapshots: Any = None
) -> None:
    """Set minimum outputs to 0, and each rating to a share of the branch's nominal flow.

    This is the recipe of Park, Park and Gupta. The nominal flows are those of the optimal power
    flow with the minimum outputs at 0 and no technology in use. Most grids can then no longer
    serve their demand, so follow it with `add_load_shedding`.

    A line's rating goes into `s_nom`. A transformer's goes into `s_max_pu`, because its `s_nom` is
    the base of its reactance. Inactive branches keep theirs.

    Parameters
    ----------
    share
        Of the branch's largest flow in the snapshots.
    floor
        The lowest rating, in MW. A rating of 0 would tie the angles at both ends together.
    snapshots
        Those whose flows count. By default, all.
    """
    network.refuse_scenarios(n)
    if not (isinstance(share, Real) and 0 < float(share) < math.inf):
        raise InputError(f"`share` must be a finite number above 0, not {share!r}.")
    if not (isinstance(floor, Real) and 0 <= float(floor) < math.inf):
        raise InputError(f"`floor` must be a finite number of MW, 0 or more, not {floor!r}.")
    _refuse_changing_ratings(n)
    snapshots = network.snapshot_index(n, snapshots)

    nominal = network.copy_without_model(n)
    _lift_minimum_outputs(nominal)
    remove_technologies(nominal, SERIES_DEVICES)
    set_switching_limits(nominal, max_actions=0, max_angle=360)
    optimize(nominal, snapshots, progress=False)

    _lift_minimum_outputs(n)
    for component in schema.BRANCH_COMPONENTS:
        static = n.components[component].static
        names = static.index[network.in_service(n, component)]
        flows = schema.table(nominal, component, "p0", snapshots, names)
        rating = np.maximum(share * flows.abs().max(), floor)
        if component == "Line":
            static.loc[names, "s_nom"] = rating
        static.loc[names, "s_max_pu"] = (
            1.0 if component == "Line" else rating / nominal.transformers.s_nom[names]
        )


def _lift_minimum_outputs(n: pypsa.Network) -> None:
    n.generators["p_min_pu"] = n.generators.p_min_pu.clip(upper=0.0)
    n.generators_t.p_min_pu = n.generators_t.p_min_pu.clip(upper=0.0)


def _refuse_changing_ratings(n: pypsa.Network) -> None:
    for component in schema.BRANCH_COMPONENTS:
        c = n.components[component]
        if len(varying := c.dynamic["s_max_pu"].columns):
            raise UnsupportedError(
                f"The rating of {component.lower()} {listing(varying)} varies in time, and "
                "`congest` sets one for all snapshots. Call it before `add_dlr`."
            )
        is_extendable = c.static.s_nom_extendable & network.in_service(n, component)
        if len(extendable := c.static.index[is_extendable]):
            raise UnsupportedError(
                f"{component} {listing(extendable)} is extendable, so it has no rating to lower."
            )
