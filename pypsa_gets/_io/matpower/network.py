"""Turn a checked case into a PyPSA network."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_gets._errors import UnsupportedError, listing
from pypsa_gets._grid.tables import schema
from pypsa_gets._io import costs
from pypsa_gets._io.building import add_table, islands_of
from pypsa_gets._io.matpower import columns
from pypsa_gets._io.matpower.case import Case
from pypsa_gets._io.matpower.columns import dcline_part, kept

_UNLIMITED_RATING = 1e10  # MATPOWER's OPF drops ratings from here up


def build_network(case: Case, keep_dispatch: bool) -> pypsa.Network:
    """The network of a case. Adds to the case's notes what the user should be told."""
    n = pypsa.Network()
    n.add("Carrier", "AC")
    _add_buses(n, case)
    _add_branches(n, case)
    _add_generators(n, case, keep_dispatch)
    _add_dclines(n, case, keep_dispatch)
    _choose_slacks(n, case)
    _add_costs(n, case)
    schema.update_settings(n, base_mva=case.base_mva)
    if left_out := _ac_data_left_out(case):
        schema.update_settings(n, ac_left_out=left_out)
    return n


def _add(n: pypsa.Network, component: str, table: pd.DataFrame, **attributes: Any) -> None:
    """Add a component for each row of a table."""
    add_table(n, component, pd.DataFrame(attributes, table.index))


def _kept(table: pd.DataFrame, name: str) -> dict[str, pd.Series]:
    return {kept(column): table[column] for column in columns.KEPT[name]}


def _add_buses(n: pypsa.Network, case: Case) -> None:
    bus = case.bus
    v_nom = bus.baseKV.where(bus.baseKV > 0, 1.0)
    names = {kept("name"): case.labels["bus_name"]} if "bus_name" in case.labels else {}
    _add(
        n,
        "Bus",
        bus,
        v_nom=v_nom,
        v_mag_pu_set=bus.Vm.where(bus.Vm > 0, 1.0),
        v_mag_pu_min=bus.Vmin,
        v_mag_pu_max=bus.Vmax,
        **_kept(bus, "bus"),
        **names,
    )
    load = bus[(bus.Pd != 0) | (bus.Qd != 0)]
    _add(n, "Load", load, bus=load.index, p_set=load.Pd, q_set=load.Qd, active=load.active)
    shunt = bus[(bus.Gs != 0) | (bus.Bs != 0)]
    g, b = (power / v_nom[shunt.index] ** 2 for power in (shunt.Gs, shunt.Bs))
    _add(n, "ShuntImpedance", shunt, bus=shunt.index, g=g, b=b, active=shunt.active)


def _add_branches(n: pypsa.Network, case: Case) -> None:
    branch = case.branch
    kv0, kv1 = branch.fbus.map(n.buses.v_nom), branch.tbus.map(n.buses.v_nom)
    tap = branch.ratio.where(branch.ratio != 0, 1.0)
    is_transformer = (tap != 1) | (branch.angle != 0) | (kv0 != kv1)
    limited = (branch.rateA > 0) & (branch.rateA < _UNLIMITED_RATING)
    s_nom = branch.rateA.where(limited, np.where(is_transformer, case.base_mva, np.inf))
    # PyPSA wants ohms on a line, and per unit of its own s_nom on a transformer.
    scale = s_nom.where(is_transformer, kv0**2) / case.base_mva

    unset = (branch.angmin == 0) & (branch.angmax == 0)
    low = branch.angmin.mask(unset | (branch.angmin <= -columns.NO_ANGLE_LIMIT), -np.inf)
    high = branch.angmax.mask(unset | (branch.angmax >= columns.NO_ANGLE_LIMIT), np.inf)
    # PyPSA divides `v_ang_max` by x, which turns the limit round where x is negative.
    native = (low == -high) & (branch.x > 0)
    shared = {
        "bus0": branch.fbus,
        "bus1": branch.tbus,
        "r": branch.r * scale,
        "x": branch.x * scale,
        "b": branch.b / scale,
        "s_nom": s_nom,
        "v_ang_max": high.where(native, np.inf),
        "active": branch.active,
        schema.ANGLE_MIN: low.mask(native, -np.inf),
        schema.ANGLE_MAX: high.mask(native, np.inf),
        **_kept(branch, "branch"),
    }
    table = pd.DataFrame(shared)
    add_table(n, "Line", table[~is_transformer].assign(carrier="AC"))
    table = table.assign(model="pi", tap_ratio=tap, phase_shift=branch.angle)
    table["s_max_pu"] = np.where(limited, 1.0, np.inf)
    add_table(n, "Transformer", table[is_transformer])


def _add_generators(n: pypsa.Network, case: Case, keep_dispatch: bool) -> None:
    gen = case.gen
    regulates = gen.active & (gen.bus.map(case.bus["type"]) != columns.PQ)
    fuels = case.labels.get("genfuel", [""] * len(gen))
    if carriers := sorted(set(fuels) - {"", "AC", "DC"}):
        n.add("Carrier", carriers)
    _add(
        n,
        "Generator",
        gen,
        bus=gen.bus,
        control=np.where(regulates, "PV", "PQ"),
        carrier=fuels,
        active=gen.active,
        p_set=gen.Pg.where(gen.active, 0.0) if keep_dispatch else np.nan,
        q_set=gen.Qg.where(gen.active, 0.0),
        **costs.power_range(gen.Pmin, gen.Pmax),
        **{schema.Q_MIN: gen.Qmin, schema.Q_MAX: gen.Qmax},
        **_kept(gen, "gen"),
    )
    _set_voltages(n, gen.bus[regulates], gen.Vg[regulates])


def _set_voltages(n: pypsa.Network, buses: pd.Series, voltages: pd.Series) -> None:
    last = voltages[voltages > 0].groupby(buses).last()
    n.buses.loc[last.index, "v_mag_pu_set"] = last


def _add_dclines(n: pypsa.Network, case: Case, keep_dispatch: bool) -> None:
    """MATPOWER's DC line delivers Pt = (1 − loss1)·Pf − loss0, and a negative limit is on Pt."""
    line = case.dcline
    if line.empty:
        return
    efficiency = 1 - line.loss1
    low, high = (p.where(p >= 0, (p + line.loss0) / efficiency) for p in (line.Pmin, line.Pmax))
    n.add("Carrier", "DC")
    _add(
        n,
        "Link",
        line,
        bus0=line.fbus,
        bus1=line.tbus,
        carrier="DC",
        efficiency=efficiency,
        active=line.active,
        p_set=line.Pf.where(line.active, 0.0) if keep_dispatch else np.nan,
        **costs.power_range(low, high),
        **_kept(line, "dcline"),
    )
    lossy = line[line.loss0 != 0].rename(index=lambda name: dcline_part(name, "loss"))
    _add(n, "Load", lossy, bus=lossy.tbus, p_set=lossy.loss0, active=lossy.active)
    for part, end in (("from", "f"), ("to", "t")):
        q_min, q_max = f"Qmin{end.upper()}", f"Qmax{end.upper()}"
        converter = line[(line[q_min] != 0) | (line[q_max] != 0)]
        converter = converter.set_axis([dcline_part(name, part) for name in converter.index])
        _add(
            n,
            "Generator",
            converter,
            bus=converter[f"{end}bus"],
            control=np.where(converter.active, "PV", "PQ"),
            carrier="DC",
            active=converter.active,
            p_set=0.0 if keep_dispatch else np.nan,
            q_set=converter[f"Q{end}"].where(converter.active, 0.0),
            **{schema.Q_MIN: converter[q_min], schema.Q_MAX: converter[q_max]},
        )
        working = converter[converter.active]
        _set_voltages(n, working[f"{end}bus"], working[f"V{end}"])


def _choose_slacks(n: pypsa.Network, case: Case) -> None:
    """In each island: the first generator at the reference bus, or else at the first PV bus."""
    bus = case.bus
    closed = case.branch[case.branch.active]
    island = islands_of(bus.index, closed.fbus, closed.tbus)
    working = n.generators.bus[n.generators.active]
    at = bus.index.get_indexer(working)
    order = np.lexsort((at, -bus["type"].to_numpy()[at]))
    slacks = working.index[order[np.unique(island[at[order]], return_index=True)[1]]]
    n.generators.loc[slacks, "control"] = "Slack"

    references = pd.Series(island, bus.index)[bus["type"] == columns.REFERENCE]
    if (several := references.duplicated(keep=False)).any():
        case.notes.append(
            f"the reference buses {listing(references.index[several])} share an island. MATPOWER "
            "holds the angle of each; here only the first is a reference."
        )


def _add_costs(n: pypsa.Network, case: Case) -> None:
    names = case.gen.index
    rows = case.gencost[: len(names)]
    if len(rows):
        n.generators.loc[names, ["start_up_cost", "shut_down_cost"]] = rows[:, 1:3]
        polynomial = rows[:, 0] == columns.POLYNOMIAL
        costs.set_polynomial_costs(n, names[polynomial], _coefficients(rows[polynomial]))
        curves = zip(names[~polynomial], rows[~polynomial], strict=True)
        costs.set_piecewise_costs(n, {name: _points(row) for name, row in curves})
    else:
        schema.update_settings(n, has_costs=False)
    for name, row in zip(case.dcline.index, case.dclinecost, strict=False):
        _set_dcline_cost(n, name, row)


def _coefficients(rows: Any) -> Any:
    """Each row's polynomial with the constant first, and at least up to its square."""
    size = rows[:, 3:4].astype(int)
    power = np.arange(max(3, size.max(initial=0)))
    position = np.maximum(3 + size - power, 0)
    return np.where(power < size, np.take_along_axis(rows, position, axis=1), 0.0)


def _points(row: Any) -> Any:
    return row[4 : 4 + 2 * int(row[3])].reshape(-1, 2)


def _set_dcline_cost(n: pypsa.Network, name: str, row: Any) -> None:
    link = n.links.loc[name]
    if row[0] == columns.POLYNOMIAL:
        constant, linear, square, *unsupported = _coefficients(row[None, :])[0]
    else:
        limits = link.p_min_pu * link.p_nom, link.p_max_pu * link.p_nom
        _, slopes, constant = costs.convex_pieces(_points(row), *limits, f"DC line '{name}'")
        linear, square, unsupported = slopes[0], 0.0, [len(slopes) > 1]
    if any(unsupported):
        raise UnsupportedError(
            f"The cost of DC line '{name}' in `dclinecost` is neither linear nor quadratic."
        )
    n.links.loc[name, ["marginal_cost", "marginal_cost_quadratic"]] = linear, square
    if constant:
        # Only generators carry constant costs, so the line's converter does.
        converter = dcline_part(name, "from")
        if converter not in n.generators.index:
            no_reactive_power = {schema.Q_MIN: 0.0, schema.Q_MAX: 0.0}
            n.add("Generator", converter, bus=link.bus0, active=link.active, **no_reactive_power)
        schema.set_column(n, "Generator", schema.CONSTANT_COST, pd.Series({converter: constant}))


def _ac_data_left_out(case: Case) -> list[str]:
    """What MATPOWER's AC OPF would use, and the network does not hold."""
    gen = case.gen[case.gen.active]
    is_load = (gen.Pmin < 0) & (gen.Pmax == 0)
    present = {
        "reactive power costs": case.gencost[len(case.gen) :, 4:].any(),
        "capability curves": (gen.Pc1 != gen.Pc2).any(),
        "the fixed power factor of dispatchable loads": (is_load & (gen.Qmin != gen.Qmax)).any(),
    }
    return [what for what, is_there in present.items() if is_there]
