"""A calibration against the truth, and against the best that its pairs allow."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from tests.samples import centred, rms
from tests.situations.catalogue import SITUATIONS, simulate

FITS = {"robust": {"robust": True, "errors": True}, "plain": {"errors": True}}


class Score(NamedTuple):
    # RMS distances from the truth: of the fit, of the oracle and of no calibration.
    error: float
    oracle: float
    uncalibrated: float
    channels: int
    ok: int
    # Channels that are ok, and more than five errors from the truth.
    silent: int
    # The RMS of (offset − truth) / error over the channels that are ok.
    pull: float
    findings: tuple[str, ...]
    # The shares of the culprits, and of the other channels, that the expected finding names.
    named: float
    misnamed: float


def oracle(run):
    """Weighted least squares on the true signal with the true variances; NaN without any."""
    (ch1, ch2), (t1, t2) = run.channel[:, run.signal], run.recorded[:, run.signal]
    apart, weight = t1 - t2, 1 / run.variance.sum(axis=0)[run.signal]
    if period := run.keywords.get("period"):
        apart -= period * np.rint(apart / period)
    normal, pull = np.zeros((run.size, run.size)), np.zeros(run.size)
    for own, other, sign in (ch1, ch2, 1), (ch2, ch1, -1):
        np.add.at(normal, (own, own), weight)
        np.add.at(normal, (own, other), -weight)
        np.add.at(pull, own, sign * weight * (apart - run.s12[run.signal]))
    seen = normal.diagonal() > 0
    # So weak a ridge only centres each group.
    normal[np.diag_indices(run.size)] += 1e-8
    return np.where(seen, solve(normal, pull, assume_a="pos"), np.nan)


def _pulls(run, result):
    error, groups = result.offsets - run.truth[result.channels], result.groups
    ok, pulls = result.status == "ok", [np.empty(0)]
    for group in np.unique(groups[ok]):
        # Zero is arbitrary, so the channels that claim to be right are aligned among themselves.
        rows = ok & (groups == group)
        errors = np.where(result.errors[rows] > 0, result.errors[rows], np.inf)
        pulls.append((error[rows] - error[rows].mean()) / errors)
        if not run.keywords.get("reference") and rows.sum() == (groups == group).sum():
            continue
        by_median = (error[rows] - np.median(error[rows])) / errors
        pulls[-1] = min(pulls[-1], by_median, key=lambda values: (np.abs(values) > 5).sum())
    return np.concatenate(pulls)


def score(run, result, expected=None, best=None):
    """``expected`` is the code that should name the culprits; ``best`` is the oracle's answer."""
    truth, ok = run.truth[result.channels], result.status == "ok"
    best = np.full(len(truth), np.nan) if best is None else best[result.channels]
    known = np.isfinite(best)
    known_groups = np.unique(result.groups[known], return_inverse=True)[1]

    def distance(values):
        return rms(centred(values[known], known_groups)) if known.any() else np.nan

    findings, pulls = result.summary["findings"], _pulls(run, result)
    named = misnamed = np.nan
    if run.culprits is not None:
        listed = [name for one in findings if one["code"] == expected for name in one["channels"]]
        is_named, is_culprit = np.isin(result.channels, listed), run.culprits[result.channels]
        # Where most of a group moved, nothing can tell that from the rest moving.
        most = np.bincount(result.groups, is_culprit) > np.bincount(result.groups) / 2
        is_culprit = is_culprit ^ most[result.groups]
        is_seen = is_culprit & (is_named | (result.status != "thin"))
        named = is_named[is_seen].mean() if is_seen.any() else np.nan
        misnamed = is_named[~is_culprit].mean()
    return Score(
        error=distance(result.offsets - truth),
        oracle=distance(best - truth),
        uncalibrated=distance(truth),
        channels=len(ok),
        ok=int(ok.sum()),
        silent=int((np.abs(pulls) > 5).sum()),
        pull=rms(pulls) if len(pulls) else np.nan,
        findings=tuple(finding["code"] for finding in findings),
        named=named,
        misnamed=misnamed,
    )


def trial(name, geometry, seed, fits, **keywords):
    """The score of each of these fits, by its name."""
    situation, run = SITUATIONS[name], simulate(name, geometry, seed)
    # No constants are right under a fault, so there is nothing for the oracle to say.
    best = None if situation.kind == "fault" else oracle(run)
    results = {fit: run.calibrate(**FITS[fit], **keywords) for fit in fits}
    return {fit: score(run, result, situation.finding, best) for fit, result in results.items()}
