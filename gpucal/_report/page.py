"""One HTML page that fetches nothing. Users' names are text, in the markup and in the script."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpucal import __version__
from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._report.figure import Figure, packed, table_data

if TYPE_CHECKING:
    from gpucal._report.roster import Roster

_HERE = Path(__file__).parent
# The browser itself then refuses any request.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)
_TONES = {
    "good": ("#2b8a3e", "#ebfbee"),
    "doubtful": ("#e67700", "#fff9db"),
    "bad": ("#c92a2a", "#fff5f5"),
    "notes": ("#adb5bd", "#f8f9fa"),
}


class Section(NamedTuple):
    title: str
    caption: str
    figures: Sequence[Figure] = ()
    # The columns of a sortable table.
    table: Mapping[str, Array] | None = None
    # Whether the table of the page's channels stands here.
    lists_channels: bool = False


class Heading(NamedTuple):
    """The top of a page, and all that a notebook shows of a result."""

    title: str
    verdict: str
    passed: bool
    summary: Mapping[str, Any]
    rows: Iterable[tuple[str, str]]

    def html(self) -> str:
        """The styles stand in the tags, where they cannot reach the rest of a notebook."""
        findings = self.summary.get("findings", ())
        has_news = findings or self.summary.get("changes") or self.summary.get("moved")
        tone = "bad" if not self.passed else "doubtful" if has_news else "good"
        items = [f"<b>{escape(one['code'])}</b>: {escape(one['text'])}" for one in findings]
        told = {finding["text"] for finding in findings}
        notes = [escape(text) for text in self.summary.get("warnings", ()) if text not in told]
        cell = "text-align:left;vertical-align:top;padding:1px 1.5em 1px 0"
        rows = "".join(
            f'<tr><th style="{cell};font-weight:500;white-space:nowrap;opacity:.7">{escape(label)}'
            f'</th><td style="{cell}">{escape(text)}</td></tr>'
            for label, text in _shortened(self.rows)
        )
        return (
            _box(tone, f"<b>{escape(self.verdict)}</b>", items)
            + _box("notes", "", notes) * bool(notes)
            + f'<table style="border-collapse:collapse;margin:.8em 0">{rows}</table>'
        )


def _shortened(rows: Iterable[tuple[str, str]], most: int = 5) -> Iterator[tuple[str, str]]:
    """A long list under one label would push the plots out of sight."""
    place = 0
    for label, text in rows:
        if (place := 0 if label else place + 1) <= most:
            yield label, text if place < most else "…"


def _box(tone: str, top: str, items: Sequence[str]) -> str:
    edge, fill = _TONES[tone]
    style = f"border-left:6px solid {edge};background:{fill};color:#1c2430;padding:.5em 1em"
    listed = "".join(f"<li>{item}</li>" for item in items)
    listed = f'<ul style="margin:.2em 0;padding-left:1.2em">{listed}</ul>' * bool(items)
    return f'<div class="{tone}" style="{style}">{top}{listed}</div>'


@dataclass(frozen=True, repr=False)
class Page:
    heading: Heading
    roster: Roster
    sections: Sequence[Section]

    def html(self) -> str:
        title, data = escape(self.heading.title), dict[str, list[Any]](figures=[], tables=[])
        body = [self._section(section, data) for section in self.sections]
        channels = {
            "ids": self.roster.channels.astype(str).tolist(),
            "order": packed(np.argsort(self.roster.ranks)),
            "columns": table_data(self.roster.columns),
            "flagged": packed(self.roster.flagged.astype(np.int64)),
        }
        # Without "<", no name can end the script or open a comment in it.
        text = json.dumps(data | {"channels": channels}, allow_nan=False).replace("<", "\\u003c")
        parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<link rel="icon" href="data:,"><title>{title}</title>',
            f"<style>{(_HERE / 'page.css').read_text('utf-8')}</style>",
            f"<h1>{title}</h1>{self.heading.html()}",
            "<noscript><p>The plots and tables need JavaScript.</p></noscript>",
            *body,
            f"<footer>gpucal {__version__}. Point at a channel to read it. Drag to zoom, and "
            'double-click to zoom out.</footer><div id="tip" hidden></div>',
            f'<script type="application/json" id="data">{text}</script>',
            f"<script>{_plotly()}</script>",
            f"<script>{(_HERE / 'page.js').read_text('utf-8')}</script></html>",
        ]
        return "\n".join(parts)

    @staticmethod
    def _section(section: Section, data: dict[str, list[Any]]) -> str:
        parts = [f"<section><h2>{escape(section.title)}</h2><p>{escape(section.caption)}</p>"]
        for figure in section.figures:
            data["figures"].append(figure.data())
            size = f"width:{100 * figure.width:.2f}%;height:{figure.height}px"
            parts.append(f'<div class="figure" style="{size}"></div>')
        if section.table is not None:
            data["tables"].append(table_data(section.table))
            parts.append('<div class="listing units"></div>')
        if section.lists_channels:
            parts.append('<div class="listing" id="channels"></div>')
        return "".join([*parts, "</section>"])

    def write(self, path: Path) -> None:
        path.write_text(self.html(), "utf-8", errors="replace")

    def _repr_html_(self) -> str:
        size = "width:100%;height:800px;border:0"
        allowed = "allow-scripts allow-downloads"
        return (
            f'<iframe sandbox="{allowed}" style="{size}" srcdoc="{escape(self.html())}"></iframe>'
        )


def _plotly() -> str:
    """The browser library, as the plotly package ships it."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError("a report needs the package plotly: install it")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
