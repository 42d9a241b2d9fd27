"""Pairs that are counted more than once, and hits that stand in several pairs."""

import numpy as np

from gpucal._backends.model import link_keys
from gpucal._base.hashing import bits, mixed
from gpucal._base.types import Array
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding
from gpucal._data.origin import EXCERPT_BLOCK

_LEAST_ROWS, _LEAST_SHARE = 5, 0.05
# Beyond this share of copies, errors are a fifth too small.
_HARMFUL_SHARE = 0.3
# In ns. Times that differ by less do so through floating point.
_ROUNDING = 1e-5


def repeated_rows(evidence: Evidence) -> Finding | None:
    if not evidence.has_times or evidence.spread < NEGLIGIBLE:
        return None
    are_hits = evidence.problem.has_whole_events
    share = evidence.origin.repeated_share if are_hits else _repeated_share(evidence)
    if share < _LEAST_SHARE:
        return None
    amount = f"about {share:.0%}" if share < 0.5 else "half or more"
    return Finding(
        "repeated_rows",
        f"{amount} of the {'hits' if are_hits else 'pairs'} repeat another exactly, so the "
        "constants seem more precise than they are; look for a file that is given twice"
        + ", or pairs that are listed in both orders"
        * (not are_hits),
        evidence.everyone[: None if share > _HARMFUL_SHARE else 0],
    )


def _repeated_share(evidence: Evidence) -> float:
    some, times = evidence.excerpt, evidence.times
    link = link_keys(some.first, some.second)
    keys = np.sort(bits(times[0]) + bits(times[1]) + mixed(link, 0))
    if np.count_nonzero(keys[1:] == keys[:-1]) < _LEAST_ROWS:
        return 0.0
    times = np.where(some.first < some.second, times, times[::-1])
    order = np.lexsort((times[1], times[0], link))
    times, same_link = times[:, order], np.diff(link[order]) == 0
    copies = same_link & (times[:, 1:] == times[:, :-1]).all(axis=0)
    # Coarse times that are counted from a trigger agree by chance, but then others nearly do.
    step = _step(times, same_link, evidence.origin.clock.unit)
    gaps = np.abs(np.subtract(times[:, 1:], times[:, :-1], dtype=np.float64)).max(axis=0)
    near = same_link & ~copies & (gaps < 3.5 * step)
    if copies.sum() < _LEAST_ROWS or near.sum() > 0.1 * copies.mean() * (~copies).sum():
        return 0.0
    # A copy that lies far from its original is seen only if the excerpt has both.
    far = copies & (np.diff(some.row[order] // EXCERPT_BLOCK) != 0)
    seen = len(some) / evidence.problem.census.pairs
    return float((copies & ~far).mean() + far.mean() / seen)


def _step(times: Array, same_link: Array, unit: float) -> float:
    """The grain of the times. Once constants are subtracted, it shows only within a link."""
    overall = np.diff(np.unique(times)).astype(np.float64).min(initial=np.inf)
    changes = np.abs(np.diff(np.subtract(times[0], times[1], dtype=np.float64)))[same_link]
    changes = changes[changes * unit > _ROUNDING]
    return float(max(overall, changes.min() if len(changes) else 0))


def shared_hits(evidence: Evidence) -> Finding | None:
    fit, has_events = evidence.fit, "event" in evidence.problem.backend.outline.columns
    if not evidence.settings.errors or has_events or fit.sharing == 1 or evidence.sharing < 1.1:
        return None
    return Finding(
        "shared_hits",
        f"pairs share hits, which makes errors {fit.sharing**0.5:.2g} times those of independent "
        "pairs. Without an event column, neighbouring rows were taken for one event, and errors "
        "may still be too small; add the column, or name it with --column event=NAME",
    )
