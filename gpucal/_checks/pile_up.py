"""Times that pile up on one value, which then stands for no hit or for an overflow."""

import numpy as np

from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding, worst_first

_LEAST_HITS, _LEAST_SHARE = 20, 0.002


def piled_times(evidence: Evidence) -> Finding | None:
    """A time that others are counted from piles up too, but its pairs are as good as any."""
    if not evidence.has_times:
        return None
    some, times = evidence.excerpt, evidence.times
    least = max(_LEAST_HITS, int(_LEAST_SHARE * times.size))
    step = max(least // (2 * _LEAST_HITS), 1)  # a part of the times shows whether any pile up
    ranked, run = np.sort(times[:, ::step], axis=None), least // step // (1 + (step > 1))
    if not (ranked[run:] == ranked[:-run]).any():
        return None
    values, counts = np.unique(times, return_counts=True)
    # The fullest value may be the top of a broad hump, so each is set against its neighbours.
    padded = np.pad(counts, 1)
    excess = counts - 4 * np.maximum(padded[:-2], padded[2:])
    for place in np.argsort(-excess)[:3]:
        hits = times == values[place]
        both, either = hits.all(axis=0), hits.any(axis=0)
        if excess[place] < least / 2 or len(np.unique(some.event[either])) < 3:
            continue
        # One hit of a bright event stands in many pairs.
        if some.events_by_channel(hits).sum() < _LEAST_HITS / 2:
            continue
        misfit, one = np.abs(some.residual), either & ~both
        if np.count_nonzero(~either) < _LEAST_HITS:
            continue
        # Such pairs all say that their two channels have no offset.
        ties = both.sum() > max(one.sum() / 2, least / 4)
        if not ties and np.median(misfit[one]) < 4 * np.median(misfit[~either]) + evidence.tick:
            continue
        share = some.by_channel(either) / np.maximum(some.counts, 1)
        is_harmless = evidence.separation is not None and not ties
        value = repr(values[place].item()).removesuffix(".0")  # every digit, to be pasted
        return Finding(
            "pile_up",
            f"{hits.mean():.1%} of the times are exactly {value}; if that stands for no hit, leave "
            f"them out with --missing {value}, also when pairing hits",
            worst_first(np.full(evidence.size, not is_harmless), share),
        )
    return None
