"""Brute force over topologies and VID signs, in angle form. It shares no code with the package.

Plain PyPSA models the components, each on buses of its own with a free "breaker" generator at
every port. The oracle wires those ports into busbars, adds angles, and tries every wiring.
"""

import math
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import combinations, pairwise, product

import highspy
import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

BRANCHES = ("Line", "Transformer")
UNITS = ("Generator", "Load", "StorageUnit", "Store", "ShuntImpedance", "Link", "Process")


@dataclass
class Freedoms:
    """What the grid may do. A branch is (component, name), and a port (component, name, column).

    A topology is a dict: True by open branch, and by split bus the frozenset of its two groups.
    """

    switchable: list = field(default_factory=list)
    splittable: list = field(default_factory=list)
    vids: dict = field(default_factory=dict)  # (low, high) by branch
    limits: dict = field(default_factory=dict)
    start: dict | None = None
    ssscs: dict = field(default_factory=dict)  # the largest voltage by branch


def changed(before, after):
    return {site for site in {*before, *after} if before.get(site) != after.get(site)}


def ports_of(n):
    """The bus of each port."""
    return {
        (component, name, column): bus
        for component in (*BRANCHES, *UNITS)
        for column in n.components[component].static.filter(regex=r"^bus\d*$")
        for name, bus in n.components[component].static[column].items()
        if bus and n.components[component].static.active[name]
    }


def is_shedding(port):
    return port[0] == "Generator" and port[1].endswith(" shedding")


class Oracle:
    def __init__(self, n, freedoms, snapshots=None, extra_functionality=None, **model_arguments):
        self.freedoms = freedoms
        self.snapshots = n.snapshots if snapshots is None else snapshots
        self.buses, self.ports = list(n.buses.index), ports_of(n)
        self.is_dc = (n.buses.carrier == "DC").to_dict()
        model, n._model = n._model, None
        self.apart = n.copy()
        self.apart.snapshots.name = self.snapshots.name = "snapshot"  # PyPSA 1.2's copy loses it
        n._model = model
        self._read_branches()
        self._take_apart()
        model = self.apart.optimize.create_model(
            self.snapshots,
            consistency_check=False,
            include_objective_constant=True,
            **model_arguments,
        )
        if extra_functionality:
            extra_functionality(self.apart, self.snapshots)
        self._load(model)

    @property
    def limits(self):
        return self.freedoms.limits

    def _read_branches(self):
        n = self.apart
        n.calculate_dependent_values()
        self.radians_per_mw, self.shift, self.angle_limit, self.active = {}, {}, {}, {}
        for component in BRANCHES:
            static = n.components[component].static
            for name, row in static[static.active].iterrows():
                branch, is_dc = (component, name), self.is_dc[row.bus0]
                self.radians_per_mw[branch] = row.r_pu_eff if is_dc else row.x_pu_eff
                self.angle_limit[branch] = math.inf if is_dc else math.radians(row.v_ang_max)
                self.active[branch] = [
                    not isinstance(when, tuple)
                    or row.build_year <= when[0] < row.build_year + row.lifetime
                    for when in self.snapshots
                ]
                degrees = pd.Series(row.get("phase_shift", 0.0), self.snapshots)
                if name in n.components[component].dynamic.get("phase_shift", ()):
                    degrees = n.transformers_t.phase_shift.loc[self.snapshots, name]
                self.shift[branch] = np.radians(degrees.to_numpy())
            static["v_ang_max"] = np.inf

    def _take_apart(self):
        n, nodes = self.apart, [" ".join(port) for port in self.ports]
        old = n.buses.loc[list(self.ports.values())]
        n.add("Bus", nodes, v_nom=old.v_nom.to_numpy(), carrier=old.carrier.to_numpy())
        for (component, name, column), node in zip(self.ports, nodes, strict=True):
            n.components[component].static.loc[name, column] = node
        n.add("Generator", nodes, bus=nodes, p_nom=1e5, p_min_pu=-1.0)
        for name, shunt in n.shunt_impedances.query("active").iterrows():
            n.add("Load", f"shunt {name}", bus=shunt.bus, p_set=shunt.g_pu)

    def _load(self, model):
        raw = model.matrices
        column_of = {label: column for column, label in enumerate(raw.vlabels)}

        def columns(variable, name):
            if variable not in model.variables or name not in model[variable].indexes["name"]:
                return [None] * len(self.snapshots)
            return [column_of.get(k) for k in model[variable].labels.sel(name=name).to_numpy()]

        self.breaker = {port: columns("Generator-p", " ".join(port)) for port in self.ports}
        self.flow, self.loss, self.free_shift = (
            {(c, name): columns(f"{c}-{attribute}", name) for c, name in self.active}
            for attribute in ("s", "loss", "phase_shift")
        )
        self.first_angle = len(raw.vlabels)
        angles = 2 * len(self.buses) * len(self.snapshots)
        highs = self.highs = highspy.Highs()
        for option, value in {
            "output_flag": False,
            "mip_rel_gap": 1e-9,
            "presolve": "off",
            "mip_heuristic_run_feasibility_jump": False,
        }.items():
            highs.setOptionValue(option, value)
        highs.addVars(len(raw.lb), raw.lb, raw.ub)
        highs.addVars(angles, np.full(angles, -1e4), np.full(angles, 1e4))
        highs.changeColsCost(len(raw.c), np.arange(len(raw.c)), raw.c)
        matrix = sparse.csr_array(raw.A)
        matrix.sum_duplicates()
        lower = np.where(raw.sense == "<", -np.inf, raw.b)
        upper = np.where(raw.sense == ">", np.inf, raw.b)
        highs.addRows(
            len(lower), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        self.integers = np.flatnonzero(raw.vtypes != "C")
        self._add_squares([] if raw.Q is None else raw.Q.diagonal() / 2)
        self.bus_rows = {}
        for t, bus in product(range(len(self.snapshots)), self.buses):
            self.bus_rows[t, bus] = highs.getNumRow()
            self._add(self._balance(t, [port for port, at in self.ports.items() if at == bus]))

    def _add_squares(self, curvatures):
        """Each q·p² gets a column, which `_solve` pushes up with tangents."""
        self.squares = []
        for column in np.flatnonzero(curvatures):
            self.squares.append((self.highs.getNumCol(), column, curvatures[column]))
            self.highs.addCol(1.0, 0.0, np.inf, 0, [], [])

    def _add(self, row):
        terms, lower, upper = row
        terms = {column: weight for column, weight in terms.items() if column is not None}
        self.highs.addRow(lower, upper, len(terms), list(terms), list(terms.values()))

    @contextmanager
    def _with(self, rows):
        before = self.highs.getNumRow()
        for row in rows:
            self._add(row)
        yield
        added = np.arange(before, self.highs.getNumRow())
        self.highs.deleteRows(len(added), added)

    def _solve(self, cutoff=math.inf):
        while True:
            self.highs.run()
            if self.highs.getModelStatus() == highspy.HighsModelStatus.kUnknown:
                self.highs.clearSolver()
                self.highs.run()
            if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return math.inf
            cost = self.highs.getObjectiveValue()
            if not self.squares or cost >= cutoff:
                return cost
            x = self.highs.getSolution().col_value
            short = [(s, p, q) for s, p, q in self.squares if q * x[p] ** 2 - x[s] > 2e-6]
            if not short:
                return cost
            for square, power, q in short:
                self._add(({square: 1.0, power: -2 * q * x[power]}, -q * x[power] ** 2, np.inf))

    def _solve_whole(self):
        """With PyPSA's own integers, which `_solve` relaxes."""
        count = len(self.integers)
        self.highs.changeColsIntegrality(count, self.integers, np.ones(count, np.uint8))
        cost = self._solve()
        self.highs.changeColsIntegrality(count, self.integers, np.zeros(count, np.uint8))
        return cost

    def _balance(self, t, ports):
        return {self.breaker[port][t]: 1.0 for port in ports}, 0.0, 0.0

    def busbar(self, topology, port):
        """(bus, 0 or 1). Which group counts as 0 is arbitrary."""
        bus = self.ports[port]
        return bus, int(bus in topology and port in max(topology[bus], key=min))

    def _angle(self, t, busbar):
        return (
            self.first_angle + 2 * (t * len(self.buses) + self.buses.index(busbar[0])) + busbar[1]
        )

    def _ends(self, topology, branch):
        return [self.busbar(topology, (*branch, end)) for end in ("bus0", "bus1")]

    def _across(self, t, topology, branch, per_mw, lower, upper):
        """The row lower ≤ θ0 − θ1 − shift − per_mw·f ≤ upper, scaled to milliradians."""
        start, end = (self._angle(t, busbar) for busbar in self._ends(topology, branch))
        terms = {start: 1.0, end: -1.0} if start != end else {}
        terms |= {self.flow[branch][t]: -1e3 * per_mw}
        free = self.free_shift[branch][t]
        terms[free] = -1e3 * math.radians(1)
        shift = self.shift[branch][t] if free is None else 0.0
        return terms, 1e3 * (lower + shift), 1e3 * (upper + shift)

    def _gap(self, bus):
        if self.is_dc[bus]:
            return self.limits.get("max_dc_voltage_gap", 0.1)
        return math.radians(self.limits.get("max_angle", 60))

    def _wiring_rows(self, t, topology):
        """Everything but the law of closed branches with a VID."""
        for branch, per_mw in self.radians_per_mw.items():
            if not self.active[branch][t]:
                continue
            if branch in topology:
                gap = self._gap(self.ports[*branch, "bus0"])
                yield self._across(t, topology, branch, 0.0, -gap, gap)
                yield {self.flow[branch][t]: 1.0}, 0.0, 0.0
                yield {self.loss[branch][t]: 1.0}, 0.0, 0.0
                continue
            if branch not in self.freedoms.vids:
                voltage = self.freedoms.ssscs.get(branch, 0.0)
                yield self._across(t, topology, branch, per_mw, -voltage, voltage)
            if (limit := 1e3 * self.angle_limit[branch]) < math.inf:
                start, end = (self._angle(t, busbar) for busbar in self._ends(topology, branch))
                yield {start: 1.0, end: -1.0}, -limit, limit
        for bus in filter(topology.get, self.buses):
            yield self._balance(t, max(topology[bus], key=min))
            gap = 1e3 * self._gap(bus)
            yield {self._angle(t, (bus, 0)): 1.0, self._angle(t, (bus, 1)): -1.0}, -gap, gap

    def _vid_rows(self, t, topology, branch, sign):
        """With the flow's sign given, the angle lies between those at the two extreme settings."""
        extremes = [self.radians_per_mw[branch] / b for b in self.freedoms.vids[branch]]
        least, most = sorted(extremes)[::sign]
        yield {self.flow[branch][t]: float(sign)}, 0.0, np.inf
        voltage = self.freedoms.ssscs.get(branch, 0.0)
        yield self._across(t, topology, branch, least, -voltage, np.inf)
        yield self._across(t, topology, branch, most, -np.inf, voltage)

    def closed(self, t, topology):
        return [b for b, active in self.active.items() if active[t] and b not in topology]

    def _graph(self, t, topology):
        graph = nx.MultiGraph([self._ends(topology, b) for b in self.closed(t, topology)])
        graph.add_nodes_from((bus, 0) for bus in self.buses)
        graph.add_nodes_from((bus, 1) for bus in self.buses if bus in topology)
        return graph

    def is_intact(self, t, topology):
        graph, least = self._graph(t, topology), self.limits.get("min_branches_per_busbar", 1)
        islands = map(nx.number_connected_components, (graph, self._graph(t, {})))
        return len(set(islands)) == 1 and all(
            graph.degree[bus, side] >= least
            for bus in filter(topology.get, self.buses)
            for side in (0, 1)
        )

    def partition(self, bus, group):
        """The split that parts some ports from the rest. Shedding goes with its load."""
        here = frozenset(port for port, at in self.ports.items() if at == bus)
        loads = {f"{name} shedding" for component, name, _ in group if component == "Load"}
        group = frozenset(group) | {port for port in here if is_shedding(port) and port[1] in loads}
        return frozenset([group, here - group])

    def _states(self, site):
        if site in self.freedoms.switchable:
            return [None, True]
        free = [port for port, bus in self.ports.items() if bus == site and not is_shedding(port)]
        groups = [g for size in range(1, len(free)) for g in combinations(free[1:], size)]
        return [None, *(self.partition(site, group) for group in groups)]

    def topologies(self, t):
        start = self.freedoms.start or {}
        sites = [b for b in self.freedoms.switchable if b in self.active and self.active[b][t]]
        sites += self.freedoms.splittable
        others = {site: [s for s in self._states(site) if s != start.get(site)] for site in sites}
        most = self.limits.get("max_actions")
        for size in range(len(sites) + 1 if most is None else most + 1):
            for chosen in combinations(sites, size):
                for states in product(*(others[site] for site in chosen)):
                    merged = start | dict(zip(chosen, states, strict=True))
                    topology = {site: state for site, state in merged.items() if state}
                    if self.is_intact(t, topology):
                        yield topology

    def switching_cost(self, schedule, history=()):
        """Infinite where the schedule breaks a rule. `history` holds earlier topologies."""
        limits, start = self.limits, self.freedoms.start
        whole = [start or {}, *history, *schedule]
        steps = [changed(before, after) for before, after in pairwise(whole)]
        single = limits.get("single_topology", False)
        most = 0 if single else limits.get("max_changes", math.inf)
        limited = steps if start is not None and not single else steps[1:]
        is_too_soon = any(
            sites & later
            for t, sites in enumerate(steps)
            for later in steps[t + 1 : t + limits.get("min_duration", 1)]
        )
        actions = max(len(changed(whole[0], topology)) for topology in whole)
        if is_too_soon or actions > limits.get("max_actions", math.inf):
            return math.inf
        if any(len(sites) > most for sites in limited):
            return math.inf
        return limits.get("switching_cost", 0.0) * sum(map(len, steps[len(history) :]))

    def optimum(self, schedule=None, history=()):
        """The least cost over all schedules, or under a given one. Infinite if infeasible.

        Snapshots and VIDs still to be decided obey no voltage law, so their cost is a valid bound.
        """
        times = range(len(self.snapshots))
        options = [[schedule[t]] if schedule else list(self.topologies(t)) for t in times]
        best = math.inf

        def descend(chosen, undecided):
            nonlocal best
            fee = self.switching_cost(chosen, history)
            cutoff = best - 1e-7 - fee
            if fee == math.inf or (cost := self._solve(cutoff)) >= cutoff:
                return
            t = len(chosen)
            if undecided:
                for sign in (1, -1):
                    with self._with(self._vid_rows(t - 1, chosen[-1], undecided[0], sign)):
                        descend(chosen, undecided[1:])
            elif t == len(options):
                best = min(best, fee + (self._solve_whole() if len(self.integers) else cost))
            else:
                for topology in options[t]:
                    vids = [b for b in self.closed(t, topology) if b in self.freedoms.vids]
                    with self._with(self._wiring_rows(t, topology)):
                        descend([*chosen, topology], vids)

        with self._with([]):
            descend([], [])
        return best

    def baseline(self):
        """No device, and the starting topology held."""
        freedoms, self.freedoms = self.freedoms, replace(self.freedoms, vids={}, ssscs={})
        cost = self.optimum([self.freedoms.start or {}] * len(self.snapshots))
        self.freedoms = freedoms
        return cost

    def price_range(self, schedule, signs, t, port, step=0.01):
        """What one MW less and one MW more of demand cost on a port's busbar, decisions held."""
        rows = [
            row for k, topology in enumerate(schedule) for row in self._wiring_rows(k, topology)
        ]
        rows += [
            row
            for (k, branch), sign in signs.items()
            for row in self._vid_rows(k, schedule[k], branch, sign)
        ]
        bus, column = self.ports[port], self.breaker[port][t]
        costs = []
        for demand in (-step, 0.0, step):
            moved = [
                (terms, low - demand, high - demand) if column in terms else (terms, low, high)
                for terms, low, high in rows
            ]
            self.highs.changeRowBounds(self.bus_rows[t, bus], -demand, -demand)
            with self._with(moved):
                costs.append(self._solve())
        self.highs.changeRowBounds(self.bus_rows[t, bus], 0.0, 0.0)
        return (costs[1] - costs[0]) / step, (costs[2] - costs[1]) / step
