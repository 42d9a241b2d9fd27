"""A few events with very many hits must not outvote the rest."""

import numpy as np

import gpucal
from tests.samples import rms


def test_crowded_events_count_by_their_hits():
    random, truth = np.random.default_rng(0), np.random.default_rng(1).normal(0, 3, 60)
    sizes = np.r_[np.full(3000, 2), np.full(8, 60)]
    channel = np.concatenate([random.permutation(60)[:size] for size in sizes])
    event = np.repeat(np.arange(len(sizes)), sizes)
    time = 1000.0 * event + truth[channel] + random.normal(0, 1, len(event))
    hits = {"channel": channel, "time": time, "event": event}
    result = gpucal.calibrate(hits, window=50, robust=True, errors=True)
    # Least squares on the hits, each less its event's mean.
    design = np.eye(60)[channel]
    design -= (np.add.reduceat(design, np.cumsum(sizes) - sizes) / sizes[:, None])[event]
    best = np.linalg.lstsq(design, time - 1000.0 * event, rcond=None)[0]
    truth -= truth.mean()
    assert rms(result.offsets - truth) < 1.1 * rms(best - truth)
    assert 0.75 < rms((result.offsets - truth) / result.errors) < 1.25
