"""Time walk and propagation speed: their parameters, and whether the pairs determine them."""

from __future__ import annotations

import numpy as np

from gpucal._backends.base import Terms
from gpucal._base.errors import NotDeterminableError
from gpucal._base.types import Array, Floats
from gpucal._solver.linear import LinearSolver
from gpucal._solver.problem import Problem
from gpucal._solver.settings import Settings

_MOST_KNOTS = 32
# A term is determinable if the offsets and the other terms leave it this share of its information.
_LEAST_SHARE = 1e-4

_ABSORBED = {
    "walk": (
        "the time walk cannot be determined: the offsets absorb it, because charge hardly varies "
        "within a channel, or is the same for both hits of a pair. Leave out --walk"
    ),
    "distance": (
        "the {quantity} cannot be determined: the {constants} absorb any value of it, as happens "
        "when parallel fibres are all read at the same end. Give a measured value with {flag}"
    ),
}
_DISTANCE_WORDS = {
    "time": {"quantity": "speed", "constants": "offsets", "flag": "--speed"},
    "gain": {"quantity": "attenuation length", "constants": "gains", "flag": "--attenuation"},
}


class SharedTerms:
    """Sets the terms up on the back end, and refuses those that cannot be determined."""

    def __init__(self, problem: Problem, settings: Settings, kind: str) -> None:
        self._problem, self._words = problem, _DISTANCE_WORDS[kind]
        backend = problem.backend
        knots, unit, median = np.empty(0), 0.0, 0
        if settings.walk:
            knots, median = _knots(*backend.tally("charge"))
            if len(knots) < 2:
                raise self.refusal("walk")
        if settings.fit_speed:
            distances, counts = backend.tally("distance")
            unit = float(np.sqrt(np.average(distances**2, weights=counts)))
            if unit < 1e-30:
                raise self.refusal("distance")
        self.terms = problem.terms = Terms(problem.size, knots, settings.walk == "channel", unit)
        backend.set_terms(self.terms)
        # Offsets hold at the median charge, where the curve is zero.
        self.held = np.zeros(self.terms.size, bool)
        self.held[self.terms.curve][median : median + 1] = True
        self.information = self.measure_information()

    def refusal(self, term: str) -> NotDeterminableError:
        return NotDeterminableError(_ABSORBED[term].format(**self._words))

    def walk_is_significant(self, unknowns: Floats, variance: float) -> bool:
        """Whether the curve differs from a flat one by four standard deviations of χ²."""
        curve = unknowns[self.terms.curve][~self.held[self.terms.curve]]
        knots = len(curve)
        chi_square = curve @ self.information[:knots, :knots] @ curve / variance
        return bool(chi_square > knots + 4 * (2 * knots) ** 0.5)

    def measure_information(self) -> Floats:
        """The part of JᵀWJ on the shared unknowns that no change of offsets can mimic."""
        problem, terms = self._problem, self.terms
        rows = np.flatnonzero(~self.held[terms.curve.start :]) + terms.curve.start
        diagonal = problem.backend.diagonal()
        solver = LinearSolver(problem, diagonal[: problem.size])
        information = np.empty((len(rows), len(rows)))
        for column, row in enumerate(rows):
            vector = np.zeros(terms.size)
            vector[row] = 1
            pull = problem.backend.product(vector)[: problem.size]
            vector[: problem.size] = -solver.solve(pull, 1e-12, share=1e-6).correction
            information[:, column] = problem.backend.product(vector)[rows]
        information = (information + information.T) / 2
        scale = 1 / np.sqrt(np.maximum(diagonal[rows], 1e-300))
        shares, modes = np.linalg.eigh(information * scale * scale[:, None])
        if shares[0] < _LEAST_SHARE:
            by_distance = terms.distance_unit and modes[-1, 0] ** 2 > 0.5 / len(rows)
            raise self.refusal("distance" if by_distance else "walk")
        return information


def _knots(charges: Floats, counts: Array) -> tuple[Floats, int]:
    """Knots at quantiles that crowd towards the ends, and which is nearest the median."""
    order = np.argsort(charges)
    charges, running = charges[order], np.cumsum(counts[order])
    hits = int(running[-1])
    number = int(np.clip(hits ** (1 / 3) / 3, 3, _MOST_KNOTS))
    tail = min(max(20 / hits, 1e-4), 0.05)
    shares = tail + (1 - 2 * tail) * (1 - np.cos(np.linspace(0, np.pi, number))) / 2
    knots = np.unique(charges[np.searchsorted(running, shares * hits)])
    return knots, int(np.abs(knots - charges[np.searchsorted(running, hits / 2)]).argmin())
