"""Units that a file states apart from its header: in a legend above or below the table."""

import re
from collections.abc import Iterator

from pypsa_gets._errors import InputError, listing
from pypsa_gets._io.weather import names
from pypsa_gets._io.weather.header import Header, TableLayout
from pypsa_gets._io.weather.quantities import (
    IRRADIANCE,
    TEMPERATURE,
    WIND_DIRECTION,
    WIND_SPEED,
    unit_choices,
    unit_named,
)

_OTHER_UNITS = {
    TEMPERATURE: re.compile(r"[°º] ?F\b|\bdeg(rees)? ?F\b|fahrenheit", re.IGNORECASE),
    WIND_SPEED: re.compile(r"\b(km/?h|kph|mph|knots|kts|ft/s|beaufort)\b", re.IGNORECASE),
    WIND_DIRECTION: re.compile(r"\b(radians|tens of degrees)\b", re.IGNORECASE),
    IRRADIANCE: re.compile(r"\b([kM]?J|kW-?h?r?) ?/ ?(c?m|hr?\b)"),
}
_BRACKETS = re.compile(r"[(\[]([^)\]]+)[)\]]")
_SCALED = re.compile(r"\b0[.,]0*1\b(?! ?m\b(?!/))|\btenths\b|\b1/10+\b|[x×*] ?10+\b", re.IGNORECASE)
_FILLER = re.compile(r"^[#\s]+|\bunits?\b", re.IGNORECASE)


def unit_in_legend(quantity: str, header: Header, column: int, where: str) -> str | None:
    """The unit that the notes give for a column, by its name or by that of its quantity."""
    name, found = header.name(column), set()
    for entry in _entries(name, header):
        unit = names.unit_in(quantity, f"{name} {entry}")
        unknown = [text for text in _BRACKETS.findall(entry) if re.search(r"[^\W\d]/[^\W\d]", text)]
        if _SCALED.search(entry) or (unknown and not unit):
            raise InputError(
                f"{where} describes column '{name}' as '{entry}', and that unit is not known. "
                f"Convert the column to one of {unit_choices(quantity)}, and say which with "
                f"units={{'{quantity}': ...}}."
            )
        found.add(unit)
    if not any(found):
        for note in header.notes:
            phrases = [note, *re.split(r"[,;|]", note)]
            meanings = (names.meaning(_FILLER.sub("", phrase)) for phrase in phrases)
            found |= {meant.unit for meant in meanings if meant and meant.role == quantity}
    units = sorted(filter(None, found))
    if len(units) > 1:
        raise InputError(
            f"{where} gives column '{name}' the units {listing(units)}. Say which holds with "
            f"units={{'{quantity}': ...}}."
        )
    return next(iter(units), None)


def refuse_unclear_unit(quantity: str, header: Header, layout: TableLayout, where: str) -> None:
    """For a column without a known unit: stop at any sign that it is not the standard one."""
    column = layout.quantities[quantity]
    for note in header.notes:
        if other := _OTHER_UNITS[quantity].search(note):
            raise InputError(
                f"{where} mentions '{other[0]}', and column '{header.name(column)}' states no "
                f"unit. Give it with units={{'{quantity}': ...}}: {unit_choices(quantity)}."
            )
    stated = []
    if names.meaning(header.name(column)) is None:
        brackets = re.findall(r"[(\[]([^)\]]+)", header.name(column))
        stated = [text for text in brackets if not re.fullmatch(r"\d+ ?c?m", text)]
    for row in [*header.rows, *header.above]:
        cells = {q: row[i] for q, i in layout.quantities.items() if i < len(row)}
        below_names = any(row is other for other in header.rows[1:])
        has_units = any(unit_named(*item) for item in cells.items())
        cell = cells.get(quantity, "")
        if names.words(cell) and (has_units or (below_names and "/" in cell)):
            stated += [cell] if cell != header.name(column) else []
    if stated:
        raise InputError(
            f"{where}: the unit '{stated[0]}' of column '{header.name(column)}' is not known. Say "
            f"which it is with units={{'{quantity}': ...}}: {unit_choices(quantity)}."
        )


def _entries(name: str, header: Header) -> Iterator[str]:
    """What follows a column's name in each note that starts with it, up to the next name."""
    others = {header.name(i) for i in range(header.width)} - {name}
    end = "|".join([*(rf"[,;|] *{re.escape(other)}(?!\w)" for other in others), "$"])
    spelled = "[ _]".join(map(re.escape, re.split(r"[ _]", name)))
    entry = re.compile(rf"(?:^[#\s]*|[,;:|] *){spelled}(?![\w(])(.+?)(?:{end})", re.IGNORECASE)
    return (match[1].strip(" \t:=,") for match in map(entry.search, header.notes) if match)
