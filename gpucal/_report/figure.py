"""Figures and tables as the plain data that ``page.js`` hands to Plotly.

Plotly's own classes would check every value, which takes longer than the fit.
"""

from __future__ import annotations

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.channels import factorize

BLUE, GREY, BLACK = "#1864ab", "#868e96", "#000000"
COLOURS = ("#e67700", "#c92a2a", "#9c36b5", "#2b8a3e", "#0c8599", "#5f3dc4", "#a61e4d", "#5c940d")
DIVERGING = [[0, "#1c4fa1"], [0.25, "#74a9e0"], [0.5, "#e9e7e0"], [0.75, "#f0946b"], [1, "#b3141f"]]
# Beyond this, float32 loses picoseconds.
_SHORT = 1e3


def packed(values: Any) -> dict[str, str]:
    """Numbers in Plotly's binary form."""
    array = np.asarray(values)
    if array.dtype.kind in "iu" and np.abs(array).max(initial=0) < 2**31:
        code = "u2" if array.min(initial=0) >= 0 and array.max(initial=0) < 2**16 else "i4"
    else:
        code = "f8" if (np.abs(array) > _SHORT).any() else "f4"
    data = base64.b64encode(array.astype(f"<{code}").tobytes()).decode()
    return {"dtype": code, "bdata": data, "shape": ", ".join(map(str, array.shape))}


def plain(text: Any) -> str:
    """Plotly reads tags in its labels, and users' names must stay text."""
    return escape(str(text), quote=False)


@dataclass
class Figure:
    """``width`` is its share of the page's, and ``height`` is in pixels."""

    x: str
    y: str
    title: str = ""
    width: float = 1.0
    height: int = 300
    # Whether the x axis counts the page's channels, and is to be labelled with their IDs.
    by_channel: bool = False
    layout: dict[str, Any] = field(default_factory=dict)
    _traces: list[dict[str, Any]] = field(default_factory=list)
    _rows: list[dict[str, str] | None] = field(default_factory=list)

    def add(self, kind: str = "scatter", rows: Array | None = None, **trace: Any) -> None:
        """``rows`` says which of the page's channels each point is, or −1."""
        trace = {key: packed(v) if isinstance(v, np.ndarray) else v for key, v in trace.items()}
        trace = {"type": kind, "showlegend": "name" in trace, **trace}
        self._traces.append(trace if rows is None else trace | {"hoverinfo": "none"})
        self._rows.append(None if rows is None else packed(rows.ravel() + 1))

    def heatmap(self, z: Floats, label: str, colours: Mapping[str, Any], **trace: Any) -> None:
        self.add("heatmap", z=z, colorbar=colour_bar(label), hoverongaps=False, **colours, **trace)
        self.axes(xaxis={"showgrid": False}, yaxis={"showgrid": False})

    def hide_colour_bar(self) -> None:
        for trace in self._traces:
            if "colorbar" in (holder := trace.get("marker", trace)):
                holder["showscale"] = False

    def axes(self, **changes: Mapping[str, Any]) -> None:
        for axis, settings in changes.items():
            self.layout[axis] = self.layout.get(axis, {}) | dict(settings)

    def label(self, axis: str, names: Array, most: int = 12) -> None:
        """Give names to the places 0, 1, 2, … along an axis."""
        places = np.arange(0, len(names), -(-len(names) // most))
        text = [plain(str(name)[:24]) for name in names[places]]
        self.axes(**{axis: {"tickvals": places.tolist(), "ticktext": text}})

    def data(self) -> dict[str, Any]:
        frame = {"showline": True, "mirror": True, "linecolor": GREY, "zeroline": False}
        frame |= {"automargin": True, "ticks": "outside", "gridcolor": "#f1f3f5"}
        axes = {
            axis: frame
            | {"title": {"text": plain(title), "standoff": 6}}
            | self.layout.get(axis, {})
            for axis, title in (("xaxis", self.x), ("yaxis", self.y))
        }
        layout = {
            "title": {"text": plain(self.title), "font": {"size": 13}, "x": 0, "xref": "paper"},
            "margin": {"l": 60, "r": 15, "t": 32, "b": 45},
            "legend": {
                "orientation": "h",
                "y": 1.01,
                "yanchor": "bottom",
                "itemsizing": "constant",
            },
            "font": {"family": "system-ui, sans-serif", "size": 12},
            "hovermode": "closest",
        }
        return {
            "traces": self._traces,
            "layout": layout | self.layout | axes,
            "rows": self._rows,
            "byChannel": self.by_channel,
        }


def colour_bar(label: str) -> dict[str, Any]:
    return {"title": {"text": plain(label), "side": "right"}, "thickness": 12, "outlinewidth": 0}


def table_data(columns: Mapping[str, Array]) -> list[dict[str, Any]]:
    """Text goes as its distinct values and their numbers, since most of it repeats."""
    data = []
    for name, values in columns.items():
        if values.dtype.kind != "U":
            data.append({"name": name, "values": packed(values)})
            continue
        labels, codes = factorize(values)
        data.append({"name": name, "labels": labels.tolist(), "values": packed(codes)})
    return data
