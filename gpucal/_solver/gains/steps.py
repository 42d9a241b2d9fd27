"""Pairs whose Δ are of gains. A Newton step has Δ = θ + slope / curvature, and that weight."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpucal._base.types import Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.gains.charges import Guess, light_lost
from gpucal._solver.gains.noise import UNUSABLE, Counts, Ratios, keep_lit

# The start counts for each channel like a measurement of this weight. That
# keeps a gain finite where all of a channel's few pairs lean one way.
_START_WEIGHT = 0.1


def log_ratios(pairs: PackedPairs, attenuation: float | None) -> PackedPairs:
    """The pairs with Δ = ln(q₁/q₂), less what a known attenuation explains."""
    pairs = keep_lit(pairs)
    ratio = np.log(np.divide(pairs.columns["q1"], pairs.columns["q2"], dtype=np.float64))
    # Small whole charges are often equal, and a robust peak must not lock on to those ties.
    some = pairs.columns["q1"][:10_000]
    tick = 2 / float(np.median(some)) if len(some) and not (some % 1).any() else 0.0
    return replace(_with_delta(pairs, ratio + light_lost(pairs, attenuation)), tick=tick)


def newton_step(
    pairs: PackedPairs,
    *,
    noise: Counts | Ratios,
    start: Guess,
    last: Guess,
    attenuation: float | None,
) -> PackedPairs:
    """The pairs with the Δ and weights whose solution improves on the ``last`` one."""
    pairs = noise.keep(pairs.keep(start.links(pairs), UNUSABLE))
    charges, first = last.charges(pairs), start.charges(pairs)
    slope, curvature = noise.step(charges)
    hold = _START_WEIGHT * first.leverage
    slope += hold * (first.theta - charges.theta)
    weight = curvature + hold
    residual = slope / weight
    pairs = _with_delta(pairs, charges.theta + residual + light_lost(pairs, attenuation))
    # Small counts move in steps as large as their scatter, so that has no shape to be judged by.
    tick = 1.5 * float(np.sqrt(np.mean(residual**2))) if len(pairs) else 0.0
    given = pairs.columns.get("weight", 1.0)
    return replace(pairs, tick=tick, columns=pairs.columns | {"weight": given * weight})


def _with_delta(pairs: PackedPairs, delta: Floats) -> PackedPairs:
    columns = pairs.columns | {"s12": np.broadcast_to(0.0, len(pairs))}
    origin = pairs.origin
    if origin.excerpt:
        rows = origin.excerpt["row"]
        excerpt = {**origin.excerpt, "delta": delta[rows], "s12": np.zeros(len(rows))}
        origin = replace(origin, excerpt=excerpt)
    return replace(pairs, delta=delta, columns=columns, origin=origin)
