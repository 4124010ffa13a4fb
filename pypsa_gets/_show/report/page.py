"""The pieces of a self-contained page. Each takes plain text, and returns HTML."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from html import escape
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from pypsa_gets._network.results.display import html_table
from pypsa_gets._show.report.wording import without_code

_ROWS_OPEN = 8
_MOST_ROWS = 200
_AMOUNT = re.compile(r"[^ ]*\d (M|bn)\b( a year)?[.,]?")  # kept on one line
# The page loads nothing and runs nothing, whatever a name in it may hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(title: str, subtitle: str, blocks: Iterable[str]) -> str:
    css = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    body = "\n".join(filter(None, blocks))
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<style>
{css}</style>
</head>
<body>
<main>
<header><h1>{escape(title)}</h1>{paragraph(subtitle)}</header>
{body}
<footer>Made with pypsa-gets {version("pypsa-gets")}. Large amounts are rounded to three digits
(M is a million, bn a thousand million). Each study's CSV export has the exact values.</footer>
</main>
</body>
</html>
"""


def cards(figures: Iterable[tuple[str, str, str]]) -> str:
    """Each a label, a figure and a line about it."""
    items = "".join(
        f'<div class="card"><span>{label}</span><b>{figure}</b><span>{about}</span></div>'
        for label, figure, about in (map(escape, texts) for texts in figures)
    )
    return f'<div class="cards">{items}</div>'


def section(heading: str, *blocks: str) -> str:
    return f"<section><h2>{escape(heading)}</h2>{''.join(blocks)}</section>"


def part(heading: str, about: str, *blocks: str) -> str:
    """One of several studies."""
    head = f"<h1>{escape(heading)}</h1>{paragraph(about, 'aside')}"
    return f"<article>{head}{''.join(blocks)}</article>"


def opening(findings: Iterable[str], advice: Iterable[str], basis: str) -> str:
    def prose(texts: Iterable[str]) -> str:
        marked = (_AMOUNT.sub(r"<span>\g<0></span>", escape(text)) for text in texts)
        return "".join(f'<p class="text">{html}</p>' for html in marked)

    blocks = ["<h2>Findings</h2>", prose(findings)]
    if items := prose(advice):
        blocks.append(f'<div class="advice"><h2>Recommendation</h2>{items}</div>')
    return f'<section class="opening">{"".join(blocks)}{paragraph(basis, "aside")}</section>'


def paragraph(text: str, kind: str = "text") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def code(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def notes(texts: Iterable[str]) -> str:
    return "".join(paragraph(text, "note") for text in dict.fromkeys(map(without_code, texts)))


def table(cells: pd.DataFrame, shown: int = _ROWS_OPEN) -> str:
    """The first rows, with the rest folded away."""

    def scrolling(rows: pd.DataFrame) -> str:  # only on a narrow screen
        return f'<div class="scroll">{html_table(rows)}</div>'

    if len(cells) <= shown + 2:
        return scrolling(cells)
    rest = cells.iloc[shown:_MOST_ROWS]
    label = f"{len(rest):,} more" + f", of {len(cells):,} in all" * (len(cells) > _MOST_ROWS)
    folded = f"<details><summary>{label}</summary>{scrolling(rest)}</details>"
    return scrolling(cells.head(shown)) + folded


def facts(texts: Mapping[str, str]) -> str:
    items = (f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in texts.items())
    return f"<dl>{''.join(items)}</dl>"


def picture(
    description: str, draw: Callable[[Any], object], height: float = 3.0, columns: int = 1
) -> str:
    """What `draw` puts on its axes, as an embedded SVG."""
    figure = Figure((10.5, height), layout="constrained")
    svg = io.BytesIO()
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pypsa-gets"}),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser sets the text
        draw(figure.subplots(1, columns))
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    # XML allows no control characters, not even in a name.
    text = svg.getvalue().translate(None, bytes(set(range(32)) - set(b"\t\n\r")))
    data = base64.b64encode(text).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'
