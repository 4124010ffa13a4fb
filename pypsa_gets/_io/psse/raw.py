"""The few things in a RAW or RAWX file that pypowsybl drops. It has read the file already."""

import bz2
import gzip
import json
import lzma
import math
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from pypsa_gets._errors import InputError
from pypsa_gets._io.psse.case import plain
from pypsa_gets._io.text import decode_text

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/'"]*)\s*(,|/.*)?""")
# In the order of the file, by their names in RAWX. Version 35 adds "general" and "sysswd".
_SECTIONS = (
    "general bus load fixshunt generator acline sysswd transformer area twotermdc vscdc impcor "
    "ntermdc msline zone iatrans owner facts swshunt gne indmach"
)
_BUS_FIELDS = "ibus name baskv ide area zone owner vm va nvhi nvlo"
_NEEDED = {
    "bus": "bus",
    "load": "load",
    "fixshunt": "shunt",
    "generator": "generator",
    "acline": "branch",
    "transformer": "transformer",
}
# What is dropped, and how many fields of a record name it.
_DROPPED = {
    "sysswd": ("system switching device", 3),
    "ntermdc": ("multi-terminal DC line", 1),
    "facts": ("FACTS device", 1),
    "gne": ("GNE device", 1),
    "indmach": ("induction machine", 2),
}

Winding = tuple[tuple[int, ...], str, int]  # a branch's buses, its circuit, and which winding


@dataclass
class Extras:
    rates: dict[Winding, tuple[float, float]] = field(default_factory=dict)  # B and C, in MVA
    names: dict[int, str] = field(default_factory=dict)  # of buses
    voltages: dict[int, tuple[float, float]] = field(default_factory=dict)  # least, most
    regions: dict[int, tuple[int, int, int]] = field(default_factory=dict)  # area, zone, owner
    dropped: dict[str, list[str]] = field(default_factory=dict)  # names by kind of element


def read_extras(path: Path) -> Extras:
    text = decode_text(_content(path), str(path))
    extras = Extras()
    try:
        records = _rawx_records(text) if text.lstrip().startswith("{") else _raw_records(text)
        for section, cells in records:
            if section == "bus":
                area, zone, owner = (int(_number(cells, k, 1)) for k in (4, 5, 6))
                extras.regions[int(cells[0])] = area, zone, owner
                extras.voltages[int(cells[0])] = _number(cells, 10), _number(cells, 9, math.inf)
                extras.names[int(cells[0])] = str(cells[1] or "")
            elif section == "load" and _number(cells, 14) and _number(cells, 16):
                own = extras.dropped.setdefault("distributed generation of load", [])
                own.append(f"{cells[0]}-{plain(cells[1])}")
            elif section == "winding":
                buses, circuit, winding, *rates = cells
                ends = tuple(abs(int(bus)) for bus in buses if int(bus or 0))
                extras.rates[ends, plain(circuit), winding] = _number(rates, 0), _number(rates, 1)
            elif section in _DROPPED:
                kind, count = _DROPPED[section]
                name = "-".join(str(cell).strip() for cell in cells[:count])
                extras.dropped.setdefault(kind, []).append(name)
    except (ValueError, LookupError) as error:
        raise InputError(f"Cannot read '{path}': {error}.") from error
    return extras


def _content(path: Path) -> bytes:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if re.search(r"\.rawx?$", name, re.I)]
            return archive.read(names[0])
    with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as stream:
        return stream.read()


def _raw_records(text: str) -> Iterator[tuple[str, list[Any]]]:
    lines = (line for line in text.split("\n") if not line.lstrip().startswith("@!"))
    is_new = _number(_fields(next(lines)), 2, 33) >= 35
    next(lines), next(lines)  # the title
    rows = (_fields(line) for line in lines if line.strip())
    for section in _SECTIONS.split():
        if section in ("general", "sysswd") and not is_new:
            continue
        for cells in rows:
            if cells[0].upper() == "Q" and len(cells) == 1:
                return
            if cells[0] == "0" and not any(cells[1:]):
                break
            if section == "acline":
                yield "winding", [cells[:2], cells[2], 0, *cells[8 if is_new else 7 :][:2]]
            elif section == "transformer":
                has_three = bool(_number(cells, 2))
                windings = list(islice(rows, 4 if has_three else 3))[1:]
                for k, own in enumerate(windings if has_three else windings[:1]):
                    yield "winding", [cells[:3], cells[3], k, *own[4:6]]
            else:
                yield section, cells
                if section == "ntermdc":  # its converters, buses and links
                    list(islice(rows, sum(map(int, cells[1:4]))))
                elif section == "gne":  # of varying length, so no record after it can be told
                    return
        else:
            if section in _NEEDED:
                raise ValueError(f"it ends within the {_NEEDED[section]} data, so it is cut short")


def _rawx_records(text: str) -> Iterator[tuple[str, list[Any]]]:
    tables = json.loads(text)["network"]
    for section in ("bus", "load", "acline", "transformer", *_DROPPED):
        table = tables.get(section, {})
        for cells in table.get("data", []):
            row = dict(zip(table["fields"], cells, strict=False))
            buses = [row.get(end) or 0 for end in ("ibus", "jbus", "kbus")]
            if section == "bus":
                yield section, list(map(row.get, _BUS_FIELDS.split()))
            elif section in ("load", *_DROPPED):
                yield section, cells
            else:
                prefixes = [""] if section == "acline" else ["wdg1", "wdg2", "wdg3"]
                for k, prefix in enumerate(prefixes if buses[2] else prefixes[:1]):
                    rates = row.get(f"{prefix}rate2"), row.get(f"{prefix}rate3")
                    yield "winding", [buses, str(row.get("ckt") or ""), k, *rates]


def _fields(line: str) -> list[str]:
    """Commas or blanks part them, and a slash starts a comment."""
    return [match[1].strip("'\"") for match in _FIELD.finditer(line) if match[0]] or [""]


def _number(cells: list[Any], place: int, default: float = 0.0) -> float:
    return default if place >= len(cells) or cells[place] in ("", None) else float(cells[place])
