"""Split MATLAB source into statements, without comments and with their line numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pypsa_gets._errors import InputError

# Stands for a continued line end: it is white space, and still counts as a line.
CONTINUED = "\v"
STRING = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""

_INSIDE_BRACKETS = re.compile(r"""[%#'"()\[\]{}]|\.\.\.""")
_OUTSIDE_BRACKETS = re.compile(r"""[%#'"()\[\]{};,\n]|\.\.\.""")
_STRING = re.compile(STRING)
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_HEADER = "%column_names%"
# What word processors and web pages put in place of plain characters.
_LOOKALIKES = {"−": "-", "\xa0": " ", "\u200b": "", "\f": " ", CONTINUED: " "}


@dataclass(frozen=True)
class Statement:
    text: str
    line: int
    header: str = ""

    @property
    def excerpt(self) -> str:
        """The start of the statement, for an error message."""
        words = " ".join(self.text[:200].split())
        return f"`{words[:70]}…`" if len(words) > 70 else f"`{words}`"


def count_lines(text: str) -> int:
    """The number of line ends in a part of a statement."""
    return text.count("\n") + text.count(CONTINUED)


def statements(source: str) -> Iterator[Statement]:
    """The statements of a file, in order."""
    for lookalike, plain in _LOOKALIKES.items():
        source = source.replace(lookalike, plain)
    source = _without_block_comments(source) + "\n\n"
    parts: list[str] = []
    brackets: list[str] = []
    position, line, header = 0, 1, ""
    while found := (_INSIDE_BRACKETS if brackets else _OUTSIDE_BRACKETS).search(source, position):
        mark, start = found.group(), found.start()
        parts.append(source[position:start])
        position = found.end()
        if mark in "%#":
            position = source.index("\n", start)
            if source.startswith(_HEADER, start):
                header = source[start + len(_HEADER) : position]
        elif mark == "...":
            position = source.index("\n", start) + 1
            parts.append(CONTINUED)
        elif mark in ";,\n":
            text = "".join(parts)
            if body := text.strip():
                yield Statement(body, line + count_lines(text[: text.index(body[0])]), header)
                header = ""
            line += count_lines(text) + (mark == "\n")
            parts = []
        elif mark in "'\"":
            transposes = mark == "'" and re.match(r"[\w)\]}.']", source[start - 1])
            if not transposes and (string := _STRING.match(source, start)):
                position = string.end()
            parts.append(source[start:position])
        else:
            if mark in _CLOSERS:
                brackets.append(mark)
            elif not brackets or _CLOSERS[brackets.pop()] != mark:
                at = line + count_lines("".join(parts))
                raise InputError(f"line {at}: this '{mark}' closes no matching bracket.")
            parts.append(mark)
    if brackets:
        raise InputError(
            f"line {line}: the '{brackets[0]}' that opens here is never closed. "
            "Is the file cut short?"
        )


def _without_block_comments(source: str) -> str:
    if "%{" not in source and "#{" not in source:
        return source
    parts, depth, position = [], 0, 0
    for mark in _BLOCK_MARK.finditer(source):
        if mark.group(1) == "{":
            if not depth:
                parts.append(source[position : mark.start()])
                position = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                parts.append("\n" * source.count("\n", position, mark.end()))
                position = mark.end()
    if depth:
        line = source.count("\n", 0, position) + 1
        raise InputError(f"line {line}: this block comment is never closed.")
    return "".join(parts) + source[position:]
