"""A text file or a workbook as numbered rows of text cells."""

import csv
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from pypsa_gets._errors import InputError, import_extra
from pypsa_gets._io.text import decode_text, read_bytes

_HEAD_ROWS = 300  # the header must be among these
_SEPARATORS = (",", ";", "\t", "|", " ")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as .xlsx or CSV",
    **dict.fromkeys(
        (b"\x89HDF", b"CDF\x01", b"CDF\x02"),
        "netCDF, not a table. If it is gridded weather, pass its path to add_dlr",
    ),
    b"\x1f\x8b": "compressed. Unpack it first",
}

Row = tuple[int, list[str]]


@dataclass
class Sheet:
    """The rows that are not empty, each with its number in the file."""

    name: str | None  # None in a text file
    head: list[Row]
    rest: Iterator[Row]
    separator: str | None = None  # None in a workbook

    @property
    def spaced(self) -> bool:
        """Split at spaces, so that an empty cell leaves no trace."""
        return self.separator == " "


def sheets(path: Path, max_bytes: int) -> Iterator[Sheet]:
    """Each sheet of a workbook, or a text file split by each likely separator.

    `max_bytes` also limits a workbook once it is unpacked.
    """
    data = read_bytes(path, max_bytes)
    for mark, what in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"'{path}' is {what}.")
    if data.startswith(b"PK\x03\x04"):
        yield from _workbook_sheets(data, path, max_bytes)
        return
    text = decode_text(data, str(path))
    del data
    if not text or text.isspace():
        raise InputError(f"'{path}' is empty.")
    start = text[:200_000]
    for separator in _SEPARATORS:
        if separator in start or separator == ",":
            yield _sheet(None, _text_rows(text, separator, path), separator)


def _sheet(name: str | None, rows: Iterator[Row], separator: str | None = None) -> Sheet:
    filled = (row for row in rows if any(cell.strip() for cell in row[1]))
    head = [(line, [c.strip() for c in cells]) for line, cells in islice(filled, _HEAD_ROWS)]
    return Sheet(name, head, filled, separator)


def _text_rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    lines = (match.group() for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(
        (line.strip() + "\n" for line in lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    start = 1
    try:
        for cells in reader:
            # An open quote swallows the rows after it.
            if reader.line_num > start and any(
                re.search(rf"\n.*\d[{separator}] *-?\d", cell) for cell in cells
            ):
                raise csv.Error("a quotation mark is not closed")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"'{path}', line {start}: this is not valid CSV ({error}).") from error


def _workbook_sheets(data: bytes, path: Path, max_bytes: int) -> Iterator[Sheet]:
    openpyxl = import_extra("openpyxl", "weather")
    with _as_input_error(path):
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if unpacked > max_bytes:
        raise InputError(f"'{path}' unpacks to more than the limit of {max_bytes / 1e6:g} MB.")
    with _as_input_error(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        yield _sheet(sheet.title, _workbook_rows(sheet, path))


def _workbook_rows(sheet: Any, path: Path) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state too small a range
    with _as_input_error(path):
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield number, [_as_text(value) for value in values]


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, ValueError, OSError) as error:
        raise InputError(
            f"'{path}' is not an Excel workbook (.xlsx), or is damaged: {error}. If it is a zip "
            "archive or another kind of spreadsheet, unpack it or save it as CSV."
        ) from error


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime) and value.year < 1901:
        value = value - datetime(1899, 12, 31)  # a time of 24:00 or later
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)
