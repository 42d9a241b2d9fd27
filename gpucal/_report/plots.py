"""The figures of the reports, each drawn from plain arrays into a PNG."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gpucal._base.threads import blocks
from gpucal._base.types import Array, Floats
from gpucal._checks.distribution import Distribution
from gpucal._checks.peak import Core
from gpucal._data.calibration import WalkCurve

BLUE, GREY = "#1864ab", "#868e96"
_MARKED = ("#e67700", "#c92a2a", "#9c36b5", "#2b8a3e", "#0c8599")
_CHANNELS_A_ROW = 15_000


def _figure(rows: int = 1, columns: int = 1, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(11, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a channel's name may lack a glyph
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def _channel_ticks(axis: Any, channels: Array, rows: slice, most: int = 9) -> None:
    """Channels are placed by rank, which spreads sparse IDs evenly, and labelled by ID."""
    places = np.unique(np.linspace(rows.start, rows.stop - 1, most).round().astype(int))
    axis.set_ticks(places, [str(name)[:20] for name in channels[places]], parse_math=False, size=8)


def _bins(sample: Floats, low: float, high: float, tick: float) -> Floats:
    count = int(np.clip(2 * math.sqrt(len(sample)), 15, 160))
    width = max(high - low, 1e-6) / count
    if tick:  # whole ticks, or the bins would comb
        width = tick * math.ceil(width / tick)
    return np.asarray(width * (np.arange(low // width - 1, high // width + 2) + 0.499))


def distributions(
    series: Mapping[str, tuple[Distribution, Core]], tick: float, label: str = "Δ (ns)"
) -> bytes:
    figure, (near, far) = _figure(columns=2, height=3.3)
    cores = [core for _, core in series.values()]
    # A pair has no order, so each counts half on either side of zero.
    mirrored = {name: np.r_[one.sample, -one.sample] for name, (one, _) in series.items()}
    everything = np.concatenate(list(mirrored.values()))
    reach = float(np.quantile(everything, 0.9995))
    close = min(reach, max(4 * core.width for core in cores))
    spans = (-close, close), (-1.5 * reach, 1.5 * reach)
    for axes, span in zip((near, far), spans, strict=True):
        edges = _bins(everything, *span, tick)
        for (name, (values, core)), colour in zip(series.items(), (GREY, BLUE), strict=False):
            counts = np.histogram(mirrored[name], edges)[0] * values.count / len(mirrored[name])
            axes.stairs(counts, edges, color=colour, linewidth=1.5, label=name)
            if axes is near and core.width > edges[1] - edges[0]:
                x = np.linspace(edges[0], edges[-1], 300)
                height = core.area * (edges[1] - edges[0]) / core.width / math.sqrt(2 * math.pi)
                curve = height * np.exp(-((x / core.width) ** 2) / 2)
                axes.plot(x, curve, color=colour, linestyle="--", linewidth=0.8)
        axes.set(xlabel=label, ylabel="pairs per bin")
    far.set_yscale("log")
    near.legend(frameon=False)
    return _png(figure)


def by_channel(
    channels: Array,
    values: Floats,
    label: str,
    *,
    kinds: Array | None = None,
    errors: Floats | None = None,
    counts: bool = False,
) -> bytes:
    """One point a channel. Those of a kind other than "ok" are coloured and named."""
    strips = 1 if counts else min(4, -(-len(channels) // _CHANNELS_A_ROW))
    figure, panels = _figure(strips, height=2.1 if counts or strips > 1 else 3.0)
    kinds = np.full(len(channels), "ok") if kinds is None else kinds
    # A few far channels must not flatten the rest, so they sit on the frame as triangles.
    low, high = np.nanquantile(values, [0.01, 0.99] if len(values) > 100 else [0, 1])
    reach = 1.5 * (high - low) or np.inf
    shown = values if counts else values.clip(low - reach, high + reach)
    size = float(np.clip(150 / math.sqrt(len(channels)), 1.2, 6))
    colours = {"ok": BLUE} | dict(zip(np.unique(kinds[kinds != "ok"]), cycle(_MARKED)))
    strip = -(-len(channels) // strips)
    for axes, rows in zip(panels, blocks(slice(0, len(channels)), strip), strict=True):
        places = np.arange(rows.start, rows.stop)
        if errors is not None and len(channels) <= 700:
            axes.errorbar(places, shown[rows], errors[rows], fmt="none", color=GREY, linewidth=0.7)
        for kind, colour in colours.items():
            mine = places[(kinds[rows] == kind) & np.isfinite(values[rows])]
            rare = np.count_nonzero(kinds == kind) < len(kinds) / 50
            for marker, side in ("o", 0), ("^", 1), ("v", -1):
                some = mine[np.sign(values[mine] - shown[mine]) == side]
                style = {"color": colour, "markersize": 6 if side or rare else size, "mew": 0}
                name = kind if len(mine) and not side else None
                axes.plot(some, shown[some], marker, label=name, **style)  # type: ignore[arg-type]
        _channel_ticks(axes.xaxis, channels, rows)
        axes.set_ylabel(label)
        axes.margins(x=0.02)
        if axes is not panels[0]:
            axes.sharey(panels[0])
    panels[0].update_datalim([(0, np.nanmin(shown)), (0, 0 if counts else np.nanmax(shown))])
    panels[0].autoscale_view()
    panels[-1].set_xlabel("channel, in sorted order")
    handles = {
        name: handle
        for axes in panels
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if handles.keys() - {"ok"}:
        legend = figure.legend(handles.values(), handles, loc="outside upper right", ncols=6)
        for handle in legend.legend_handles:
            handle.set(markersize=6)  # type: ignore[union-attr]
    return _png(figure)


def convergence(history: Floats, label: str) -> bytes:
    figure, (axes,) = _figure(height=2.6)
    steps = np.maximum(history, 1e-17)
    axes.semilogy(np.arange(1, len(steps) + 1), steps, ".-" if len(steps) < 200 else "-", c=BLUE)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="iteration", ylabel=label)
    return _png(figure)


def _matrix(axes: Axes, matrix: Floats, channels: Array, **style: Any) -> Any:
    size = len(channels)
    extent = (-0.5, size - 0.5, size - 0.5, -0.5)
    image = axes.imshow(matrix, extent=extent, interpolation="nearest", **style)
    for axis in axes.xaxis, axes.yaxis:
        _channel_ticks(axis, channels, slice(0, size), most=5)
    axes.set(xlabel="partner", ylabel="channel")
    return image


def crossing_matrix(shares: Floats, channels: Array) -> bytes:
    figure, (axes,) = _figure(height=6.4)
    figure.set_figwidth(8)
    image = _matrix(axes, np.where(shares > 0, shares, np.nan), channels, norm=LogNorm())
    figure.colorbar(image, label="share of the channel's pairs")
    return _png(figure)


def partner_means(means: Mapping[str, Floats], channels: Array) -> bytes:
    figure, panels = _figure(columns=len(means), height=4.6)
    reach = max(float(np.nanquantile(np.abs(matrix), 0.99)) for matrix in means.values()) or 1.0
    for axes, (name, matrix) in zip(panels, means.items(), strict=True):
        image = _matrix(axes, matrix, channels, cmap="coolwarm", vmin=-reach, vmax=reach)
        axes.set_title(name)
    figure.colorbar(image, ax=panels, label="mean Δ (ns)")
    return _png(figure)


def walk_curve(walk: WalkCurve, scales: Floats | None) -> bytes:
    figure, panels = _figure(columns=1 + (scales is not None))
    panels[0].errorbar(walk.charges, walk.values, walk.errors, fmt=".-", color=BLUE)
    panels[0].set(xlabel="charge", ylabel="time walk (ns)")
    if scales is not None:
        panels[1].hist(scales[np.isfinite(scales)], 60, color=BLUE)
        panels[1].set(xlabel="scale of the curve", ylabel="channels")
    return _png(figure)


def convergence_rates(alphas: Floats, rates: Sequence[float], eigenvalues: Floats) -> bytes:
    figure, (left, right) = _figure(columns=2)
    left.plot(eigenvalues[::-1], ".", color=BLUE)
    left.set(xlabel="largest first", ylabel="eigenvalue", ylim=(-1.05, 1.05))
    if len(eigenvalues) == 3:
        left.set_xticks(range(3), ["λ₀", "λ₁", "λ_min"])
    right.plot(alphas, rates, color=BLUE)
    right.set(xlabel="damping α", ylabel="error left after an iteration", ylim=(0, 1.05))
    return _png(figure)
