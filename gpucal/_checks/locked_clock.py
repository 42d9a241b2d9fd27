"""A pulser that is locked to a coarse clock.

Times finer than a tick come from averaging over the clock's phase. If the phase is always the
same, each channel keeps its rounding error however many pairs it has.
"""

import numpy as np

from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding
from gpucal._data.clock import lattice_step

_LEAST_PAIRS, _LEAST_CHANNELS = 100, 6
# A pair's standard deviation in ticks. Above the first, noise does the averaging. A random phase
# alone gives 0.41, so below the second the phase is not random.
_DITHERED, _FROZEN = 0.6, 0.3


def locked_pulser(evidence: Evidence) -> Finding | None:
    if not evidence.has_times or len(evidence.excerpt) < _LEAST_PAIRS:
        return None
    some, clock = evidence.excerpt, evidence.origin.clock
    apart = np.abs(clock.difference(*evidence.times[:, :4096])) * clock.unit
    tick = lattice_step(np.diff(np.sort(apart)), least=2)
    if not tick or evidence.spread > _DITHERED * tick:
        return None
    # The fit's own spread leaves out what a robust fit took for background.
    near = some.residual[np.abs(some.residual) < 1.5 * tick]
    spread = float(np.sqrt((near**2).sum() / max(len(near), 1) / max(some.freedom.mean(), 0.1)))
    has_jitter = spread > NEGLIGIBLE
    if spread > _DITHERED * tick or not (has_jitter or tick > 1):  # whole ns may be exact
        return None
    is_frozen = has_jitter and spread < _FROZEN * tick and evidence.size >= _LEAST_CHANNELS
    if not is_frozen and not _is_periodic(evidence, tick):
        return None
    return Finding(
        "locked_clock",
        f"the hits seem to keep one phase of the {tick:.4g} ns clock, as from a pulser that is "
        f"locked to it, so each constant may be {tick / 2:.3g} ns off whatever its error; let the "
        "pulser run free, or step its delay through a tick",
        evidence.everyone,
    )


def _is_periodic(evidence: Evidence, tick: float) -> bool:
    """Whether each channel's hits all come at one time, or whole periods of ticks apart."""
    some, clock = evidence.excerpt, evidence.origin.clock
    channel, times = np.r_[some.first, some.second], evidence.times.ravel()
    order = np.lexsort((times, channel))
    channel, times = channel[order], times[order]
    since = clock.difference(times, times[np.searchsorted(channel, channel)]) * clock.unit / tick
    ticks = np.rint(since.clip(-1e18, 1e18)).astype(np.int64)
    if np.mean(np.abs(ticks) <= 2) > 0.95:
        return bool(np.mean(times == 0) < 0.1)  # unless times are counted from a hit
    steps = np.diff(ticks)[np.diff(channel) == 0]
    steps = steps[steps > 2]
    if len(steps) < _LEAST_PAIRS:
        return False
    periods, counts = np.unique(np.gcd(steps[1:], steps[:-1]), return_counts=True)
    period = periods[np.argmax(counts * (periods >= 10))]
    return bool(period >= 10 and np.mean((ticks + 1) % period <= 2) > 0.9)
