"""The cells of the chosen columns, without the totals, notes and repeated headers among them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain

from pypsa_gets._errors import InputError, warn
from pypsa_gets._io.table.cells import Sheet
from pypsa_gets._io.weather import names
from pypsa_gets._io.weather.header import Header, TableLayout, as_note

_SUMMARY = re.compile(
    r"(grand |sub)?total|sum|mean|average|avg|min|max|median|count|std|gesamt|mittel|moyenne|media",
    re.IGNORECASE,
)
_TIME_START = re.compile(
    r"\W?\d|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)"
    r"[a-z]*\.?,? ([a-z]+ )?\d",
    re.IGNORECASE,
)


@dataclass
class Body:
    where: str  # the file, and the sheet if it has one
    row_word: str
    lines: list[int]
    cells: dict[int, list[str]]
    notes: list[str] = field(default_factory=list)  # the rows that hold no reading

    def place(self, row: int) -> str:
        return f"{self.where}, {self.row_word} {self.lines[row]}"


def read_body(
    sheet: Sheet,
    header: Header,
    layout: TableLayout,
    extra: Iterable[int],
    where: str,
    ragged: bool,
) -> Body:
    """`extra` are further columns to keep. Only a `ragged` table may be wider than its header."""
    timed = [column for columns in layout.time.values() for column in columns]
    measured = list(layout.quantities.values())
    body = Body(
        where, "row" if sheet.name else "line", [], {i: [] for i in (*timed, *measured, *extra)}
    )
    width, needed = header.width, max(body.cells) + 1
    for line, cells in chain(sheet.head[header.start :], sheet.rest):
        fields = len(cells)
        if fields < needed:
            cells = cells + [""] * (needed - fields)
        if cells[0].startswith("#") and 0 not in measured:
            body.notes.append(as_note(cells))
            continue
        # A row of totals may have summed the hours too.
        is_timed = any(_TIME_START.match(cells[i].strip()) for i in timed)
        if not is_timed or (_SUMMARY.match(cells[0]) and 0 in timed):
            trimmed = [cell.strip() for cell in cells]
            if _starts_another_table(trimmed, header, timed, measured):
                warn(f"{where}: a second table starts at {body.row_word} {line}, and is not read.")
                break
            if _is_no_reading(trimmed, header, measured):
                if not _repeats_header(trimmed, header, measured):
                    body.notes.append(as_note(trimmed))
                continue
        if sheet.spaced and fields != width:
            raise InputError(
                f"{where}, line {line} has {fields} fields, and the header has {width}. Spaces "
                "separate them, so the columns cannot be told apart. Save the file as CSV."
            )
        if fields > width and not (ragged or sheet.name) and "".join(cells[width:]).strip():
            raise InputError(
                f"{where}, line {line} has {fields} fields, and the header has {width}. A "
                "decimal comma or a separator inside a field needs quotes around the field."
            )
        body.lines.append(line)
        for column, kept in body.cells.items():
            kept.append(cells[column].strip())
    if not body.lines:
        raise InputError(f"{where} has a header but no rows of data.")
    return body


def _repeats_header(cells: list[str], header: Header, measured: list[int]) -> bool:
    return all(cells[i] in header.labels(i) for i in measured)


def _starts_another_table(
    cells: list[str], header: Header, timed: list[int], measured: list[int]
) -> bool:
    is_header = any(names.meaning(cells[i]) for i in timed) and sum(map(bool, cells)) > 1
    has_numbers = any(re.match(r"-?\d", cell) for cell in cells)
    return is_header and not has_numbers and not _repeats_header(cells, header, measured)


def _is_no_reading(cells: list[str], header: Header, measured: list[int]) -> bool:
    """For a row without a time. One with numbers is kept, so that it is refused by its line."""
    if any(_SUMMARY.match(cell) for cell in cells) or _repeats_header(cells, header, measured):
        return True
    # A comma in a note makes it two cells, but a note starts with words and leaves columns empty.
    filled = [cell for cell in cells if cell]
    is_note = not re.match(r"[-−(]?\d", filled[0]) and (
        len(filled) == 1 or (" " in filled[0] and not all(cells[i] for i in measured))
    )
    return is_note or not any(re.match(r"[-−(]?\d", cells[i]) for i in measured)
