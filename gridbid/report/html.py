"""The page's parts. Every piece of text passes through `escape` here, and nowhere else."""

from collections.abc import Iterable, Sequence
from html import escape

from gridbid.results.wording import cell

SHOWN_ROWS = 15
MAX_ROWS = 2000
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1d242b;max-width:62rem;margin:2rem auto;
padding:0 1rem;background:#fff;overflow-wrap:anywhere}
h1{font-size:1.45rem;line-height:1.3;border-left:6px solid #3f9b6b;padding-left:.8rem}
h1.failed{border-color:#c9514f}h2{font-size:1.1rem;margin:2.2rem 0 .1rem}
p{margin:.3rem 0}.muted{color:#59636d}figure{margin:0}svg{width:100%;height:auto}
.legend{display:flex;flex-wrap:wrap;gap:.1rem 1.1rem;font-size:.87rem;padding-left:7%}
.legend i{display:inline-block;width:.8em;height:.8em;margin-right:.35em;border-radius:2px}
.scroll{overflow-x:auto}table{border-collapse:collapse;margin:.5rem 0;
font-variant-numeric:tabular-nums}
td,th{padding:.15rem .9rem .15rem 0;text-align:left;border-bottom:1px solid #e6e9ec;max-width:30rem}
th{overflow-wrap:normal}.n{text-align:right;white-space:nowrap}th.n{white-space:normal}
td:first-child{min-width:5.6rem}summary{cursor:pointer;color:#2f6db3}
"""


def document(title: str, headline: str, parts: Iterable[str], *, failed: bool) -> str:
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f'<style>{_STYLE}</style><p class="muted">{escape(title)}</p>'
        f'<h1 class="{"failed" * failed}">{escape(headline)}</h1>\n'
        + "\n".join(parts)
        + "</html>\n"
    )


def paragraph(text: str, *, muted: bool = False) -> str:
    return f'<p class="{"muted" * muted}">{escape(text)}</p>'


def heading(title: str, caption: str) -> str:
    return f"<h2>{escape(title)}</h2>{paragraph(caption, muted=True)}"


def figure(title: str, caption: str, svg: str, legend: Sequence[tuple[str, str]] = ()) -> str:
    keys = "".join(
        f'<span><i style="background:{colour}"></i>{escape(name)}</span>' for colour, name in legend
    )
    return f'{heading(title, caption)}<figure>{svg}<div class="legend">{keys}</div></figure>'


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    numeric = [any(isinstance(row[k], int | float) for row in rows) for k in range(len(rows[0]))]

    def line(tag: str, cells: Sequence[object]) -> str:
        pairs = zip(cells, numeric, strict=True)
        return "<tr>" + "".join(f"<{tag}{' class=n' * n}>{escape(cell(c))}" for c, n in pairs)

    head = line("th", header) if header else ""
    return (
        f'<div class="scroll"><table>{head}{"".join(line("td", row) for row in rows)}</table></div>'
    )


def ranked(header: Sequence[str], rows: Sequence[Sequence[object]], noun: str) -> str:
    """A table whose later rows are folded away if there are many."""
    if len(rows) <= 2 * SHOWN_ROWS:
        return table(header, rows)
    rest = rows[SHOWN_ROWS:MAX_ROWS]
    more = folded(f"{len(rest):,} more {noun}", table(header, rest))
    return table(header, rows[:SHOWN_ROWS]) + more


def folded(label: str, content: str) -> str:
    return f"<details><summary>{escape(label)}</summary>{content}</details>"
