"""What a ``Mixture`` makes of the hits of whole events, in NumPy. See docs/model.md.

Each hit is judged against the fit of its event's other hits, from which the outliers have been
trimmed. Times are in widths, and variances in units of a typical pair's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucal._backends.mixture import LEAST_BACKGROUND, Mixture, bins_of, signal_densities
from gpucal._base.types import Array, Floats
from gpucal._data.hits import PackedHits
from gpucal._data.local_fit import UNTESTED, LocalFit

# The squared pull from which a hit is trimmed: 3.5 standard deviations.
_OUTLYING = 12.25
# Below this freedom a hit's prediction is so vague that background would always win.
_LEAST_FREEDOM = 0.05
_MOST_TRIMMINGS = 40
# A noise hit far from the rest of its event may agree with it by chance, and would then bend the
# whole array. Beyond this squared Mahalanobis distance a hit's weight falls (Mallows's weights),
# as fast as its say about a bend would rise.
_REMOTE = 9.0


class Choices(NamedTuple):
    """What does not change smoothly with the constants, for each hit."""

    is_trimmed: Array
    background_bin: Array


class HitExplanation(NamedTuple):
    choices: Choices
    variance: Floats
    # From the prediction by the others; the hit's own share of the variance of that; and the two
    # as a squared pull.
    distance: Floats
    share: Floats
    squared_pull: Floats
    # The hit's offset less the mean of the others'.
    centre: Floats
    is_tested: Floats
    # The factor on its weight.
    nearness: Floats
    # As in ``Explanation``.
    parts: Floats
    stray: Floats
    expected_stray: Floats
    cost: Floats


def explain_hits(
    hits: PackedHits,
    fit_with: Callable[[Floats], LocalFit],
    time: Floats,
    offsets: Floats,
    mixture: Mixture,
    earlier: Choices | None,
) -> HitExplanation:
    """``time`` is what the constants leave of each hit's."""
    variance = np.maximum(mixture.hit_variances(hits)[0], mixture.least_variance / 2) / mixture.unit
    if kept := earlier if mixture.keeps_choices else None:
        fit = fit_with(weight := 0.5 / variance * ~kept.is_trimmed)
    else:
        weight, fit = _trimmed(fit_with, time, 0.5 / variance)
    share = np.where(weight > 0, fit.freedom, variance / (variance + fit.variance / 2))
    is_tested = (weight == 0) | (share > UNTESTED)
    distance = fit.residuals(time) * is_tested / np.where(weight * is_tested > 0, share, 1)
    distance = distance.clip(-1e12, 1e12)
    squared_pull = distance**2 * share / variance
    vagueness = fit.variance * is_tested / np.where(weight * is_tested > 0, share, 1)
    remoteness = vagueness * (fit.by_hit(fit.sums(weight)) - weight) - 1

    own = offsets[hits.first]
    centre = (own - (fit.by_hit(fit.sums(own)) - own) / fit.by_hit(fit.sizes - 1)) / mixture.width
    height = np.sqrt(np.maximum(share, _LEAST_FREEDOM) / variance)
    parts = signal_densities(squared_pull, mixture.shares) * height
    odds = mixture.odds[hits.first] * mixture.usual_odds
    choices = kept or Choices(weight == 0, bins_of(distance + centre))
    density = mixture.background[choices.background_bin] * mixture.width
    stray = np.maximum(odds * density, LEAST_BACKGROUND)
    total = parts.sum(axis=0) + stray
    return HitExplanation(
        variance=variance,
        distance=distance,
        share=share,
        squared_pull=squared_pull,
        centre=centre,
        choices=choices,
        is_tested=1.0 * is_tested,
        nearness=(_REMOTE / np.maximum(remoteness, _REMOTE)) ** 2,
        parts=parts / total * (parts.sum(axis=0) > 1e-15 * total),
        stray=stray / total,
        expected_stray=odds / (1 + odds),
        cost=-np.log(total / (1 + odds)),
    )


def _trimmed(
    fit_with: Callable[[Floats], LocalFit], time: Floats, weight: Floats
) -> tuple[Floats, LocalFit]:
    """The worst hits lose their weight, until no outlier is left or the rest cannot tell which.

    A small event loses one at a time, since an outlier makes its neighbours look bad.
    """
    fit = fit_with(weight)
    for _ in range(_MOST_TRIMMINGS):
        squares, left = 2 * weight * fit.residuals(time) ** 2, fit.freedom
        studentised = squares * (left > UNTESTED) / np.maximum(left, UNTESTED)
        worst, freedom = fit.largest(studentised), fit.sums(left * (weight > 0))
        if not (goes_on := (worst > _OUTLYING) & (freedom >= 1.5)).any():
            break
        bar = np.minimum(
            worst * np.where(freedom > 20.5, 0.7, 1 - UNTESTED),
            3 * fit.sums(squares) / np.maximum(freedom, 1),
        )
        bar = np.where(goes_on, np.maximum(bar, _OUTLYING), np.inf)
        weight = weight * (studentised <= fit.by_hit(bar))
        fit = fit_with(weight)
    return weight, fit
