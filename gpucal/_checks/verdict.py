"""All checks of a fit, in an order that reports causes and not their symptoms."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._base.words import some_of
from gpucal._checks.changes import changing_offsets, wandering_offsets
from gpucal._checks.columns import unused_columns
from gpucal._checks.convergence import unconverged
from gpucal._checks.covariates import misfit_along_covariates
from gpucal._checks.cross_talk import cross_talk
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Bias, Finding, Spell
from gpucal._checks.held import misfit_of_priors, moved_within_unit
from gpucal._checks.links import cut_off_by, weak_links
from gpucal._checks.locked_clock import locked_pulser
from gpucal._checks.loops import misfit_of_links
from gpucal._checks.no_peak import channels_without_peak, no_peak_at_all
from gpucal._checks.pile_up import piled_times
from gpucal._checks.pulled import pulled_means
from gpucal._checks.references import contradicting_references
from gpucal._checks.repeats import repeated_rows, shared_hits
from gpucal._checks.s12 import GROSS, s12_slope, wrong_s12
from gpucal._checks.skew import lopsided_peaks
from gpucal._checks.statuses import channel_status
from gpucal._checks.tails import heavy_tails, imprecise
from gpucal._checks.undetermined import undetermined_offsets
from gpucal._checks.unit import too_coarse, too_fine
from gpucal._checks.units import unmapped
from gpucal._checks.walk import unfitted_walk, walk_by_channel
from gpucal._checks.widths import odd_channels
from gpucal._checks.window import cut_peaks, window_under_tick
from gpucal._checks.wrap import wrong_wrap
from gpucal._solver.settings import Settings
from gpucal._solver.solve import Outcome

# Faults of the input as a whole. Once one puts every channel in doubt, the rest would be symptoms.
_OF_THE_TIMES = window_under_tick, too_fine, piled_times, wrong_wrap, locked_pulser
_OF_THE_FIT = (
    misfit_of_links,
    wandering_offsets,
    misfit_along_covariates,
    misfit_of_priors,
    lopsided_peaks,
)
_OF_SHAPE = ("second_peak", "wide", "heavy_tails")


class Verdict(NamedTuple):
    findings: list[Finding]
    status: Array
    # As in ``Bias``.
    bias: Floats
    # Warnings that put no constant in doubt.
    notes: list[str]

    @property
    def spells(self) -> list[Spell]:
        return [spell for finding in self.findings for spell in finding.spells]


class _Tally:
    """What the checks have found so far. Later ones leave out the ``blamed`` channels' pairs."""

    def __init__(self, size: int) -> None:
        self.findings: list[Finding] = []
        self.blamed, self.bias = np.zeros(size, bool), np.zeros(size)

    def add(self, *results: Finding | Bias | None) -> None:
        for result in results:
            if isinstance(result, Bias):
                self.bias = np.maximum(self.bias, result.sizes)
            elif result:
                self.findings.append(result)
                self.blamed[result.rows] |= result.status is not None

    def has(self, *codes: str) -> bool:
        return any(finding.code in codes for finding in self.findings)


def judge(outcome: Outcome, settings: Settings, kind: str) -> Verdict:
    evidence = Evidence(outcome, settings, kind)
    found, stopped = _Tally(evidence.size), unconverged(evidence)
    # Residuals that are far from their limit show nothing else.
    if not stopped or (outcome.fit.separation and np.isfinite(outcome.fit.unknowns).all()):
        _check(evidence, found)
    findings = [stopped, *found.findings] if stopped else found.findings
    bias = found.bias * ~outcome.references.held
    return Verdict(findings, channel_status(evidence, findings), bias, list(_notes(evidence)))


def _check(evidence: Evidence, found: _Tally) -> None:
    blamed = found.blamed
    for check in _OF_THE_TIMES:
        found.add(check(evidence))
        if blamed.all():
            return
    if (slope := s12_slope(evidence)) and slope.narrowing <= GROSS:
        found.add(wrong_s12(evidence, slope))
    for check in repeated_rows, no_peak_at_all:
        if not blamed.all():
            found.add(check(evidence))
    if blamed.all():
        return
    found.add(cut_peaks(evidence), changing_offsets(evidence))
    found.add(*unused_columns(evidence, blamed))
    found.add(*walk_by_channel(evidence, blamed))
    found.add(channels_without_peak(evidence), *moved_within_unit(evidence))
    if blamed.all():
        return
    is_explained = bool(blamed.any())
    found.add(*odd_channels(evidence, blamed))
    found.add(heavy_tails(evidence, blamed, is_explained))
    if not blamed.all():
        found.add(weak_links(evidence, blamed))
        found.add(pulled_means(evidence, blamed, found.has(*_OF_SHAPE)))
    if not blamed.all():
        found.add(cut_off_by(evidence, _misplaced(evidence, found.findings)))
    if not found.has("heavy_tails", "no_peak"):
        found.add(too_coarse(evidence))
    found.add(cross_talk(evidence, blamed), unfitted_walk(evidence))
    is_pulled = not evidence.separation and found.has("heavy_tails", "cross_talk")
    if slope and slope.narrowing > GROSS and not is_pulled:
        found.add(wrong_s12(evidence, slope))
    # The goodness of fit names no cause, so it comes after all that do.
    if evidence.kind == "time" and not found.has("repeated_rows"):
        for test in _OF_THE_FIT:
            found.add(*test(evidence, blamed) if not blamed.all() else ())
    found.add(*undetermined_offsets(evidence))
    found.add(contradicting_references(evidence), shared_hits(evidence), unmapped(evidence))
    found.add(imprecise(evidence))


def _misplaced(evidence: Evidence, findings: list[Finding]) -> Array:
    """The channels that may pass a wrong constant on. Under a robust fit, wide ones do not."""
    misplaced = np.zeros(evidence.size, bool)
    for finding in findings:
        misplaced[finding.rows] |= finding.status != "wide" or not evidence.separation
    return misplaced


def _notes(evidence: Evidence) -> Iterator[str]:
    problem, references, terms = (
        evidence.problem,
        evidence.outcome.references,
        evidence.outcome.terms,
    )
    loose = np.flatnonzero(references.per_group == 0)
    if references.held.any() and len(loose):
        yield (
            f"{len(loose):,} of {len(references.per_group):,} groups have no reference and are "
            f"centred on their own: group {some_of(loose)}"
        )
    elif len(loose) > 1:
        yield (
            f"the channels form {len(loose):,} groups that no pair links; each is centred on "
            "its own, so constants of different groups cannot be compared"
        )
    if (
        evidence.settings.by
        and not evidence.settings.only
        and evidence.outcome.course
        and len(evidence.outcome.course.timeline.atoms) < 2
    ):
        yield f"all pairs have the same {evidence.settings.by}, so no change can be seen"
    if events := problem.scarce_events:
        yield f"only {events} different events: errors treat the pairs as independent instead"
    if terms and terms.fits_scales and not evidence.fit.unknowns[terms.scales].any():
        yield "there is no significant time walk to scale, so every scale is left at 1"
