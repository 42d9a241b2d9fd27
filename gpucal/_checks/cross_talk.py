"""Channels that fire together, which a robust fit has allowed for."""

import numpy as np

from gpucal._base.words import counted, some_of
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding


def cross_talk(evidence: Evidence) -> Finding | None:
    links = evidence.separation.mixture.cross_talk if evidence.separation else None
    if links is None or not len(links.first):
        return None
    ends = np.array([links.first, links.second]).T[np.argsort(-links.value, kind="stable")]
    names = [f"{a} with {b}" for a, b in evidence.problem.channels[ends[:6]]]
    rows, places = np.unique(ends, return_index=True)
    return Finding(
        "cross_talk",
        f"cross-talk on {counted(len(ends), 'channel pair')} ({some_of(names)}): their hits pile "
        "up at t1 − t2 = 0. The fit leaves those out; a cut such as --min-charge may remove them",
        rows[np.argsort(places)],
        status=None,
    )
