"""Each channel's status. docs/findings.md has their meanings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding
from gpucal._solver.problem import THIN_HITS

THIN_PAIRS = THIN_HITS
# A channel has the last of these that applies to it.
_CLOSER = ("suspect", "unlinked", "thin", "wide", "two_peaks", "unconverged")
# The statuses that come without a finding.
_NOTED = {
    "thin": f"too few usable hits, as a rule under {THIN_PAIRS}",
    "inherited": "in no pair, so with the constant of their unit",
    "dead": "in the starting calibration or the map but in no pair, so without a constant",
}


def channel_status(evidence: Evidence, findings: Iterable[Finding]) -> Array:
    fit, problem, prior = evidence.fit, evidence.problem, evidence.fit.state.prior
    hits = fit.signal * problem.hits_where_few() / problem.counts
    if evidence.settings.only:  # a kept constant needs only its unit's pairs
        units = evidence.outcome.levels[-1]
        hits = np.where(np.isnan(evidence.outcome.given.start), hits, units.pairs[units.members])
    thin = (hits < THIN_PAIRS - 0.5) | (prior is not None and np.asarray(prior.doubted()))
    marks = [(finding.status, finding.rows) for finding in findings if finding.status]
    marks.append(("thin", thin))
    status = np.full(fit.problem.size, "ok", "U11")
    for name, rows in sorted(marks, key=lambda mark: _CLOSER.index(mark[0])):
        status[rows] = name
    return status


def status_notes(channels: Array, status: Array) -> Iterator[str]:
    for name, meaning in _NOTED.items():
        if len(marked := channels[status == name]):
            subject = f"{len(marked):,} channels are" if len(marked) > 1 else "1 channel is"
            yield f"{subject} marked {name} ({meaning}): {some_of(marked)}"
