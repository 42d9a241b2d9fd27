"""Time walk and propagation speed as terms, and how well the pairs determine them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._backends.model import Curve, Design, Term
from gpucal._base.types import Floats
from gpucal._machines.vectors import Vector
from gpucal._solver.population import fit_population
from gpucal._solver.problem import Problem
from gpucal._solver.settings import Settings
from gpucal._solver.shared import SharedBlock

_CHARGES, _DISTANCES = ("q1", "q2"), ("d1", "d2")
_MOST_KNOTS = 32
# A term is determinable if the offsets and the other terms leave it this share of its information.
_LEAST_SHARE = 1e-4
# Pairs that it takes to believe a walk scale far from the others.
_CREDIBLE_SCALE_PAIRS = 100


class AbsorbedTermError(Exception):
    """The offsets can mimic this term, which is "walk" or "distance"."""


class KeptTerms(NamedTuple):
    """Of an earlier calibration."""

    walk: Curve | None = None
    scales: Floats | None = None
    speed: float | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return _CHARGES * (self.walk is not None) + _DISTANCES * bool(self.speed)


class Terms:
    """The unknowns after the offsets: [walk scale − 1 of each channel | walk curve | slowness].

    The slowness is the travel time over ``distance_unit``. What is ``kept`` is held, not fitted.
    """

    def __init__(self, problem: Problem, settings: Settings, kept: KeptTerms) -> None:
        self._problem, self.kept = problem, kept
        self.fits_scales = settings.walk == "channel" and kept.walk is None
        self.per_channel = self.fits_scales or kept.scales is not None
        self.knots, self.distance_unit, median = np.empty(0), 0.0, 0
        if kept.walk is not None:
            self.knots = kept.walk.knots
        elif settings.walk:
            self.knots, median = _knots(self._hit_values(_CHARGES), 2 * problem.census.pairs)
            if len(self.knots) < 2:
                raise AbsorbedTermError("walk")
        if settings.fit_speed or kept.speed:
            first, second = self._hit_values(_DISTANCES)
            self.distance_unit = float(np.sqrt(np.mean((first - second) ** 2)))
            if self.distance_unit < 1e-30:
                raise AbsorbedTermError("distance")
            # So far out that every distance lies on the straight part of the curve.
            ends = np.array([-1e6, 1e6])
            self._travel = Curve(np.median(first) + ends * self.distance_unit, ends)
        self.scales = slice(problem.size, problem.size * (1 + self.per_channel))
        self.curve = slice(self.scales.stop, self.scales.stop + len(self.knots))
        self.size: int = self.curve.stop + bool(self.distance_unit)
        # Offsets hold at the median charge, where the curve is zero.
        self.held = np.zeros(self.size, bool)
        self.held[self.curve][median : median + 1] = True
        self.start = np.zeros(self.size)
        if kept.walk is not None:
            self.start[self.curve], self.held[self.curve] = kept.walk.values, True
        if kept.scales is not None:
            self.start[self.scales] = kept.scales - 1
        if kept.speed:
            self.start[-1], self.held[-1] = self.distance_unit / kept.speed, True
        self.is_free = problem.backend.vector(1.0 * ~self.held)
        # Once measured, and if any shared unknown is free.
        self.shared: SharedBlock | None = None

    def _hit_values(self, names: tuple[str, str]) -> Floats:
        return np.array([self._problem.sample.columns[name] for name in names], np.float64)

    def design(self, unknowns: Vector) -> Design:
        """J at these unknowns.

        The curve that a channel's scale multiplies is taken as given. Otherwise a steeper curve
        would win merely by making the scales cheaper under their prior.
        """
        terms = []
        if len(self.knots):
            places = Curve(self.knots, np.arange(len(self.knots), dtype=np.float64))
            terms.append(Term(_CHARGES, self.curve.start, place=places))
        if self.per_channel:
            own = np.arange(self.scales.start, self.scales.stop)
            terms.append(
                Term(_CHARGES, own, slope=Curve(self.knots, np.array(unknowns[self.curve])))
            )
        if self.distance_unit:
            terms.append(Term(_DISTANCES, self.size - 1, slope=self._travel))
        return self._problem.design._replace(
            terms=tuple(terms), replaces_s12=bool(self.distance_unit)
        )

    def measure(self, design: Design, unknowns: int) -> None:
        """Set ``shared`` for the back end's present weights."""
        self._problem.backend.configure(design)
        if not len(rows := np.flatnonzero(~self.held[self.curve.start :]) + self.curve.start):
            return
        self.shared = SharedBlock.measured(self._problem, design, rows, unknowns)
        share, mode = self.shared.weakest()
        if share < _LEAST_SHARE:
            by_distance = self.distance_unit and mode[-1] ** 2 > 0.5 / len(mode)
            raise AbsorbedTermError("distance" if by_distance else "walk")

    def scale_variances(
        self, unknowns: Vector, diagonal: Vector, pull: Vector, variance: float, *, are_free: bool
    ) -> Vector | None:
        """The prior on the walk scales, for pairs of this variance at unit weight; or None if the
        curve is not clearly other than flat."""
        assert self.shared
        mean_weight, curve = self._problem.mean_weight, np.asarray(unknowns[self.curve])
        curve = curve[~self.held[self.curve]]
        information = self.shared.information[: len(curve), : len(curve)]
        chi_square = curve @ information @ curve / max(variance, 1e-6 * mean_weight)
        # The bar is lower for scales that are free already, so that the choice does not waver.
        if (chi_square - len(curve)) / (2 * len(curve)) ** 0.5 < (2 if are_free else 4):
            return None
        weight = np.maximum(diagonal[self.scales], 1e-6 * variance)
        own, noise = unknowns[self.scales] + pull[self.scales] / weight, variance / weight
        found = fit_population(own, noise)
        credible = self._problem.counts > _CREDIBLE_SCALE_PAIRS
        return found.expected_variance + found.error + found.excess(own, noise) * credible


def _knots(charges: Floats, hits: int) -> tuple[Floats, int]:
    """Knots at quantiles that crowd towards the ends, and which is nearest the median."""
    number = int(np.clip(hits ** (1 / 3) / 3, 3, _MOST_KNOTS))
    tail = min(max(20 / hits, 1e-4), 0.05)
    shares = tail + (1 - 2 * tail) * (1 - np.cos(np.linspace(0, np.pi, number))) / 2
    knots = np.unique(np.quantile(charges, shares, method="inverted_cdf"))
    return knots, int(np.abs(knots - np.quantile(charges, 0.5, method="inverted_cdf")).argmin())
