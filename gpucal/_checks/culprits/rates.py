"""Channels with far fewer or far more pairs than they had before."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._checks.culprits.culprit import Culprit
from gpucal._checks.culprits.lineup import Lineup

# The statuses that say a channel's own residuals are wrong.
NOISY = ("wide", "two_peaks")
# A channel's pairs over those expected of it: to be silent, and to be hot.
_SILENT, _HOT = 0.05, 3.0
# −ln of the chance that is allowed for a false alarm anywhere in the detector.
_SURE = 8.0
# Of χ² with one degree of freedom.
_UPPER_DECILE = 2.706


class Rates:
    """Pairs by channel, now and earlier. Only the ``live`` channels had a constant."""

    def __init__(self, now: Array, earlier: Array, live: Array) -> None:
        self._now = now
        # A bare table of constants does not say how busy each channel was.
        self._is_on_record = bool((earlier[live] > 0).any())
        earlier = live * (earlier if self._is_on_record else 1.0)
        both = (earlier > 0) & (now > 0)
        self._scale = scale = float(np.median(now[both] / earlier[both])) if both.any() else 1.0
        self._expected, self._earlier = scale * earlier, earlier
        # Pairs come in bunches, as one hit stands in several. This is the size of a bunch.
        spread = (now - self._expected)[both] ** 2 / (scale * (now + earlier)[both])
        usual = np.quantile(spread, 0.9) / _UPPER_DECILE if len(spread) > 20 else 0.0
        self._bunch = max(float(usual), 2.0)
        self._bar = math.log(len(now)) + _SURE

    def _surprise(self, now: Floats, earlier: Floats) -> Floats:
        """−ln of the likelihood ratio for one rate in both samples."""
        share, total = self._scale / (1 + self._scale), now + earlier + 1e-300
        terms = (
            count * np.log(count / (total * part) + 1e-300)
            for count, part in ((now, share), (earlier, 1 - share))
        )
        return np.asarray(sum(terms) / self._bunch)

    def silent(self, lineup: Lineup, words: str = "") -> Iterator[Culprit]:
        now, expected = self._now[lineup.rows], self._expected[lineup.rows]
        for span in lineup.spans(now <= _SILENT * expected * self._is_on_record):
            had, due = now[span.places].sum(), expected[span.places].sum()
            surprise = self._surprise(had, due / self._scale) if self._is_on_record else due / 10
            if surprise > self._bar:
                what = f"had {had:,.0f} of about {due:,.0f} expected pairs"
                yield Culprit.of("silent", lineup, span, words or what, span.stop - span.start)

    def hot(self) -> Floats:
        """For each hot channel, its pairs over those expected; zero for the others."""
        excess = self._now - self._expected
        hot = (self._earlier > 0) & (self._now > _HOT * self._expected) & self._is_on_record
        hot &= self._surprise(self._now, self._earlier) > self._bar
        # The partners of a hot channel share its extra pairs between them.
        hot &= excess > 0.6 * excess.max(where=hot, initial=0)
        return np.asarray(hot * self._now / (self._expected + 1e-300))


def noisy_culprits(lineup: Lineup, hot: Floats, wide: Floats, odd: Array) -> Iterator[Culprit]:
    """By row: how many times too busy and too wide each channel is, or zero; and a bad status."""
    hot, wide, odd = hot[lineup.rows], wide[lineup.rows], odd[lineup.rows]
    for span in lineup.spans((hot > 0) | (wide > 0) | (odd != "")):
        rate, width = hot[span.places].max(), wide[span.places].max()
        signs = [f"had {rate:.1f} times the usual pairs"] * bool(rate)
        signs += [f"had residuals {width:.1f} times as wide as usual"] * bool(width)
        signs += [f"became {status}" for status in np.unique(odd[span.places]) if status]
        harm = (span.stop - span.start) * max(rate, width, 1)
        yield Culprit.of("noisy", lineup, span, " and ".join(signs), harm)
