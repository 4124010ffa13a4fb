"""Tables as text, HTML, JSON values and CSV. Names from the user's grid stay text in each."""

import csv
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ROWS_SHOWN = 24
_FIGURE = re.compile(r"-?([A-Z]{0,2}[^\w\s]|\w+\xa0)?[\d,.%–∞-]*( M| bn)?")  # with any currency

SPELLED = {"StorageUnit": "Storage unit", "ShuntImpedance": "Shunt"}

FilePath = str | os.PathLike[str]
Spell = Callable[[Any], str]  # an amount of money


def number(value: float | None, decimals: int = 0) -> str:
    if value is None or math.isnan(value):
        return "–"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("inf", "∞")


def percent(share: float | None, decimals: int = 1) -> str:
    text = number(None if share is None else 100 * share, decimals)
    return text if text == "–" else f"{text}%"


def span(low: float, high: float) -> str:
    return " to ".join(
        dict.fromkeys(f"{v:,.0f}" if abs(v) >= 1000 else f"{v:.4g}" for v in (low, high))
    )


def money_decimals(cost: float) -> int:
    """Cents are noise beside a large cost."""
    return 0 if abs(cost) >= 1e4 else 2


def in_full(cost: float) -> Spell:
    """Spells the amounts that stand beside this cost."""
    return lambda amount: number(amount, money_decimals(cost))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def assumed(topics: Mapping[str, str]) -> list[str]:
    return [f"Assumed: {topic}: {text}" for topic, text in topics.items()]


def moment(snapshot: Any) -> str:
    """A snapshot's label, without idle seconds."""
    if isinstance(snapshot, tuple):
        return " ".join(map(moment, snapshot))
    return (
        str(snapshot).removesuffix(":00") if isinstance(snapshot, pd.Timestamp) else str(snapshot)
    )


def _is_numeric(cells: Iterable[str]) -> bool:
    return all(map(_FIGURE.fullmatch, cells))


def text_table(cells: pd.DataFrame) -> str:
    """Columns of strings: numbers to the right, words to the left."""
    columns = []
    for header, column in cells.items():
        width = max(map(len, [str(header), *column]))
        align = str.rjust if _is_numeric(column) else str.ljust
        columns.append([align(cell, width) for cell in (str(header), *column)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def html_table(cells: pd.DataFrame) -> str:
    sides = ["right" if _is_numeric(column) else "left" for _, column in cells.items()]

    def row(tag: str, texts: Iterable[Any]) -> str:
        return "<tr>{}</tr>".format(
            "".join(
                f'<{tag} style="text-align:{side}">{escape(str(text))}</{tag}>'
                for side, text in zip(sides, texts, strict=True)
            )
        )

    body = "".join(row("td", texts) for texts in cells.itertuples(index=False))
    return f"<table><thead>{row('th', cells.columns)}</thead><tbody>{body}</tbody></table>"


class Printable:
    """Shows its `_parts`, sentences and tables of strings, in a terminal and in a notebook."""

    def _parts(self) -> Sequence[str | pd.DataFrame]:
        raise NotImplementedError

    def _background(self) -> Sequence[str]:
        return ()

    def describe(self) -> str:
        """The printed summary, and then what it leaves out, such as the assumptions."""
        return "\n".join([repr(self), *self._background()])

    def _shortened(self) -> Iterable[str | pd.DataFrame]:
        for part in self._parts():
            yield part if isinstance(part, str) else part.head(_ROWS_SHOWN)
            if not isinstance(part, str) and len(part) > _ROWS_SHOWN:
                yield f"… and {len(part) - _ROWS_SHOWN:,} more"

    def __repr__(self) -> str:
        parts = (p if isinstance(p, str) else f"\n{text_table(p)}\n" for p in self._shortened())
        return "\n".join(parts).replace("\n\n\n", "\n\n").strip("\n")

    def _repr_html_(self) -> str:
        return in_notebook(
            f"<p>{escape(part)}</p>" if isinstance(part, str) else html_table(part)
            for part in self._shortened()
        )


def in_notebook(blocks: Iterable[str]) -> str:
    """The classes keep a notebook from typesetting names that hold dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def plain(value: Any) -> Any:
    """JSON values: a table is a list of rows, and a number that is not finite is None."""
    if isinstance(value, pd.DataFrame):
        return plain(_with_index(value).to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | pd.Index | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def write_csv(table: pd.DataFrame, path: FilePath) -> None:
    """Text is quoted, and gets an apostrophe in front where a spreadsheet would run it."""

    def cell(value: Any) -> Any:
        if isinstance(value, tuple):
            value = "; ".join(" ".join(v) if isinstance(v, tuple) else str(v) for v in value)
        if isinstance(value, str) and (
            value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
        ):
            return f"'{value}"
        return value

    # The byte order mark tells spreadsheets the encoding; pandas skips it.
    _with_index(table).map(cell).to_csv(
        path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8-sig"
    )


def _with_index(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index() if any(table.index.names) else table
