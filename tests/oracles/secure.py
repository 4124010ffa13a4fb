"""Every topology and playbook of a snapshot, by dense PTDFs and without the package's code."""

import math
from dataclasses import dataclass, field
from itertools import combinations, product

import networkx as nx
import numpy as np
from scipy.optimize import linprog


@dataclass
class Study:
    """An outage is a list of (component, name). A topology is a dict, as for the core's oracle."""

    outages: list
    switchable: list = field(default_factory=list)
    splittable: list = field(default_factory=list)
    max_actions: int = 0
    long_term: float = 1.0
    short_term: float | None = None
    overload_cost: float | None = None
    curative: int | None = None
    ssscs: dict = field(default_factory=dict)  # by branch: the largest voltage
    redispatch: dict = field(default_factory=dict)  # by generator: MW either way, and the price
    unmonitored: list = field(default_factory=list)
    interfaces: dict = field(default_factory=dict)  # members, lower, upper and penalty
    susceptance: dict = field(default_factory=dict)  # by branch: a VID's setting


class BruteForce:
    """The columns are outputs, overloads, reserves, and for each state the SSSCs and the moves."""

    def __init__(self, n, study):
        n.calculate_dependent_values()
        self.n, self.study, self.branches = n, study, n.passive_branches()
        self.units = list(n.generators.index)
        self.ports = {
            (*b, end): row[end] for b, row in self.branches.iterrows() for end in ("bus0", "bus1")
        }
        self.ports |= {("Load", name, "bus"): bus for name, bus in n.loads.bus.items()}
        self.ports |= {
            ("Generator", g, "bus"): n.generators.bus[g] for g in self.units if "shedding" not in g
        }
        self.rows = self.branches.to_dict("index")
        self.demand = n.get_switchable_as_dense("Load", "p_set").iloc[0].to_dict()
        self.size = n.generators.p_nom.to_dict()
        most = n.get_switchable_as_dense("Generator", "p_max_pu").iloc[0] * n.generators.p_nom
        self.most = most.to_dict()
        columns = {("p", g): (0, most[g], n.generators.marginal_cost[g]) for g in self.units}
        columns |= {
            ("overload", b): (0, None if study.overload_cost else 0, study.overload_cost or 0)
            for b in self.rows
        }
        columns |= {("reserve", g): (0, mw, price) for g, (mw, price) in study.redispatch.items()}
        for name, (*_, penalty) in study.interfaces.items():
            columns["excess", name] = 0, None if penalty else 0, penalty or 0
        for state in (None, *range(len(study.outages))):
            columns |= {("v", b, state): (-v, v, 0) for b, v in study.ssscs.items()}
            columns |= {("move", g, state): (None, None, 0) for g in study.redispatch}
        self.columns, self.one = columns, np.eye(len(columns) + 1)[-1]
        self.x = dict(zip(columns, np.eye(len(columns) + 1), strict=False))
        self.outages = [
            k for k in range(len(study.outages)) if self._limits({}, k, False) is not None
        ]

    def _states(self, site):
        if site in self.rows:
            return [None, True]
        here = [port for port, bus in self.ports.items() if bus == site]
        return [
            None,
            *(frozenset(g) for size in range(1, len(here)) for g in combinations(here[1:], size)),
        ]

    def _near(self, topology, most, barred=()):
        sites = [
            site for site in (*self.study.switchable, *self.study.splittable) if site not in barred
        ]
        for chosen in (c for size in range(most + 1) for c in combinations(sites, size)):
            for states in product(
                *([s for s in self._states(site) if s != topology.get(site)] for site in chosen)
            ):
                yield {
                    k: v
                    for k, v in (topology | dict(zip(chosen, states, strict=True))).items()
                    if v
                }

    def _flows(self, topology, outage, is_cured):
        """By branch: its flow over the columns and the share left of it. None with an island."""
        study, lost = self.study, [] if outage is None else self.study.outages[outage]

        def node(port):
            return self.ports[port], port in topology.get(self.ports[port], ())

        nodes = sorted({node(port) for port in self.ports})
        left = {b: 1 - (b in lost) / max(row["num_parallel"], 1) for b, row in self.rows.items()}
        closed = [b for b in self.rows if b not in topology and left[b]]
        ends = {b: [nodes.index(node((*b, end))) for end in ("bus0", "bus1")] for b in self.rows}
        graph = nx.MultiGraph([ends[b] for b in closed])
        for k, each in enumerate(nodes):
            held = [port for port in self.ports if node(port) == each]
            if not (
                len(held) == 1
                and held[0][:2] in lost
                and held[0][:2] in self.rows
                and each[0] in topology
                and held[0][:2] not in topology
            ):
                graph.add_node(k)
        if not nx.is_connected(graph):
            return None
        output = {g: self.x["p", g] for g in self.units}
        gone = sum((output.pop(name) for kind, name in lost if kind == "Generator"), 0 * self.one)
        rest = [g for g in output if "shedding" not in g]
        power = np.zeros((len(nodes), len(self.one)))
        for g, own in output.items():
            port = (
                ("Generator", g, "bus")
                if g in rest
                else ("Load", g.removesuffix(" shedding"), "bus")
            )
            own = own + gone * (g in rest) * self.most[g] / sum(map(self.most.get, rest))
            power[nodes.index(node(port))] += own + (
                self.x["move", g, outage] if is_cured and g in study.redispatch else 0
            )
        for load, demand in self.demand.items():
            power[nodes.index(node(("Load", load, "bus"))), -1] -= demand
        incidence = np.array(
            [np.eye(len(nodes))[ends[b][0]] - np.eye(len(nodes))[ends[b][1]] for b in closed]
        )
        y = np.array(
            [[left[b] * study.susceptance.get(b, 1) / self.rows[b]["x_pu_eff"]] for b in closed]
        )
        shift = np.array(
            [
                np.radians(np.nan_to_num(self.rows[b].get("phase_shift", 0))) * self.one
                + self.x.get(("v", b, outage if is_cured else None), 0)
                for b in closed
            ]
        )
        angles = np.linalg.pinv(incidence.T @ (y * incidence)) @ (power + incidence.T @ (y * shift))
        return {
            b: (flow, left[b])
            for b, flow in zip(closed, y * (incidence @ angles - shift), strict=True)
        }

    def _limits(self, topology, outage, is_cured):
        """Rows that must be 0 or less."""
        study = self.study
        if (flows := self._flows(topology, outage, is_cured)) is None:
            return None
        multiple = (
            1
            if outage is None
            else study.long_term
            if is_cured or study.curative is None
            else study.short_term
        )
        sides = [
            sign * (sum(w * flows[b][0] for b, w in own.items() if b in flows) - limit * self.one)
            - self.x["excess", name]
            for name, (own, lower, upper, _) in study.interfaces.items()
            for sign, limit in ((-1, lower), (1, upper))
        ]
        return sides + [
            sign * flow
            - multiple * left * self.rows[b]["s_nom"] * self.one
            - self.x["overload", b] * (outage is not None)
            for b, (flow, left) in flows.items()
            if outage is None or b not in study.unmonitored
            for sign in (1, -1)
        ]

    def _solve(self, rows):
        low, high, cost = zip(*self.columns.values(), strict=True)
        rows, study = list(rows), self.study
        balances = [sum(self.x["p", g] for g in self.units) - sum(self.demand.values()) * self.one]
        for k in self.outages if study.redispatch else ():
            balances.append(sum(self.x["move", g, k] for g in study.redispatch))
            for g in study.redispatch:
                move, after = self.x["move", g, k], self.x["p", g] + self.x["move", g, k]
                reserve = self.x["reserve", g] * (("Generator", g) not in study.outages[k])
                rows += [move - reserve, -move - reserve, -after, after - self.size[g] * self.one]
        a, b = np.array(rows), np.array(balances)
        found = linprog(
            cost, a[:, :-1], -a[:, -1], b[:, :-1], -b[:, -1], list(zip(low, high, strict=True))
        )
        return (found.fun, np.append(found.x, 1)) if found.success else (math.inf, None)

    def cost(self, topology, cutoff=math.inf):
        """Branches on the remedies of an outage that no remedy mends at the present dispatch."""
        parts = [self._limits(topology, k, False) for k in (None, *self.outages)]
        if any(part is None for part in parts):
            return math.inf
        rows, remedies = [row for part in parts for row in part], {}

        def descend(rows, undecided, best):
            cost, x = self._solve(rows)
            if cost >= best - 1e-7:
                return best
            for k in undecided:
                if k not in remedies:
                    whole = [
                        b
                        for b in self.study.outages[k]
                        if b in self.rows and self.rows[b]["num_parallel"] <= 1
                    ]
                    near = (
                        t
                        for t in self._near(topology, self.study.curative, whole)
                        if self._flows(t, None, False)
                    )
                    remedies[k] = [own for t in near if (own := self._limits(t, k, True))]
                if all((np.array(own) @ x).max() > 1e-6 for own in remedies[k]):
                    for own in remedies[k]:
                        best = descend(
                            rows + own, [other for other in undecided if other != k], best
                        )
                    return best
            return cost

        return descend(rows, [] if self.study.curative is None else self.outages, cutoff)

    def optimum(self):
        best = math.inf
        for topology in self._near({}, self.study.max_actions):
            best = min(best, self.cost(topology, best))
        return best
