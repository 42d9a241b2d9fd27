"""Every primitive of a back end against the NumPy reference."""

import numpy as np

import gpucal
from gpucal._backends.base import System, Terms, WeightCurve
from gpucal._backends.select import create_backend


def outputs(name, channels, count, weighted):
    random = np.random.default_rng(1)
    first = np.resize(np.arange(channels), count)
    pairs = gpucal.Pairs(
        first,
        (first + random.integers(1, channels, count)) % channels,
        *random.normal(size=(3, count)),
        **{key: random.uniform(0, 50, count) for key in ("d1", "d2", "q1", "q2")},
        weight=random.uniform(0.5, 2, count) if weighted else None,
        event=np.arange(count) // 3 if weighted else None,
    )
    backend, offsets = create_backend(name, pairs, first_row=7), random.normal(size=channels)

    def iterate(size):
        group = np.arange(size, dtype=np.int32) // 40 % 3
        gauge = 1 / np.bincount(group)[group] * (group < 2)
        inverse, ridge, exposure, residual = random.uniform(0.01, 0.1, (4, size))
        iteration = backend.begin(System(inverse, ridge, group, gauge, exposure), residual)
        yield iteration.step(0.5, 0.0, 0.0)
        yield iteration.step(None, 0.3, 0.2)
        yield iteration.correction()

    yield backend.counts()
    yield from backend.sweep(offsets)
    yield backend.product(offsets)
    yield backend.scatter(offsets)
    yield backend.profile(offsets, np.array([0, 5]), np.array([-3.0, -1]), np.array([0.02, 0.01]))
    yield from iterate(channels)
    terms = Terms(channels, np.array([5.0, 10, 30, 45]), per_channel=weighted, distance_unit=20.0)
    unknowns = random.normal(size=terms.size)
    backend.set_terms(terms)
    backend.subtract_terms(unknowns)
    yield from backend.sweep(offsets, WeightCurve(np.array([1, 0.8, 0.2, 0.01]), 1.5))
    yield backend.product(offsets)
    yield backend.diagonal()
    yield backend.pulls(unknowns, measured=True, seed=2**63 + 5)
    yield backend.noise(terms.size, seed=3)
    yield from iterate(terms.size)


def check_against_numpy(name, channels=150, count=5003, weighted=True):
    found, expected = (outputs(n, channels, count, weighted) for n in (name, "numpy"))
    for ours, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-6, atol=1e-6)
