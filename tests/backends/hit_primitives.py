"""Every primitive over whole events against the NumPy reference."""

import numpy as np

from gpucal._backends.base import Load
from gpucal._backends.iteration import System
from gpucal._backends.mixture import CENTRES, ChargeFactors, Mixture
from gpucal._backends.model import Curve, Design, Term
from gpucal._backends.select import create_backend
from gpucal._jobs.source import Source
from tests.backends.primitives import assert_same, cell_outputs


def some_hits(channels, events, slopes, largest):
    """Events for a thread and for a warp, with outliers. x goes by channel, and the rest by hit."""
    random = np.random.default_rng(1)
    sizes = np.where(np.arange(events) % 5, random.integers(2, 12, events), largest)
    event, count = np.arange(events).repeat(sizes), sizes.sum()
    # The last three channels are a group of their own.
    channel = np.where(event % 7 == 0, channels - 1 - np.arange(count) % 3, 0)
    channel += (event % 7 > 0) * random.integers(channels - 3, size=count)
    table = {
        "event": event,
        "channel": channel,
        "time": random.standard_t(1.5, count).clip(-300, 300),
        "charge": random.integers(0, 50, count, "i2"),
        "run": np.arange(count) * 70 // count,
        "x": 1e4 + random.normal(size=channels)[channel],
        "y": random.normal(size=count) * (event % 4 > 0),
        "z": random.normal(size=count),
    }
    reading = {"events": True, "event_slopes": [*"xyz"][:slopes], "by": "run"}
    return Source.of(table, reading, want=("q1",)).by_events(None).load()


def outputs(backend):
    random = np.random.default_rng(2)
    channels, (pairs, _, count, events) = len(backend.outline.channels), backend.census()
    offsets, parts = random.normal(size=channels), random.integers(3, size=channels)
    slopes = len(backend.outline.origin.slopes)

    def evaluate(*arguments):
        *sums, histograms = backend.evaluate(*arguments)
        moments = np.array(histograms) @ np.array([np.ones(len(CENTRES)), np.log1p(CENTRES)]).T
        return *sums, *(moments / 1e3 + np.abs(moments).max())

    yield "census", (pairs, count, events)
    yield "counts", (backend.counts(parts), backend.hits(), backend.hits(most=9))
    yield "labels", backend.labels()
    yield "links", backend.links()
    yield "totals", backend.totals()
    yield "sweep", backend.sweep(offsets, [9, count // 3, count // 2, 2 * count])
    yield "product", backend.product(offsets)

    knots, runs = np.array([5.0, 10, 30, 45]), Curve(np.arange(70.0), np.arange(70.0))
    terms = (
        Term(("q1", "q2"), 2 * channels, place=Curve(knots, np.arange(4.0))),
        Term(("q1", "q2"), channels + np.arange(channels), slope=Curve(knots, 1 / knots)),
        Term(("by", "by"), np.resize([2 * channels + 4, -1], channels), place=runs, stepped=True),
    )
    unknowns = random.normal(0, 0.5, 2 * channels + 74)
    backend.configure(Design(terms))
    backend.followed = unknowns
    mixture = Mixture(
        *map(backend.vector, random.uniform(0.05, 1, (3, channels))),
        shares=np.array([0.8, 0.15, 0.05]),
        least_variance=0.3,
        unit=4.0,
        background=np.interp(CENTRES, [0.0, 3, 50, 51], [0.03, 0.01, 0.01, 0]),
        usual_odds=0.5,
    )
    yield "evaluate for Newton", evaluate(unknowns, mixture, 0.3)
    yield "with the same outliers", evaluate(0 * unknowns, mixture._replace(keeps_choices=True))
    by_charge = ChargeFactors(Curve(knots, 20.5 * np.arange(4)), np.linspace(2, 0.5, 64))
    yield "evaluate", evaluate(unknowns, mixture._replace(by_charge=by_charge))
    yield "labels of heavy hits", backend.labels(4.0)
    yield "residuals", backend.residuals(unknowns)
    yield "scatter", backend.scatter(unknowns)
    found = backend.sample(random.uniform(0, 0.2, channels), parts)
    columns = (found.columns[name] for name in sorted(found.columns))
    yield "sample", (found.first, found.second, found.delta, *columns)
    if slopes:
        yield "slopes", backend.slope_sums(unknowns, np.full(slopes, 0.5))
    yield "sums by a key", tuple(backend.sums_by(unknowns, parts, runs, 3))
    yield from cell_outputs(backend, unknowns, parts, knots, count)
    for load in Load:
        yield load.name, backend.project(load, unknowns)
        yield f"{load.name} with signs", backend.project(load, unknowns, seed=2**63 + 5)
    for size in channels, len(unknowns):
        inverse, residual = map(backend.vector, random.uniform(0.01, 0.1, (2, size)))
        iteration = backend.begin(System(inverse, may_round=True), residual)
        yield "steps", tuple(np.transpose(iteration.advance(2)[1:]))


def check_hits_against_numpy(name, slopes, channels=50, events=300, largest=70):
    hits = some_hits(channels, events, slopes, largest)
    backends = (create_backend(each, hits, first_row=7) for each in (name, "numpy"))
    assert_same(*backends, outputs, precision=2e-5)
