"""Small substations, and what every state of their switches does, apart from the package.

A station is written as words such as "A-x:D": a disconnector between two nodes. The kinds are B for
a breaker, L for a load switch and D for a disconnector, in lower case if open. Nodes in capitals
are busbars, and a line connects at each node that is a digit.
"""

import itertools

STATIONS = {
    "double busbar": (
        "A-B:B A-w:D B-w:d w-0:B A-x:d B-x:D x-1:B A-y:D B-y:d y-2:B A-z:D B-z:d z-3:B"
    ),
    "running split": "A-B:b A-w:D B-w:d w-0:B A-x:d B-x:D x-1:B A-y:D B-y:d y-2:B B-3:B",
    "no coupler": "A-w:D B-w:d w-0:B A-x:D B-x:d x-1:B A-y:D B-y:d y-2:B A-3:B",
    "breaker and a half": "A-0:B 0-1:B 1-B:B A-2:B 2-3:B 3-B:B A-4:B 4-5:B 5-B:B",
    "double breaker": "A-0:B B-0:B A-1:B B-1:b A-2:B B-2:B A-3:b B-3:B",
    "ring": "v-w:B w-x:B x-y:B y-z:B z-v:B v-0:D w-1:D x-2:D y-3:D z-4:D",
    "long ring": "0-1:B 1-2:B 2-3:B 3-4:B 4-5:B 5-6:B 6-7:B 7-8:B 8-9:B 9-x:B x-0:B",
    "sectioned bars": "A-B:D B-C:B A-0:B A-1:B B-2:B C-3:B C-4:B",
    "one coupler, three bars": "A-c:D B-c:d c-C:B A-B:L A-0:B B-1:B C-2:B A-x:D C-x:d x-3:B",
    "transfer bus": "A-B:B A-0:B A-1:B B-2:B B-3:B T-0:d T-1:d T-2:d T-3:d A-T:b",
    "transfer bus in use": "A-B:B A-0:b A-1:B B-2:B B-3:B T-0:D T-1:d T-2:d T-3:d A-T:B",
    "a line without a breaker": "A-B:B A-0:D B-0:d A-x:D B-x:d x-1:B A-y:d B-y:D y-2:B B-3:B",
    "a shared bay": "A-B:B A-x:D B-x:d x-y:B y-0:D y-1:D A-z:d B-z:D z-2:B A-3:B",
    "a bay that bridges": "A-B:B A-x:D B-x:D x-0:B A-y:D B-y:d y-1:B A-2:B B-3:B",
}


class Station:
    def __init__(self, words):
        self.names = [word[:-2] for word in words.split()]
        self.ends = [tuple(name.split("-")) for name in self.names]
        self.kinds = [word[-1].upper() for word in words.split()]
        self.start = tuple(word[-1].isupper() for word in words.split())
        self.nodes = sorted({node for pair in self.ends for node in pair})
        self.lines = [node for node in self.nodes if node.isdigit()]
        self.busbars = {node for node in self.nodes if node.isupper()}

    def reach(self, closed, node, kinds="BLD", stop=()):
        """The nodes behind closed switches of some kinds. Those in `stop` are not passed."""
        found, waiting = {node}, [node]
        while waiting:
            at = waiting.pop()
            for ends, kind, is_closed in zip(self.ends, self.kinds, closed, strict=True):
                if is_closed and at in ends and kind in kinds and not found.issuperset(ends):
                    waiting += set(ends) - found - set(stop)
                    found.update(ends)
        return found

    def parts(self, closed):
        found, left = set(), set(self.lines)
        while left:
            part = frozenset(self.reach(closed, min(left)) & left)
            found.add(part)
            left -= part
        return frozenset(found)

    def zone(self, closed, node):
        """The lines and busbars that no breaker parts from a node."""
        return self.reach(closed, node, "LD") & {*self.lines, *self.busbars}

    def tripped(self, closed, line):
        """The lines in the zone of one, and those that have no busbar outside it."""
        zone = self.zone(closed, line)
        own = {k: self.reach(closed, k, stop=self.busbars) & self.busbars for k in self.lines}
        return {k for k in self.lines if k in zone or (own[k] and own[k] <= zone)}

    def remains(self, closed, line):
        """The groups of lines that still carry power when the breakers have cleared one."""
        dead = self.reach(closed, line, "LD")
        left = [own and dead.isdisjoint(ends) for own, ends in zip(closed, self.ends, strict=True)]
        return {part for part in self.parts(left) if len(part) > 1 and not part & dead}

    def bridges(self, closed):
        """The nodes whose selectors join two busbars."""
        bays = set(self.nodes) - self.busbars
        return {
            k for k in bays if len(self.reach(closed, k, "LD", self.busbars) & self.busbars) > 1
        }

    def is_acceptable(self, closed):
        marks = (*self.lines, *self.busbars)
        return (
            all(self.zone(closed, node) <= self.zone(self.start, node) for node in marks)
            and all(self.tripped(closed, k) <= self.tripped(self.start, k) for k in self.lines)
            and self.bridges(closed) <= self.bridges(self.start)
        )

    def fewest_operations(self):
        """By way of parting the lines in one or two: the fewest switches from the start."""
        found = {}
        for count in range(len(self.start) + 1):
            for flipped in itertools.combinations(range(len(self.start)), count):
                closed = [own != (k in flipped) for k, own in enumerate(self.start)]
                parts = self.parts(closed)
                if len(parts) <= 2 and parts not in found and self.is_acceptable(closed):
                    found[parts] = count
        return found
