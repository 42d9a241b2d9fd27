"""References that contradict the pairs."""

import numpy as np

from gpucal._base.words import some_of
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Bias, Finding, worst_first
from gpucal._checks.significance import as_one_degree, critical_value
from gpucal._solver.population import group_medians


def contradicting_references(evidence: Evidence) -> Finding | Bias | None:
    """Holding them moves the offsets by s, which raises χ² by sᵀJᵀWJs over the variance."""
    problem, references = evidence.problem, evidence.outcome.references
    if references.per_group.max() < 2:
        return None
    stretch = evidence.outcome.offsets - evidence.fit.offsets
    stretch -= group_medians(stretch, references.group)
    variance = max(evidence.spread, NEGLIGIBLE) ** 2 * problem.mean_weight * evidence.sharing
    rise = (
        np.bincount(references.group, stretch * np.asarray(problem.backend.product(stretch)))
        / variance
    )
    surprise = as_one_degree(rise, references.per_group - 1)
    strained = (surprise > critical_value(int((references.per_group > 1).sum())))[references.group]
    if not strained.any():
        return None
    held = worst_first(strained & references.held, np.abs(stretch))
    apart = float(np.ptp(stretch[held]))
    if apart < evidence.least_effect:
        return Bias(apart * strained)
    return Finding(
        "references",
        f"the references of channels {some_of(problem.channels[held])} contradict the pairs by "
        f"{evidence.amount(apart)}, and bend the constants around them; correct them, or give "
        "--reference for only one channel of each group",
        np.r_[held, worst_first(strained & ~references.held, np.abs(stretch))],
    )
