"""The statements of `.con`, `.mon` and `.sub` files: words, blocks, and faults by line."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from os import PathLike

from pypsa_gets._errors import InputError, warn
from pypsa_gets._io.text import read_text

MAX_BYTES = 50_000_000
FilePath = str | PathLike[str]

_WORD = re.compile(r"""'[^']*'|"[^"]*"|/.*|(?:!|#|@!).*|[^\s,;/'"]+|['"]""")
_QUOTES = str.maketrans("‘’“”", "''\"\"")
_SHOWN = 5  # faults in one message


class Fault(Exception):
    """What is wrong with one statement."""


class Statement:
    """The words of a line, which are taken one by one."""

    def __init__(self, line: int, words: list[str]) -> None:
        self.line, self._words, self._next = line, words, 0

    def __str__(self) -> str:
        return " ".join(self._words)[:120]

    def __bool__(self) -> bool:
        return self._next < len(self._words)

    def peek(self) -> str:
        return self._words[self._next].upper() if self else ""

    def take(self, *keywords: str) -> str:
        """The next word in capitals, if it is one of these, and else ""."""
        if (word := self.peek()) not in keywords:
            return ""
        self._next += 1
        return word

    def expect(self, *keywords: str) -> str:
        return self.take(*keywords) or self._refuse(" or ".join(keywords))

    def text(self, what: str) -> str:
        """The next word as it is written, without its quotes."""
        if not self or self.peek() in "'\"":
            self._refuse(what)
        self._next += 1
        return self._words[self._next - 1].strip("'\"").strip()

    def rest(self, what: str) -> str:
        words = [self.text(what)]
        while self:
            words.append(self.text(what))
        return " ".join(words)

    def has_number(self) -> bool:
        try:
            return math.isfinite(float(self.peek()))
        except ValueError:
            return False

    def number(self, what: str) -> float:
        return float(self.text(what) if self.has_number() else self._refuse(what))

    def whole(self, what: str) -> int:
        return int(
            self.text(what) if re.fullmatch("[0-9]{1,9}", self.peek()) else self._refuse(what)
        )

    def end(self) -> None:
        if self:
            self._refuse("the end of the line")

    def _refuse(self, wanted: str) -> str:
        found = f"'{self._words[self._next].strip(chr(39))[:40]}'" if self else "nothing"
        raise Fault(f"expected {wanted}, and found {found}")


class Statements:
    """A file, and the faults that were found in it so far."""

    def __init__(self, path: FilePath) -> None:
        if not isinstance(path, str | PathLike):
            raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
        self.path, self.faults = path, list[str]()
        self._lines = _statements(read_text(path, MAX_BYTES))

    def __iter__(self) -> Iterator[Statement]:
        """Up to the END that closes the file, where PSS/E stops reading too."""
        for statement in self._lines:
            if statement.take("END"):
                if unread := [each for each in self._lines if each.peek() != "END"]:
                    warn(
                        f"'{self.path}' ends with the END in line {statement.line}. As in PSS/E, "
                        f"what follows from line {unread[0].line} on is not read."
                    )
                return
            yield statement

    def block(self, opening: Statement, *never: str) -> Iterator[Statement]:
        """Up to its END. A statement that starts with one of `never` shows that it has none."""
        for statement in self._lines:
            if statement.peek() in never:
                break
            if statement.take("END"):
                with self.noting(statement):
                    statement.end()
                return
            yield statement
        raise InputError(f"'{self.path}', line {opening.line}: '{opening}' has no END.")

    def from_here(self, opening: Statement) -> Iterator[Statement]:
        """The rest of a statement, and all that follow it, ENDs included."""
        return chain([opening], self._lines)

    @contextmanager
    def noting(self, statement: Statement) -> Iterator[None]:
        """Reading goes on after a fault, so that one message can name several."""
        try:
            yield
        except Fault as fault:
            self.faults.append(f"line {statement.line} ({statement}): {fault}")

    def report(self, skipped: str = "") -> None:
        """Raise the faults, or warn of them if `skipped` says what became of them."""
        if not self.faults:
            return
        more = len(self.faults) - _SHOWN
        text = f"'{self.path}', " + "; ".join(self.faults[:_SHOWN])
        text += f"; and {more:,} more." if more > 0 else "."
        if not skipped:
            raise InputError(text)
        warn(f"{text} {skipped}")


def _statements(text: str) -> Iterator[Statement]:
    for number, line in enumerate(text.translate(_QUOTES).split("\n"), 1):
        words = [word for word in _WORD.findall(line) if not word.startswith(("/", "!", "#", "@!"))]
        if words and words[0].upper() not in ("COM", "ECHO", "BUSNUMBERS", "BUSNAMES"):
            yield Statement(number, words)
