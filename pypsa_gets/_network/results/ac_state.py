"""What an AC answer adds to a reconfigured network, so that `pf()` reproduces it."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._grid.tables import schema


def apply_ac_state(n: pypsa.Network, moment: pd.Index, plain: pypsa.Network) -> None:
    """Set voltages, reactive powers, and the resistances, taps and shunts that devices changed."""

    def stored(component: str, table: str) -> pd.Series:
        return schema.table(n, component, table, moment).iloc[0]

    second = stored("Bus", schema.VOLTAGE_BUSBAR_2)
    # A bus that splits only after an outage has had one voltage so far.
    second = second.where(second > 0, stored("Bus", "v_mag_pu"))[stored("Bus", schema.SPLIT) > 0.5]
    plain.buses["v_mag_pu_set"] = np.r_[stored("Bus", "v_mag_pu"), second]
    plain.generators["q_set"] = stored("Generator", "q")

    # The AC model varies the series impedance of a transformer's π equivalent.
    transformers = plain.transformers
    changed = (stored("Transformer", schema.SUSCEPTANCE) != 1) | (
        stored("Transformer", schema.AC_CHANGE + "r") != 0
    )
    for attribute, exponent in (("r", 1), ("x", 1), ("g", -1), ("b", -1)):
        as_pi = transformers[f"{attribute}_pu"] * transformers.s_nom**exponent
        transformers.loc[changed, attribute] = as_pi[changed]
    transformers.loc[changed, "model"] = "pi"

    for component, attribute in schema.AC_CHANGEABLE:
        static = plain.components[component].static
        change = stored(component, schema.AC_CHANGE + attribute)
        static[attribute] *= 1 + change
        if component in schema.BRANCH_COMPONENTS:
            static.loc[change != 0, "type"] = ""  # a standard type would overwrite it
