"""Turn a network's tables at one snapshot into MATPOWER's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gets._errors import listing
from pypsa_gets._grid.tables import schema
from pypsa_gets._io.building import islands_of
from pypsa_gets._io.matpower import columns
from pypsa_gets._io.matpower.columns import COLUMNS, dcline_part, kept
from pypsa_gets._io.matpower.writing.snapshot import STORAGE, Tables, refuse

_NUMBER = r"[1-9][0-9]{0,8}"
_CONVERTER_ENDS = (("from", "bus0", "f"), ("to", "bus1", "t"))

_STAND_IN_REACTANCE = 1e6  # per unit; MATPOWER inverts even that of a branch out of service


@dataclass(frozen=True)
class Export:
    """The tables of a case, indexed by element name. A cost row is a list of numbers."""

    tables: Tables
    costs: dict[str, list[list[float]]]
    bus_names: pd.Series
    fuels: pd.Series
    notes: list[str]
    branches: list[tuple[str, str]]  # by row: component and name


def export(components: Tables, base_mva: float, has_costs: bool) -> Export:
    """The case that has the same power flow and the same DC OPF as the tables."""
    components, notes = dict(components), list[str]()
    dcline, dclinecost = _dclines(components)
    gen, gencost = _generators(components, base_mva)
    branch = _branches(components, base_mva, notes)
    bus = _buses(components, gen, branch, dcline)
    tables = {"bus": bus, "gen": gen, "branch": branch, "dcline": dcline}
    for table in tables.values():
        for end in table.columns.intersection(["bus", "fbus", "tbus"]):
            table[end] = table[end].map(bus.bus_i)
    for name, table in tables.items():
        tables[name] = table.reindex(columns=COLUMNS[name], fill_value=0.0).astype(float)
        for column, missing in tables[name].isna().items():
            refuse(f"The {name}", missing, f"its {column} is not a number.")

    priced = any(any(row[4:]) for row, sheds in zip(gencost, gen.sheds, strict=True) if not sheds)
    costs = {
        "gencost": gencost if has_costs or priced else [],
        "dclinecost": dclinecost if any(any(row[4:]) for row in dclinecost) else [],
    }
    names = _bus_names(components["Bus"], bus.bus_i)
    labels = list(zip(branch.component, branch.index, strict=True))
    return Export(tables, costs, names, gen.carrier, notes, labels)


def _optional(table: pd.DataFrame, column: str, default: Any) -> pd.Series:
    return table.reindex(columns=[column])[column].astype(float).fillna(default)


def _row_numbers(names: pd.Index) -> pd.Series:
    """The number in each name that is one, and NaN elsewhere."""
    text = pd.Series(names, names, dtype=str)
    return text.where(text.str.fullmatch(_NUMBER)).astype(float)


def _in_row_order(table: pd.DataFrame) -> pd.DataFrame:
    """Elements that are named by a row get it back. All others follow."""
    return table.iloc[np.argsort(_row_numbers(table.index).to_numpy(), kind="stable")]


def _limits(units: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The range in MW. A committable unit without output is off, and gets none."""
    is_off = units.committable & (units.dispatch.abs() < 1e-9)
    low, high = (
        (share * units.p_nom).mask(is_off | (share == 0) | (units.p_nom == 0), 0.0)
        for share in (units.p_min_pu, units.p_max_pu)
    )
    return low, high


def _dclines(components: Tables) -> tuple[pd.DataFrame, list[list[float]]]:
    """Takes each line's converters and fixed loss out of the generators and loads."""
    link = _in_row_order(components["Link"])
    refuse("Link", ~(link.efficiency > 0), "a DC line needs an efficiency above 0.")

    def take(component: str, part: str, port: str) -> pd.DataFrame:
        names = pd.Index([dcline_part(name, part) for name in link.index], dtype=object)
        parts = components[component].reindex(names).set_axis(link.index)
        belongs = (parts.bus == link[port]) & (parts.active == link.active)
        components[component] = components[component].drop(names[belongs.to_numpy(bool)])
        return parts[belongs].reindex(link.index)

    loss0 = _optional(take("Load", "loss", "bus1"), "p_set", 0.0)
    flow = link.dispatch.fillna(_optional(link, kept("Pf"), 0.0))
    low, high = (p.where(p >= 0, p * link.efficiency - loss0) for p in _limits(link))
    table = pd.DataFrame({"fbus": link.bus0, "tbus": link.bus1, "status": link.active})
    table = table.assign(Pf=flow, Pt=flow * link.efficiency - loss0, Pmin=low, Pmax=high)
    table = table.assign(loss0=loss0, loss1=1 - link.efficiency)
    constant = pd.Series(0.0, link.index)
    for part, port, end in _CONVERTER_ENDS:
        converter = take("Generator", part, port)
        constant += _optional(converter, schema.CONSTANT_COST, 0.0)
        table[f"V{end}"] = link[port].map(components["Bus"].v_mag_pu_set)
        table[f"Q{end}"] = _optional(converter, "q_set", 0.0)
        table[f"Qmin{end.upper()}"] = _optional(converter, schema.Q_MIN, 0.0)
        table[f"Qmax{end.upper()}"] = _optional(converter, schema.Q_MAX, 0.0)
    terms = zip(link.marginal_cost_quadratic, link.marginal_cost, constant, strict=True)
    return table, [[columns.POLYNOMIAL, 0, 0, 3, *row] for row in terms]


def _generators(components: Tables, base_mva: float) -> tuple[pd.DataFrame, list[list[float]]]:
    units = _in_row_order(components["Generator"])
    low, high = (limit * units.sign for limit in _limits(units))
    sheds = _optional(units, schema.SHEDDING, 0.0) > 0
    is_piece = _optional(units, schema.SEGMENT, 0.0) > 0
    gen = pd.DataFrame(
        {
            "bus": units.bus,
            "Pg": units.dispatch.fillna(_optional(units, kept("Pg"), 0.0)) * units.sign,
            "Qg": units.q_set.fillna(0.0) * units.sign,
            "Qmax": _optional(units, schema.Q_MAX, np.inf).mask(sheds, 0.0),
            "Qmin": _optional(units, schema.Q_MIN, -np.inf).mask(sheds, 0.0),
            "mBase": _optional(units, kept("mBase"), base_mva),
            "status": units.active,
            "Pmax": np.maximum(low, high),
            "Pmin": np.minimum(low, high),
            "control": units.control,
            "carrier": units.carrier,
            "sheds": sheds,
            "start_up": units.start_up_cost,
            "shut_down": units.shut_down_cost,
            "c2": units.marginal_cost_quadratic / units.sign**2,
            "c1": units.marginal_cost / units.sign,
            "c0": _optional(units, schema.CONSTANT_COST, 0.0),
        }
    )
    gen, curves = _join_pieces(gen, is_piece)
    for component in STORAGE:
        if len(storage := components[component]):
            power = storage.dispatch.fillna(0.0) * storage.sign
            reactive = storage.q_set.fillna(0.0) * storage.sign
            fixed = storage[["bus", "carrier"]].assign(
                Pg=power, Pmin=power, Pmax=power, Qg=reactive, Qmin=reactive, Qmax=reactive
            )
            fixed = fixed.assign(status=storage.active, control="PQ", sheds=False, mBase=base_mva)
            fixed.index = f"{component} " + fixed.index
            fixed = fixed.reindex(columns=gen.columns, fill_value=0.0)
            gen = pd.concat([gen, fixed]) if len(gen) else fixed
    gen["Vg"] = gen.bus.map(components["Bus"].v_mag_pu_set)
    terms = gen[["c2", "c1", "c0"]]
    refuse("Generator", ~np.isfinite(terms).all(axis=1), "its cost is not a finite number.")
    return gen, [
        [columns.PIECEWISE, unit.start_up, unit.shut_down, len(curve) // 2, *curve]
        if (curve := curves.get(unit.Index))
        else [columns.POLYNOMIAL, unit.start_up, unit.shut_down, 3, unit.c2, unit.c1, unit.c0]
        for unit in gen.itertuples()
    ]


def _join_pieces(
    gen: pd.DataFrame, is_piece: pd.Series
) -> tuple[pd.DataFrame, dict[str, list[float]]]:
    """Make one generator of each one's segments, where they still form a convex curve."""
    members: dict[str, list[str]] = {}
    for name in gen.index[is_piece.to_numpy(bool)]:
        owner = name.rpartition(schema.SEGMENT_INFIX)[0]
        if owner in gen.index:
            members.setdefault(owner, [owner]).append(name)
    curves, joined = {}, []
    for owner, names in members.items():
        pieces = gen.loc[names]
        first, rest = pieces.iloc[0], pieces.iloc[1:]
        alike = (rest.bus == first.bus) & (rest.status == first.status) & (rest.Pmin == 0)
        edges = np.r_[first.Pmin, pieces.Pmax.cumsum()].round(10)  # a load must end at exactly 0
        if not alike.all() or pieces.c2.any() or not pieces.c1.is_monotonic_increasing:
            continue
        if not (np.isfinite(edges[1:-1]).all() and (np.diff(edges) > 0).all()):
            continue
        # The outer pieces extend beyond their points, so an unlimited one may end anywhere.
        points = np.nan_to_num(edges, neginf=edges[1] - 1, posinf=edges[-2] + 1)
        start = pieces.c0.sum() + first.c1 * points[0]
        cost = start + np.r_[0, np.cumsum(np.diff(points) * pieces.c1.to_numpy())]
        curves[owner] = np.column_stack([points, cost]).ravel().tolist()
        gen.loc[owner, ["Pmax", "Pg", "Qg"]] = edges[-1], pieces.Pg.sum(), pieces.Qg.sum()
        joined += names[1:]
    return gen.drop(joined), curves


def _branches(components: Tables, base_mva: float, notes: list[str]) -> pd.DataFrame:
    parts = []
    for component in schema.BRANCH_COMPONENTS:
        static = components[component]
        tap = _optional(static, "tap_ratio", 1.0)
        # MATPOWER's tap is at the first end. One at the second moves there with the impedance.
        far = tap.where(_optional(static, "tap_side", 0) == 1, 1.0)
        scale = base_mva * far**2
        rating = static.s_nom * static.s_max_pu
        refuse(
            component,
            static.active & ~(rating > 0),
            "its rating is 0, which MATPOWER reads as unlimited. Give it one, or s_nom=inf.",
        )
        symmetric = _optional(static, "v_ang_max", np.inf)
        low = np.maximum(_optional(static, schema.ANGLE_MIN, -np.inf), -symmetric)
        high = np.minimum(_optional(static, schema.ANGLE_MAX, np.inf), symmetric)
        refuse(component, (low == 0) & (high == 0), "MATPOWER reads angle limits of 0 as none.")
        if (lossy := static.g_pu.fillna(0.0) != 0).any():
            notes.append(
                f"MATPOWER's branches have no shunt conductance, so `g` of {component.lower()} "
                f"{listing(static.index[lossy])} is left out. Only AC losses depend on it."
            )
        part = pd.DataFrame({"fbus": static.bus0, "tbus": static.bus1, "status": static.active})
        part = part.assign(
            component=component,
            r=static.r_pu * scale,
            x=static.x_pu_eff / tap * scale,
            b=static.b_pu / scale,
            rateA=rating.where(np.isfinite(rating), 0.0),
            rateB=_optional(static, kept("rateB"), 0.0),
            rateC=_optional(static, kept("rateC"), 0.0),
            ratio=tap / far**2 if component == "Transformer" else 0.0,
            angle=_optional(static, "phase_shift", 0.0),
            angmin=low.clip(lower=-columns.NO_ANGLE_LIMIT),
            angmax=high.clip(upper=columns.NO_ANGLE_LIMIT),
        )
        finite = np.isfinite(part[["r", "x", "b"]].astype(float)).all(axis=1)
        refuse(component, ~finite & static.active, "its per-unit impedance is not a finite number.")
        if not finite.all():
            part.loc[~finite, ["r", "x", "b"]] = 0.0, _STAND_IN_REACTANCE, 0.0
            notes.append(
                f"{component} {listing(static.index[~finite])} has no finite impedance. It is "
                f"written out of service, with x = {_STAND_IN_REACTANCE:g}."
            )
        parts.append(part)
    return _in_row_order(pd.concat([part for part in parts if len(part)] or parts))


def _buses(
    components: Tables, gen: pd.DataFrame, branch: pd.DataFrame, dcline: pd.DataFrame
) -> pd.DataFrame:
    static = components["Bus"]
    number = _row_numbers(static.index)
    number = number.fillna(number.fillna(0).max() + number.isna().cumsum())
    kind = _bus_types(components, gen, branch, dcline)

    def total(component: str, column: str) -> pd.Series:
        units = components[component]
        # An isolated bus keeps its demand on record, as it does in a case.
        counts = units.active | (units.bus.map(kind) == columns.ISOLATED)
        refuse(component, counts & units[column].isna(), f"its `{column}` is not a number.")
        drawn = (-units.sign * units[column])[counts]
        return drawn.groupby(units.bus[counts]).sum().reindex(static.index, fill_value=0.0)

    return pd.DataFrame(
        {
            "bus_i": number,
            "type": kind,
            "Pd": total("Load", "p_set"),
            "Qd": total("Load", "q_set"),
            "Gs": total("ShuntImpedance", "g") * static.v_nom**2,
            "Bs": total("ShuntImpedance", "b") * static.v_nom**2,
            "area": _optional(static, kept("area"), 1.0),
            "Vm": static.v_mag_pu_set,
            "Va": _optional(static, kept("Va"), 0.0),
            "baseKV": static.v_nom,
            "zone": _optional(static, kept("zone"), 1.0),
            "Vmax": static.v_mag_pu_max,
            "Vmin": static.v_mag_pu_min,
        }
    )


def _bus_types(
    components: Tables, gen: pd.DataFrame, branch: pd.DataFrame, dcline: pd.DataFrame
) -> pd.Series:
    """One reference in each island, at its slack. A bus with nothing in service is isolated."""
    buses = components["Bus"].index
    working = gen[gen.status.to_numpy(bool)]
    closed, flowing = (table[table.status.to_numpy(bool)] for table in (branch, dcline))
    in_use = [working.bus, closed.fbus, closed.tbus, flowing.fbus, flowing.tbus]
    in_use += [components[name].bus[components[name].active] for name in ("Load", "ShuntImpedance")]
    is_used = buses.isin(np.concatenate(in_use))
    kind = np.where(is_used, columns.PQ, columns.ISOLATED)
    kind[buses.isin(working.bus[working.control != "PQ"])] = columns.PV

    candidates = (
        working.bus[working.control == "Slack"],
        working.bus[~working.sheds],
        buses[is_used],
    )
    order = buses.get_indexer(np.concatenate(candidates))
    island = islands_of(buses, closed.fbus, closed.tbus)
    kind[order[np.unique(island[order], return_index=True)[1]]] = columns.REFERENCE
    return pd.Series(kind, buses)


def _bus_names(static: pd.DataFrame, numbers: pd.Series) -> pd.Series:
    """A name for every bus, or none at all where the numbers say everything."""
    own = pd.Series(static.index, static.index, dtype=object)
    is_number = own == numbers.astype(int).astype(str)
    labels = static.reindex(columns=[kept("name")]).iloc[:, 0].astype(object)
    names = labels.where(is_number & labels.notna() & (labels != ""), own)
    return names.iloc[:0] if (is_number & (names == own)).all() else names
