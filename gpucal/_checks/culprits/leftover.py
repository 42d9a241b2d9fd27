"""What constants leave in pairs: how far a fit that starts from them moves each channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpucal._backends.base import Backend, Load, Sums
from gpucal._backends.model import residuals
from gpucal._base.types import Array, Floats, Progress
from gpucal._checks.culprits.residuals import Residuals
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.shifts import against_majority
from gpucal._checks.tails import has_outliers
from gpucal._machines.vectors import summed
from gpucal._solver.linear import Equations
from gpucal._solver.population import group_medians
from gpucal._solver.problem import Problem, reciprocal
from gpucal._solver.settings import Settings
from gpucal._solver.solve import Given, Outcome, solve
from gpucal._solver.uncertainty import Bootstrap

# A few accidentals can agree by chance, so no event adds more than this to the χ² of a shift.
_MOST_FROM_AN_EVENT = 3.0
# The pairs of a channel that are looked at.
_QUOTA = 200
# In ns. Without priors, nothing holds channels that only accidentals link to the rest.
_UNDETERMINED = 1e9


class Leftover:
    """All arrays go by the back end's channels. The fit is robust if plain means would not do."""

    def __init__(self, backend: Backend, given: Given, tol: float, progress: Progress) -> None:
        settings, problem = Settings(tol=tol), Problem(backend)
        self.pairs, self.square_before = problem.counts, problem.before.misfit
        outcome = solve(problem, given, settings, progress)
        self.stored = np.r_[given.start, outcome.fit.unknowns[problem.size :]]
        # Of what the stored constants leave.
        self.sums: Sums = backend.sweep(self.stored)
        if has_outliers(evidence := Evidence(outcome, settings, "time")):
            settings = replace(settings, robust=True)
            outcome = solve(Problem(backend, by_hits=True), given, settings, progress)
            evidence = Evidence(_without_priors(outcome, tol), settings, "time")
        self.evidence, self._progress, fit = evidence, progress, evidence.fit
        self.core, self.known = evidence.core, fit.signal > 0.5
        noisier = np.maximum(evidence.variances / (fit.variance + 1e-300), 1)
        trust = fit.signal / (fit.signal + 30)
        self.own_errors = evidence.own_errors * np.sqrt(trust * noisier + 1 - trust)
        self.own_errors /= fit.state.gradient.firmness if fit.state.gradient else 1.0
        moves = fit.offsets - given.start
        if tilts := outcome.references.tilts:
            moves -= tilts.of_majority(moves, self.own_errors)
        shifts = against_majority(moves, problem.group, self.known, 3 * self.own_errors)
        self.shifts = np.where(self.known, shifts, np.nan)

    @cached_property
    def errors(self) -> Floats:
        """Where channels are well linked, hardly anything adds to a channel's own."""
        evidence, problem = self.evidence, self.evidence.problem
        if (
            problem.connectivity
            or problem.census.pairs <= problem.fitted
            or evidence.spread < NEGLIGIBLE
        ):
            return self.own_errors
        bootstrap = Bootstrap(evidence.fit, evidence.outcome.references)
        samples = [bootstrap.sample() for _ in range(8)]
        # Shifts are against the majority. A mean would follow a channel that has hardly any weight.
        for one in samples:
            centred = one.offsets - group_medians(one.offsets, problem.group)
            np.clip(centred, -_UNDETERMINED, _UNDETERMINED, out=one.offsets)
        errors = bootstrap.offset_errors(samples, self._progress, is_rough=True)
        return np.fmax(errors, self.own_errors)

    def are_witnessed(self, sets: Sequence[Array], fitted_on: Array, bar: float) -> Array:
        """Whether enough events tie each set of rows to others, and stand behind its constants."""
        if not sets:
            return np.empty(0, bool)
        evidence, backend, count = self.evidence, self.evidence.problem.backend, len(sets) + 1
        label = np.zeros(len(self.pairs), np.int64)
        for number, rows in enumerate(sets, 1):
            label[rows] = number
        crossing = np.bincount(label, backend.counts(label), count)
        chance = _QUOTA * evidence.sharing / evidence.signal_share / np.maximum(crossing, 1)
        some = evidence.of(backend.sample(chance[label] * (label > 0), label))
        event = evidence.events(some)
        keys = label[[some.first, some.second]] + count * (some.row if event is None else event)
        events = np.bincount(np.unique(keys[:, some.signal > 0.5]) % count, minlength=count)
        earlier = np.bincount(label, np.where(fitted_on > 0, fitted_on, np.inf), count)
        witnesses = np.minimum(events, earlier / evidence.sharing)[1:]
        return np.asarray(_MOST_FROM_AN_EVENT * witnesses > bar**2)

    def against_partners(self, trusted: Array) -> tuple[Floats, Floats]:
        """Each shift less those of its trusted partners, and the error of that.

        Along a chain, errors add up from link to link and hide one channel's move. These do not.
        """
        product, weight = self.evidence.problem.backend.product, self.evidence.fit.weight
        shifts, lost = np.nan_to_num(self.shifts) * trusted, np.asarray(product(1.0 * trusted))
        held = np.where(trusted & (lost < 0.999 * weight), weight - lost, 0)
        pull = np.asarray(product(shifts)) - shifts * lost
        return pull * reciprocal(held), self.own_errors * np.sqrt((weight + 1e-12) / (held + 1e-12))

    def above_partners(self, values: Floats) -> Array:
        """The channels with a positive value that no partner exceeds."""
        highest = values > 0
        if highest.any():
            some = self.evidence.sample(highest, _QUOTA)
            difference = values[some.first] - values[some.second]
            highest[some.first[difference < 0]] = highest[some.second[difference > 0]] = False
        return highest

    def residuals(self, sets: Sequence[Array], pairs: int) -> Residuals:
        """What the stored constants leave in about so many pairs of each of these sets of rows."""
        chance = np.zeros(len(self.pairs))
        for rows in sets:
            chance[rows] = pairs / max(self.pairs[rows].sum(), 1)
        self.follow_stored()
        some = self.evidence.problem.backend.sample(chance)
        left = residuals(some, self.evidence.fit.design, self.stored)
        return Residuals(some.first, some.second, left)

    def follow_stored(self) -> None:
        """From now on, samples lack the slopes that events have under the stored constants."""
        self.evidence.problem.follow(self.stored)


def _without_priors(outcome: Outcome, tol: float) -> Outcome:
    """With the robust fit's weights alone. A prior would draw sound constants towards zero."""
    fit, problem = outcome.fit, outcome.fit.problem
    equations = Equations.of_offsets(problem, summed(fit.sums.weights))
    pull = problem.backend.project(Load.RESIDUAL, fit.state.unknowns)[: problem.size]
    state = fit.state.moved(equations.solve(pull, tol, is_rough=True).correction)
    sums = problem.backend.sweep(state.unknowns)
    problem.follow(state.unknowns)
    free = replace(fit, state=replace(state, prior=None), equations=equations, sums=sums)
    return outcome._replace(fit=free)
