"""One HTML file, built from top to bottom. Every text given to it is escaped."""

import html
import json
from collections.abc import Iterable, Sequence
from importlib.resources import files
from pathlib import Path

from pcn._paths import PLOTLY_JS
from pcn._report.chart import Chart
from pcn._report.whole_file import whole_file
from pcn._rules.text import printable

# The browser itself then refuses to fetch anything.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"


class Page:
    def __init__(self, title: str) -> None:
        self._title = _escaped(title)
        self._parts = [f"<h1>{self._title}</h1>"]
        self._has_charts = False

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_escaped(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{_escaped(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning" role="note">{_escaped(text)}</p>')

    def code(self, text: str) -> None:
        lines = "\n".join(map(_escaped, text.splitlines()))
        self._parts.append(f'<pre tabindex="0">{lines}</pre>')

    def table(self, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """The first column names the row; the others are aligned as numbers."""
        head = "".join(f'<th scope="col">{_escaped(column)}</th>' for column in columns)
        body = "".join(
            "<tr>" + "".join(f"<td>{_escaped(str(cell))}</td>" for cell in row) + "</tr>" for row in rows
        )
        self._parts.append(
            f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
        )

    def chart(self, chart: Chart) -> None:
        self.heading(chart.title)
        figure = html.escape(json.dumps(chart.figure(), separators=(",", ":")))
        self._parts.append(
            f'<div class="chart" role="figure" aria-label="{_escaped(chart.title)}" data-figure="{figure}">'
            "<noscript>This chart needs JavaScript.</noscript></div>"
        )
        self._has_charts = True

    def html(self) -> str:
        return "\n".join(
            [
                '<!doctype html><html lang="en"><head><meta charset="utf-8">',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{self._title}</title><style>{_asset('page.css')}</style></head><body><main>",
                *self._parts,
                "</main>",
                _scripts() if self._has_charts else "",
                "</body></html>\n",
            ]
        )

    def write(self, path: Path) -> None:
        with whole_file(path) as file:
            file.write(self.html().encode())


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _asset(name: str) -> str:
    return files("pcn._report").joinpath(name).read_text(encoding="utf-8")


def _scripts() -> str:
    library = PLOTLY_JS.read_text(encoding="utf-8")
    return f"<script>{library}</script>\n<script>{_asset('charts.js')}</script>"
