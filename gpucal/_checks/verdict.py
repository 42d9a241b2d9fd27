"""All checks of a fit, in an order that reports causes and not their symptoms."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._checks.changes import changing_offsets
from gpucal._checks.convergence import unconverged
from gpucal._checks.cross_talk import cross_talk
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding
from gpucal._checks.links import cut_off_by, weak_links
from gpucal._checks.locked_clock import locked_pulser
from gpucal._checks.no_peak import channels_without_peak, no_peak_at_all
from gpucal._checks.pile_up import piled_times
from gpucal._checks.pulled import pulled_means
from gpucal._checks.references import contradicting_references
from gpucal._checks.repeats import repeated_rows, shared_hits
from gpucal._checks.s12 import wrong_s12
from gpucal._checks.statuses import channel_status
from gpucal._checks.tails import heavy_tails, imprecise
from gpucal._checks.unit import too_coarse, too_fine
from gpucal._checks.units import changing_units, moved_within_unit, unmapped
from gpucal._checks.walk import unfitted_walk
from gpucal._checks.widths import odd_channels
from gpucal._checks.window import cut_peaks
from gpucal._checks.wrap import wrong_wrap
from gpucal._solver.settings import Settings
from gpucal._solver.solve import Outcome

# Faults of the input as a whole. Once one puts every channel in doubt, the rest would be symptoms.
_OF_THE_INPUT = (
    too_fine,
    piled_times,
    wrong_wrap,
    locked_pulser,
    wrong_s12,
    repeated_rows,
    no_peak_at_all,
)
# Faults of some channels, whose pairs the checks of the residuals' shape then leave out.
_OF_CHANNELS = (
    cut_peaks,
    changing_units,
    changing_offsets,
    channels_without_peak,
    moved_within_unit,
)
_OF_SHAPE = ("second_peak", "wide", "heavy_tails")
_OTHERS = (
    cross_talk,
    unfitted_walk,
    contradicting_references,
    shared_hits,
    unmapped,
)


class Verdict(NamedTuple):
    findings: list[Finding]
    status: Array
    # Warnings that put no constant in doubt.
    notes: list[str]


def judge(outcome: Outcome, settings: Settings, kind: str) -> Verdict:
    evidence = Evidence(outcome, settings, kind)
    stopped = unconverged(evidence)
    findings = [stopped] if stopped else []
    # Residuals that are far from their limit show nothing else.
    if not stopped or (outcome.fit.separation and np.isfinite(outcome.fit.unknowns).all()):
        findings += _findings(evidence)
    return Verdict(findings, channel_status(evidence, findings), list(_notes(evidence)))


def _findings(evidence: Evidence) -> list[Finding]:
    found: list[Finding] = []
    blamed = np.zeros(evidence.size, bool)

    def add(*findings: Finding | None) -> None:
        for finding in filter(None, findings):
            found.append(finding)
            blamed[finding.rows] |= finding.status is not None

    for check in (*_OF_THE_INPUT, *_OF_CHANNELS):
        add(check(evidence))
        if blamed.all():
            return found
    if not blamed.all():
        is_explained = bool(blamed.any())
        add(*odd_channels(evidence, blamed))
        add(heavy_tails(evidence, blamed, is_explained))
    if not blamed.all():
        add(weak_links(evidence, blamed))
        add(pulled_means(evidence, blamed, any(finding.code in _OF_SHAPE for finding in found)))
    if not blamed.all():
        add(cut_off_by(evidence, _misplaced(evidence, found)))
    if not any(finding.code in ("heavy_tails", "no_peak") for finding in found):
        add(too_coarse(evidence))
    add(*(check(evidence) for check in _OTHERS), imprecise(evidence))
    return found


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
        and evidence.outcome.course
        and len(evidence.outcome.course.timeline.atoms) < 2
    ):
        yield f"all pairs have the same {evidence.settings.by}, so no change can be seen"
    if events := problem.scarce_events:
        yield f"only {events} different events: errors treat the pairs as independent instead"
    if terms and terms.fits_scales and not evidence.fit.unknowns[terms.scales].any():
        yield "there is no significant time walk to scale, so every scale is left at 1"
