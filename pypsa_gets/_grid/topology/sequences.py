"""Which switches to operate for a state of a substation, and in what order."""

from collections.abc import Collection, Iterator, Sequence

from pypsa_gets._grid.topology.bays import Station
from pypsa_gets._grid.topology.links import Link, Switch, components
from pypsa_gets._grid.topology.nearest import nearest_state
from pypsa_gets._grid.topology.patterns import places_in

Step = tuple[Switch, ...]  # to be operated in this order, each into the state that it shows

_BREAKER, _OTHER, _UNDER_LOAD = 5, 6, 1000  # the effort of operating a switch


def step_to(
    station: Station, switches: Sequence[Switch], live: Sequence[int], second: int, isolated: int
) -> Step | None:
    """From the present `switches`. `live` has the node of each element. None if there is no way.

    It takes the fewest switches, unless more of them spare a disconnector from breaking load.
    """
    tried, spared = list[tuple[int, int, Step]](), frozenset[int]()
    while (closed := _nearest(station, switches, second, isolated, spared)) is not None:
        for helper in (None, *_open_couplers(station, switches)):
            step = _sequence(switches, closed, live, helper)
            if not (loaded := under_load(switches, live, step)):
                return step
            tried.append((len(loaded), len(step), step))
        if loaded <= spared:
            return min(tried)[-1]
        spared |= loaded
    return None


def under_load(switches: Sequence[Switch], live: Sequence[int], step: Step) -> frozenset[int]:
    """The numbers of the disconnectors that a step makes part or join elements."""
    now, found = {switch.number: switch for switch in switches}, set()
    for switch in step:
        before = _parts([*now.values()], live)
        now[switch.number] = switch
        if not switch.breaks_load and _parts([*now.values()], live) != before:
            found.add(switch.number)
    return frozenset(found)


def _nearest(
    station: Station, switches: Sequence[Switch], second: int, isolated: int, spared: frozenset[int]
) -> list[bool] | None:
    """By switch: whether it is closed."""

    def effort(k: int) -> int:
        if switches[k].number in spared:
            return _UNDER_LOAD
        return _BREAKER if switches[k].is_breaker else _OTHER

    def operated(link: Link, closed: bool) -> list[int]:
        is_open = [k for k in link.switches if not switches[k].closed]
        if closed or is_open:
            return is_open * closed
        return [min(link.switches, key=lambda k: (effort(k), not switches[k].breaks_load, k))]

    cheapest = []
    for bay in station.bays:
        changes = [(operated(link, False), operated(link, True)) for link in bay.links]
        lists = {
            groups: [[k for j, own in enumerate(changes) for k in own[m >> j & 1]] for m in masks]
            for groups, masks in bay.states.items()
        }
        cheapest.append(
            {g: min(own, key=lambda ks: sum(map(effort, ks))) for g, own in lists.items()}
        )
    efforts = [{groups: sum(map(effort, ks)) for groups, ks in own.items()} for own in cheapest]
    if (state := nearest_state(station, second, isolated, efforts)) is None:
        return None
    changed = {k for own, groups in zip(cheapest, state, strict=True) for k in own[groups]}
    return [switch.closed != (k in changed) for k, switch in enumerate(switches)]


def _open_couplers(station: Station, switches: Sequence[Switch]) -> Iterator[list[int]]:
    """For each state of a coupler that joins busbars: the switches that it would close."""
    for bay in (bay for bay in station.bays if not bay.elements):
        now = [all(switches[k].closed for k in link.switches) for link in bay.links]
        for masks in (masks for groups, masks in bay.states.items() if groups):
            for mask in masks:
                if all(mask >> j & 1 for j, closed in enumerate(now) if closed):
                    own = [k for j in places_in(mask) for k in bay.links[j].switches]
                    if is_open := [k for k in own if not switches[k].closed]:
                        yield is_open
                        break


def _sequence(
    switches: Sequence[Switch], closed: list[bool], live: Sequence[int], helper: list[int] | None
) -> Step:
    """All that closes comes before all that opens, so nothing is cut off on the way.

    The `helper` is closed meanwhile, to carry the current while disconnectors move.
    """
    now, step = list(switches), []
    meanwhile = [own or k in (helper or ()) for k, own in enumerate(closed)]

    def operate(places: Collection[int], closing: bool) -> None:
        for k in places:
            now[k] = now[k]._replace(closed=closing)
            step.append(now[k])

    for closing, wanted in ((True, meanwhile), (False, closed)):
        while due := [k for k, s in enumerate(now) if s.closed != wanted[k] == closing]:
            # Whatever is no breaker moves while that parts and joins nothing, if it can.
            present = _parts(now, live)
            idle = (k for k in due if not now[k].is_breaker and _parts(now, live, [k]) == present)
            able = sorted(
                (k for k in due if now[k].breaks_load), key=lambda k: now[k].is_load_switch
            )
            if (k := next(idle, able[0] if able else None)) is not None:
                operate([k], closing)
            elif breakers := _relieving(now, live, due[0]):
                operate(breakers, False)
                operate(due[:1], closing)
                operate(breakers, True)
            else:
                operate(due[:1], closing)
    return tuple(step)


def _parts(
    switches: Sequence[Switch], live: Sequence[int], flipped: Collection[int] = ()
) -> list[int]:
    """For each element, the first one that it is joined to."""
    root = components(live, (s.ends for k, s in enumerate(switches) if s.closed != (k in flipped)))
    first: dict[int, int] = {}
    return [first.setdefault(root[node], k) for k, node in enumerate(live)]


def _relieving(switches: Sequence[Switch], live: Sequence[int], place: int) -> list[int]:
    """The breakers around a disconnector, if they can do its work for a moment, as in a ring."""
    fixed = (
        s.ends for k, s in enumerate(switches) if k == place or (s.closed and not s.breaks_load)
    )
    root = components((node for switch in switches for node in switch.ends), fixed)
    zone = root[switches[place].ends[0]]
    breakers = [
        k
        for k, s in enumerate(switches)
        if s.closed and s.breaks_load and zone in (root[s.ends[0]], root[s.ends[1]])
    ]
    was_closed = switches[place].closed
    instead = _parts(switches, live, breakers + [place] * (not was_closed))
    return breakers if instead == _parts(switches, live, [place] * was_closed) else []
