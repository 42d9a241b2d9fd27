"""One self-contained HTML page. Every string is escaped, since channel names are users' text."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from gpucal import __version__
from gpucal._base.words import counted

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1100px; margin: 1.5em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.4em; margin: 0 0 .6em } h2 { font-size: 1.1em; margin: 1.5em 0 .1em }
.verdict { padding: .6em 1em; border-left: 6px solid; font-weight: 600 }
.good { border-color: #2b8a3e; background: #ebfbee }
.bad { border-color: #c92a2a; background: #fff5f5 }
.doubtful { border-color: #e67700; background: #fff9db }
.warnings { border-color: #adb5bd; background: #f8f9fa }
.findings, .warnings { margin: 0; padding: .3em 1em .7em 2.2em; border-left-width: 6px;
                       border-left-style: solid }
table { border-collapse: collapse; margin: 1em 0 }
th, td { text-align: left; padding: 1px 1.5em 1px 0 }
th { font-weight: 500; color: #5b6675; white-space: nowrap; vertical-align: top }
p, footer { color: #5b6675; margin: .2em 0 } footer { margin-top: 2em } img { max-width: 100% }
"""


class Section(NamedTuple):
    title: str
    caption: str
    png: bytes


class Page(NamedTuple):
    title: str
    verdict: str
    passed: bool
    # Its findings come first, then its other warnings.
    summary: Mapping[str, Any]
    rows: Iterable[tuple[str, str]]
    sections: Iterable[Section]

    def write(self, path: Path) -> None:
        codes = {found["text"]: found["code"] for found in self.summary.get("findings", ())}
        notes = [text for text in self.summary["warnings"] if text not in codes]
        tone = "bad" if not self.passed else "doubtful" if codes else "good"
        verdict = f"{counted(len(codes), 'finding')}. " * bool(codes) + self.verdict
        findings = "".join(
            f"<li><b>{escape(code)}</b>: {escape(text)}</li>" for text, code in codes.items()
        )
        warnings = "".join(f"<li>{escape(text)}</li>" for text in notes)
        rows = "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in self.rows)
        parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(self.title)}</title><style>{_STYLE}</style>",
            f"<h1>{escape(self.title)}</h1>",
            f'<div class="verdict {tone}">{escape(verdict)}</div>',
            f'<ul class="findings {tone}">{findings}</ul>' * bool(findings),
            f'<ul class="warnings">{warnings}</ul>' * bool(warnings),
            f"<table>{rows}</table>",
            *(
                f'<h2>{escape(title)}</h2><p>{escape(caption)}</p><img alt="{escape(title)}" '
                f'src="data:image/png;base64,{base64.b64encode(png).decode()}">'
                for title, caption, png in self.sections
            ),
            f"<footer>gpucal {__version__}. Corrected time = time − offset.</footer></html>",
        ]
        path.write_text("\n".join(parts), "utf-8", errors="replace")
