"""The splits that a substation allows, held without listing them.

A split is a bit mask over the substation's elements, with 1 for the second busbar. Most bays pick a
busbar whatever the others do, so a few patterns of independent choices stand for millions.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pypsa_gets._arrays import Array

_DRAWING_ROUNDS = 3  # later ones replace the draws that came up twice


class Choice(NamedTuple):
    """Some elements, and each part of them that may be on the second busbar."""

    elements: int
    options: tuple[int, ...]


Pattern = tuple[Choice, ...]  # a split takes one option of each; together they hold every element


class Splits(NamedTuple):
    """A split is allowed if it matches a pattern. The first element is on the first busbar."""

    size: int  # the number of elements
    patterns: tuple[Pattern, ...]

    @classmethod
    def of(cls, size: int, patterns: Iterable[Pattern]) -> "Splits":
        """From patterns in which the busbars may be either way round."""
        both = (own for pattern in patterns for own in (pattern, _mirrored(pattern)))
        return cls(size, _tidy(_held(pattern, 1, 0) for pattern in both))

    @classmethod
    def every(cls, size: int) -> "Splits":
        return cls.of(size, [tuple(Choice(1 << k, (0, 1 << k)) for k in range(size))])

    @classmethod
    def listed(cls, size: int, splits: Iterable[int]) -> "Splits":
        return cls.of(size, [(Choice((1 << size) - 1, tuple(splits)),)])

    def has(self, split: int) -> bool:
        return any(
            all(split & elements in options for elements, options in pattern)
            for pattern in self.patterns
        )

    def tied(self, elements: int, second: int) -> "Splits":
        """Those that part some elements into `second` and the rest, either way round."""
        sides = second, elements & ~second
        held = (_held(pattern, elements, side) for pattern in self.patterns for side in sides)
        return Splits(self.size, _tidy(held))

    def among(self, splits: Iterable[int]) -> "Splits":
        everything = (1 << self.size) - 1
        normal = (split ^ everything if split & 1 else split for split in splits)
        return Splits.listed(self.size, filter(self.has, normal))

    def also(self, split: int) -> "Splits":
        if not split or self.has(split):
            return self
        return Splits(self.size, self.patterns + Splits.listed(self.size, [split]).patterns)


def mask_of(places: Iterable[int]) -> int:
    return sum(1 << int(place) for place in set(places))


def places_in(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def count(pattern: Pattern) -> int:
    return math.prod(len(choice.options) for choice in pattern)


def expanded(splits: Splits, most: float, seed: int) -> Array:
    """The splits themselves, as rows of 0 and 1. A sample, where there are more than `most`."""
    rng = np.random.default_rng(seed)
    found: set[int] = set()
    # One match may be the whole substation, which is no split.
    if any(count(pattern) > most + 1 for pattern in splits.patterns):
        for _ in range(_DRAWING_ROUNDS):
            found |= _sample(splits, int(most) - len(found), rng) - {0}
        return _rows(found, splits.size)
    for pattern in splits.patterns:
        found.update(map(sum, product(*(choice.options for choice in pattern))))
    rows = _rows(found - {0}, splits.size)
    if len(rows) > most:
        return rows[np.sort(rng.choice(len(rows), int(most), replace=False))]
    return rows


def _sample(splits: Splits, size: int, rng: np.random.Generator) -> set[int]:
    """Each draw leans to one busbar by its own amount, so that uneven splits come up too."""
    weights = np.array([math.log(count(pattern)) / 2 for pattern in splits.patterns])
    weights = np.exp(weights - weights.max())
    found: set[int] = set()
    draws_by_pattern = rng.multinomial(size, weights / weights.sum())
    for pattern, draws in zip(splits.patterns, draws_by_pattern, strict=True):
        if draws:
            lean, drawn = rng.uniform(-1.5, 1.5, draws), np.zeros(draws, dtype=object)
            for _, options in pattern:
                place = rng.random(draws) ** np.exp(lean) * len(options)
                drawn += np.array(options, dtype=object)[
                    place.astype(int).clip(0, len(options) - 1)
                ]
            found.update(drawn)
    return found


def _rows(splits: Iterable[int], size: int) -> Array:
    width = size // 8 + 1
    packed = b"".join(split.to_bytes(width, "little") for split in sorted(splits))
    rows = np.frombuffer(packed, np.uint8).reshape(-1, width)
    return np.unpackbits(rows, axis=1, count=size, bitorder="little").astype(int)


def _mirrored(pattern: Pattern) -> Pattern:
    return tuple(Choice(own, tuple(own ^ side for side in options)) for own, options in pattern)


def _held(pattern: Pattern, elements: int, second: int) -> Pattern:
    return tuple(
        Choice(own, tuple(side for side in options if side & elements == second & own))
        for own, options in pattern
    )


def _tidy(patterns: Iterable[Pattern]) -> tuple[Pattern, ...]:
    """Without those that part nothing, or that another one holds."""
    distinct = {
        tuple(sorted(Choice(own, tuple(sorted(set(options)))) for own, options in pattern))
        for pattern in patterns
        if count(pattern) and any(any(choice.options) for choice in pattern)
    }
    kept: list[Pattern] = []
    for pattern in sorted(distinct, key=lambda pattern: (-count(pattern), pattern)):
        if not any(_lies_within(pattern, other) for other in kept):
            kept.append(pattern)
    return tuple(kept)


def _lies_within(pattern: Sequence[Choice], other: Sequence[Choice]) -> bool:
    return len(pattern) == len(other) and all(
        ours.elements == theirs.elements and set(ours.options).issubset(theirs.options)
        for ours, theirs in zip(pattern, other, strict=True)
    )
