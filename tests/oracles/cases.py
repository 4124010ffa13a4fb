"""Random freedoms, few enough for brute force."""

from oracles.intact import BRANCHES, Freedoms


def some(rng, items, count):
    return [items[k] for k in rng.permutation(len(items))[:count]]


def branches_of(n):
    return [(c, name) for c in BRANCHES for name in n.components[c].static.query("active").index]


def random_freedoms(n, rng, switchable=3, splittable=2, vids=2, **limits):
    """One VID sits on a branch that may open."""
    branches = branches_of(n)
    opening = some(rng, branches, switchable)
    fitted = [*opening[:1], *some(rng, branches, vids)][:vids]
    ranges = [(0.9, 1.1), (0.5, 1.5), (0.8, 3.0), (1.0, 2.0)]
    return Freedoms(
        switchable=opening,
        splittable=some(rng, list(n.buses.index), splittable),
        vids={branch: some(rng, ranges, 1)[0] for branch in fitted},
        limits=limits,
    )


def random_rules(rng):
    choices = {
        "max_actions": [1, 2],
        "max_changes": [0, 1, 1, 2],
        "max_angle": [1.0, 3.0],
        "single_topology": [True],
        "min_duration": [2, 3],
        "switching_cost": [20.0, 300.0],
        "min_branches_per_busbar": [2],
    }
    return {rule: some(rng, choices[rule], 1)[0] for rule in some(rng, list(choices), 2)}
