"""The columns of MATPOWER's tables, and where a network keeps those that PyPSA has no use for."""

COLUMNS = {
    name: tuple(columns.split())
    for name, columns in {
        "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
        "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max "
        "ramp_agc ramp_10 ramp_30 ramp_q apf",
        "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
        "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT "
        "loss0 loss1",
    }.items()
}

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2
NO_ANGLE_LIMIT = 360.0

# Each is kept in the float column `kept(name)` of the matching component.
KEPT = {
    "bus": ("type", "area", "zone", "Va"),
    "gen": ("Pg", "mBase"),
    "branch": ("rateB", "rateC"),
    "dcline": ("Pf",),
}


def kept(column: str) -> str:
    """The network's name for one of a case's columns."""
    return f"matpower_{column.lower()}"


def dcline_part(link: str, part: str) -> str:
    """The name of a DC line's "from" or "to" converter (a generator) or its "loss" (a load)."""
    return f"dcline {link} {part}"
