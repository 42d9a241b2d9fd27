"""Every primitive of a back end against the NumPy reference."""

import numpy as np

import gpucal
from gpucal._backends.base import Load
from gpucal._backends.cells import Binning, Screening
from gpucal._backends.iteration import Gauge, System
from gpucal._backends.mixture import CENTRES, ChargeFactors, Mixture
from gpucal._backends.model import Curve, Design, Links, Term
from gpucal._backends.select import create_backend
from gpucal._machines.vectors import Keys


def some_pairs(channels, count, weighted):
    random = np.random.default_rng(1)
    first = np.resize(np.arange(channels), count)
    # The last two channels are a group of their own.
    second = (first + random.integers(1, channels - 2, count)) % (channels - 2)
    second = np.where(first < channels - 2, second, 2 * channels - 3 - first)
    pairs = gpucal.Pairs(
        first,
        second,
        random.standard_t(1.5, count).clip(-300, 300),
        *random.normal(size=(2, count)),
        **{key: random.uniform(0, 50, count).astype("f4") for key in ("d1", "d2")},
        **{key: random.integers(0, 50, count, "i2") for key in ("q1", "q2")},
        weight=random.uniform(0.5, 2, count) if weighted else None,
        event=np.arange(count) // 37 if weighted else None,
    )._packed
    pairs.columns["by"] = 1e9 + np.arange(count)
    return pairs


def outputs(backend):
    """Named results, each an array or a tuple of arrays."""
    random = np.random.default_rng(2)
    channels, (count, lightest, _, _) = len(backend.outline.channels), backend.census()
    offsets, parts = random.normal(size=channels), random.integers(3, size=channels)

    def iterate(size):
        group = np.arange(size) // 40 % 3
        shares = backend.vector(1 / np.bincount(group)[group] * (group < 2))
        inverse, ridge, exposure, residual = map(
            backend.vector, random.uniform(0.01, 0.1, (4, size))
        )
        gauge = Gauge(Keys(shares, group), shares)
        systems = {
            "bare": System(inverse, may_round=True),
            "damped": System(inverse, ridge, gauge=gauge, exposure=exposure, damping=0.5),
            "coupled": System(
                lambda left: inverse * left + 0.01 * gauge.groups.totals(shares * left),
                penalty=lambda vector: ridge * gauge.centred(vector),
                gauge=gauge,
            ),
        }
        for name, system in systems.items():
            iteration = backend.begin(system, gauge.balanced(residual) - 0.01)
            norms = [*iteration.advance(1), *iteration.advance(2)[1:]]
            yield f"{name} steps", tuple(np.transpose(norms))
            yield f"{name} correction", iteration.correction

    def evaluate(*arguments):
        *sums, histograms = backend.evaluate(*arguments)
        # A pair on the edge of a bin may fall either way, so only moments are compared.
        moments = np.array(histograms) @ np.array([np.ones(len(CENTRES)), np.log1p(CENTRES)]).T
        return *sums, *(moments / 1e3 + np.abs(moments).max())

    def sample(*arguments):
        found = backend.sample(*arguments)
        columns = (found.columns[name] for name in sorted(found.columns))
        return found.first, found.second, found.delta, *columns

    yield "census", (count, lightest or 0)
    yield "counts", (backend.counts(), backend.counts(parts))
    yield "first hits", (backend.hits(most=3), backend.hits(most=60))
    yield "hits", backend.hits()
    yield "labels", backend.labels()
    yield "links", (links := backend.links())
    yield "too many links", float(backend.links(most=len(links.first) - 1) is None)
    yield "totals", backend.totals()
    yield "sweep", backend.sweep(offsets, [3, count // 3, count // 2, 2 * count])
    yield "product", backend.product(offsets)
    yield "scatter", backend.scatter(offsets)
    yield from iterate(channels)

    knots = np.array([5.0, 10, 30, 45])
    some = Links(links.first[::3], links.second[::3], random.uniform(0.1, 1, len(links.first[::3])))
    # Steps of a power of two make the places exact in float32.
    along = Curve(1e9 + 2 + np.arange(70.0) * 2 ** int(np.log2(count / 70)), np.arange(70.0))
    terms = (
        Term(("q1", "q2"), 2 * channels, place=Curve(knots, np.arange(4.0))),
        Term(("q1", "q2"), channels + np.arange(channels), slope=Curve(knots, 1 / knots)),
        Term(("d1", "d2"), 2 * channels + 4, slope=Curve(knots, knots / 20)),
        Term(
            ("d1", "d2"),
            2 * channels + 5 + 3 * parts,
            place=Curve(knots, np.array([0, 0.5, 1, 1.75])),
            slope=Curve(knots, knots / 40),
        ),
        # Offsets that change along a column: more knots than are counted, and more terms than kept.
        Term(("by", "by"), 2 * channels + 14 + 70 * parts, place=along),
        Term(
            ("by", "by"),
            np.resize([2 * channels + 224, -1, 2 * channels + 294], channels),
            place=along,
            stepped=True,
        ),
    )
    design = Design(terms, replaces_s12=True, factors=some, by_hits=lightest is not None)
    unknowns = random.normal(0, 0.5, 2 * channels + 364)
    backend.configure(design)
    yield "census with factors", backend.census()[:2]
    yield "given weights", backend.given_weights(np.arange(0, 2 * count, 5))
    yield "residuals", backend.residuals(unknowns)
    yield "sample", sample(random.uniform(0, 0.2, channels), parts)
    plain = Mixture(
        *map(backend.vector, random.uniform(0.05, 1, (3, channels))),
        shares=np.array([0.8, 0.15, 0.05]),
        least_variance=0.3,
        unit=4.0,
        background=np.interp(CENTRES, [0.0, 3, 50, 51], [0.03, 0.01, 0.01, 0]),
    )
    yield "evaluate for Newton", evaluate(unknowns, plain, 0.3)
    yield "labels of heavy pairs", backend.labels(1e9)
    yield "product after evaluating", backend.product(offsets)
    full = plain._replace(
        follows_s12=True,
        by_charge=ChargeFactors(
            Curve(knots, np.array([0.5, 20.5, 40.5, 63.5])), np.linspace(2, 0.5, 64)
        ),
        cross_talk=some,
        spike=Curve(np.array([0.0, 0.5]), np.array([2.0, 0])),
    )
    yield "evaluate in full", evaluate(unknowns, full)
    backend.configure(design._replace(event_rows=5))
    yield "product after weighing again", backend.product(offsets)
    yield "scatter by rows", backend.scatter(unknowns)
    backend.configure(design)
    steps = Curve(along.knots.repeat(2)[1:] - [0, *[0.5, 0] * 69], along.values.repeat(2)[:-1])
    yield "sums by a key", tuple(backend.sums_by(unknowns, parts, steps, 3))
    yield from cell_outputs(backend, unknowns, parts, knots, count)
    yield "sweep with terms", backend.sweep(unknowns)
    for load in Load:
        yield load.name, backend.project(load, unknowns)
        yield f"{load.name} with signs", backend.project(load, unknowns, seed=2**63 + 5)
    yield from iterate(len(unknowns))


def cell_outputs(backend, unknowns, parts, knots, count):
    channels = len(parts)
    for name, binning, screening in [
        ("slices", Binning(parts, 7, pairs=count), Screening(cap=1.5)),
        ("partners", Binning(parts, 3, partners=parts[::-1]), Screening(stride=3)),
        ("steps", Binning(parts, 5, partners=np.arange(channels), is_relative=True), Screening()),
        ("charges", Binning(parts, 4, charges=knots), Screening()),
    ]:
        yield f"cells by {name}", backend.cell_sums(unknowns, binning, screening)


def assert_same(backend, reference, outputs=outputs, precision=1e-6):
    for (name, ours), (_, theirs) in zip(outputs(backend), outputs(reference), strict=True):
        both = zip(ours, theirs, strict=True) if isinstance(ours, tuple) else [(ours, theirs)]
        for number, (found, expected) in enumerate(both):
            # Weights and curves are held as float32.
            found = np.asarray(found)
            slack = precision * np.abs(expected).max(initial=0)
            np.testing.assert_allclose(
                found, expected, precision, slack, err_msg=f"{name} {number}"
            )


def check_against_numpy(name, channels=150, count=5003, weighted=True):
    pairs = some_pairs(channels, count, weighted)
    assert_same(*(create_backend(each, pairs, first_row=7) for each in (name, "numpy")))
