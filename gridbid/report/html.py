"""A page's markup. Every piece of text is escaped here, or travels as JSON."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from html import escape
from itertools import zip_longest
from pathlib import Path
from typing import Any

from gridbid.report.charts import COLOURS
from gridbid.report.wording import cell

ASSETS = Path(__file__).with_name("assets")
SHOWN_NOTES = 3
_CHARTING = ("uplot/uPlot.iife.min.js", "common.js", "chart.js")


def assets(*names: str | Path) -> str:
    return "\n".join((ASSETS / name).read_text(encoding="utf-8") for name in names)


def script(*names: str | Path) -> str:
    """The palette and the charting code, followed by these files."""
    return f"const COLOURS = {json.dumps(COLOURS)};\n{assets(*_CHARTING, *names)}"


def document(
    title: str,
    headline: str,
    parts: Iterable[str],
    *,
    failed: bool,
    code: str = "",
    data: Any = None,
    polls: bool = False,
) -> str:
    """The browser runs `code` and no other script, and fetches nothing unless the page `polls`."""
    policy, end = "default-src 'none'; style-src 'unsafe-inline'; img-src data:", ""
    if code:
        digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
        policy += f"; script-src 'sha256-{digest}'" + "; connect-src 'self'" * polls
        text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
        end = f'<script type="application/json" id="data">{text}</script><script>{code}</script>'
        end = f"<noscript>{paragraph('The charts need JavaScript.')}</noscript>{end}"
    style = assets("page.css", *["uplot/uPlot.min.css"] * bool(code))
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f'<style>{style}</style><p class="muted">{escape(title)}</p>'
        f'<h1 class="{"failed" * failed}">{escape(headline)}</h1>\n'
        + "\n".join(parts)
        + f"{end}</html>\n"
    )


def paragraph(text: str, *, muted: bool = False) -> str:
    return f'<p class="{"muted" * muted}">{escape(text)}</p>'


def notes(texts: Iterable[str]) -> str:
    """Past the first few, they are folded away."""
    found = [paragraph(text, muted=True) for text in texts]
    if len(found) <= SHOWN_NOTES + 1:
        return "".join(found)
    label = f"<summary>{len(found) - SHOWN_NOTES:,} more notes</summary>"
    return f"{''.join(found[:SHOWN_NOTES])}<details>{label}{''.join(found[SHOWN_NOTES:])}</details>"


def heading(title: str, caption: str) -> str:
    return f"<h2>{escape(title)}</h2>{paragraph(caption, muted=True)}" if title else ""


def figure(title: str, caption: str, content: str = "", *, scripted: bool = False) -> str:
    """If `scripted`, the page's code fills it."""
    opening = "<figure data-part>" if scripted else "<figure>"
    return f"<section>{heading(title, caption)}{opening}{content}</figure></section>"


def table(
    header: Sequence[str], rows: Sequence[Sequence[object]], decimals: Sequence[int | None] = ()
) -> str:
    numeric = [any(isinstance(row[k], int | float) for row in rows) for k in range(len(rows[0]))]

    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (escape(cell(value, places)) for value, places in zip_longest(cells, decimals))
        pairs = zip(texts, numeric, strict=True)
        return "<tr>" + "".join(f"<{tag}{' class=n' * n}>{text}" for text, n in pairs)

    head, body = line("th", header) if header else "", "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table>{head}{body}</table></div>'


def frame(page: str) -> str:
    """A page inside another, which its script cannot reach."""
    return (
        '<iframe title="gridbid report" sandbox="allow-scripts allow-downloads" '
        f'style="width:100%;height:640px;border:0" srcdoc="{escape(page)}"></iframe>'
    )
