"""The figures that are not of one value for each channel."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._checks.distribution import Distribution
from gpucal._checks.peak import Core
from gpucal._data.calibration import WalkCurve
from gpucal._report.figure import BLUE, COLOURS, DIVERGING, GREY, Figure

_LOG = {"type": "log", "dtick": 1, "exponentformat": "power"}
_MOST_STEPS = 5000


def _bins(count: int, low: float, high: float, tick: float = 0.0) -> Floats:
    width = max(high - low, 1e-6) / int(np.clip(2 * math.sqrt(count), 15, 120))
    if tick:  # whole ticks, or the bins would comb
        width = tick * math.ceil(width / tick)
    return np.asarray(width * (np.arange(low // width - 1, high // width + 2) + 0.499))


def _stairs(figure: Figure, counts: Floats, edges: Floats, colour: str, **trace: object) -> None:
    line = {"color": colour, "width": 1.5, "shape": "hvh"}
    figure.add(
        "scatter", None, x=(edges[1:] + edges[:-1]) / 2, y=counts, mode="lines", line=line, **trace
    )


def histogram(values: Floats, label: str, counted: str, width: float = 1.0) -> Figure:
    figure, values = Figure(label, counted, width=width), values[np.isfinite(values)]
    if len(values):
        edges = _bins(len(values), *np.quantile(values, [0.0005, 0.9995]))
        _stairs(figure, np.histogram(values, edges)[0], edges, BLUE)
    return figure


def distributions(
    series: Mapping[str, tuple[Distribution, Core]], tick: float, label: str
) -> list[Figure]:
    """A close view with the fitted cores, and a wide and logarithmic one."""
    near, far = Figure(label, "pairs per bin", width=0.5), Figure(label, "pairs per bin", width=0.5)
    far.axes(yaxis=_LOG)
    reach = max(float(np.quantile(one.sample, 0.999)) for one, _ in series.values())
    close = min(reach, max(4 * core.width for _, core in series.values()))
    for figure, end in (near, close), (far, 1.5 * reach):
        edges = _bins(min(len(one.sample) for one, _ in series.values()), -end, end, tick)
        step = edges[1] - edges[0]
        for (name, (values, core)), colour in zip(series.items(), (GREY, BLUE), strict=False):
            # A pair has no order, so each counts half on either side of zero.
            counts = sum(np.histogram(sign * values.sample, edges)[0] for sign in (1, -1))
            scaled = np.asarray(counts * values.count / len(values.sample) / 2)
            _stairs(figure, scaled, edges, colour, name=name)
            if figure is near and core.width > step:
                x = np.linspace(edges[0], edges[-1], 300)
                height = core.area * step / core.width / math.sqrt(2 * math.pi)
                line = {"color": colour, "dash": "dash", "width": 1}
                curve = height * np.exp(-((x / core.width) ** 2) / 2)
                figure.add(x=x, y=curve, mode="lines", line=line, hoverinfo="skip")
    return [near, far]


def residuals(
    title: str, own: Floats, usual: Floats, core: float, tick: float, label: str
) -> Figure:
    """Of some channels' pairs, over the shape that all pairs have."""
    figure = Figure(label, "pairs", title, width=1 / 3, height=230)
    low, high = np.quantile(own, [0.02, 0.98])
    edges = _bins(len(own) // 3, min(low, 0) - 4 * core, max(high, 0) + 4 * core, tick)
    shape = sum(np.histogram(sign * usual, edges)[0] for sign in (1, -1)) / len(usual) / 2
    _stairs(figure, np.asarray(shape * len(own)), edges, GREY)
    _stairs(figure, np.histogram(own, edges)[0], edges, COLOURS[1])
    return figure


def convergence(history: Floats, label: str) -> Figure:
    figure, stride = Figure("iteration", label, height=240), 1 + len(history) // _MOST_STEPS
    steps = np.maximum(history[::stride], 1e-17)
    mode = "lines+markers" if len(steps) < 200 else "lines"
    figure.add(x=1 + stride * np.arange(len(steps)), y=steps, mode=mode, line={"color": BLUE})
    figure.axes(yaxis=_LOG | {"dtick": 2}, xaxis={"dtick": 1} if len(steps) < 12 else {})
    return figure


def _matrix(title: str, names: Array, width: float) -> Figure:
    figure = Figure("partner", "channel", title, width=width, height=470)
    for axis in "xaxis", "yaxis":
        figure.label(axis, names, 6)
    figure.axes(yaxis={"autorange": "reversed"})
    return figure


def crossing_matrix(shares: Floats, names: Array) -> Figure:
    figure = _matrix("", names, 0.6)
    z = np.log10(np.where(shares > 0, shares, np.nan))
    hint = "10^%{z:.2f} of the row's pairs<extra></extra>"
    figure.heatmap(z, "log₁₀ of the share", {"colorscale": "Viridis"}, hovertemplate=hint)
    return figure


def partner_means(means: Mapping[str, Floats], channels: Array, label: str) -> list[Figure]:
    reach = max(float(np.nanquantile(np.abs(matrix), 0.99)) for matrix in means.values()) or 1.0
    colours = {"colorscale": DIVERGING, "zmin": -reach, "zmax": reach}
    figures = [_matrix(name, channels, 0.5) for name in means]
    for figure, matrix in zip(figures, means.values(), strict=True):
        figure.heatmap(matrix, label, colours, hovertemplate="%{z:.3g}<extra></extra>")
    return figures


def walk_curve(walk: WalkCurve, scales: Floats | None) -> list[Figure]:
    curve = Figure("charge", "time walk (ns)", width=1.0 if scales is None else 0.5)
    bars = {} if walk.errors is None else {"array": np.nan_to_num(walk.errors).tolist()}
    curve.add(x=walk.charges, y=walk.values, error_y=bars, line={"color": BLUE})
    if scales is None:
        return [curve]
    return [curve, histogram(scales, "scale of the curve", "channels", 0.5)]


def time_against_charge(walk: WalkCurve) -> Figure:
    (figure,) = walk_curve(walk, None)
    figure.y = "time left (ns)"
    return figure


def convergence_rates(alphas: Floats, rates: Sequence[float], eigenvalues: Floats) -> list[Figure]:
    left = Figure("largest first", "eigenvalue", width=0.5)
    left.add(y=eigenvalues[::-1], mode="markers", marker={"color": BLUE, "size": 4})
    left.axes(yaxis={"range": [-1.05, 1.05]})
    if len(eigenvalues) == 3:
        left.label("xaxis", np.array(["λ₀", "λ₁", "λ_min"]))
    right = Figure("damping α", "error left after an iteration", width=0.5)
    right.add(x=alphas, y=np.array(rates), mode="lines", line={"color": BLUE})
    right.axes(yaxis={"range": [0, 1.05]})
    return [left, right]
