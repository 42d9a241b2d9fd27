"""Nothing that could make the C++ leave its arrays gets past Python."""

import numpy as np
import pytest

import gpucal
from gpucal._backends.base import Load
from gpucal._backends.iteration import Gauge, System
from gpucal._backends.model import Curve, Design, Term
from gpucal._backends.select import create_backend
from gpucal._machines.cpu import Cpu
from gpucal._machines.vectors import Keys
from tests.backends.primitives import some_pairs
from tests.samples import random_graph

CHARGES = "q1", "q2"
KNOTS = np.array([0.0, 50])


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("first", lambda rows: rows + 1),
        ("second", lambda rows: rows.astype(int) - 1),
        ("first", lambda rows: rows / 2),
        ("first", lambda rows: rows[1:]),
        ("delta", lambda delta: delta[1:]),
        ("channels", lambda channels: channels[1:]),
    ],
)
def test_overwritten_pairs_are_refused(backend, field, change):
    pairs = random_graph().pairs
    setattr(pairs, field, change(getattr(pairs, field)))
    with pytest.raises(gpucal.GpucalError, match=r"must hold rows|of shape"):
        gpucal.calibrate(pairs, backend=backend)


def test_overwritten_pairs_of_other_types_are_converted():
    sample = random_graph()
    pairs = sample.pairs
    pairs.first, pairs.second = pairs.first.tolist(), pairs.second.astype(">i8")
    pairs.delta = np.repeat(pairs.delta, 2)[::2]
    np.testing.assert_allclose(gpucal.calibrate(pairs).offsets, sample.exact(), atol=1e-4)


@pytest.mark.parametrize(
    "term",
    [
        Term(CHARGES, -1),
        Term(CHARGES, 14),
        Term(CHARGES, np.arange(5, 15)),
        Term(CHARGES, np.full(9, 10)),
        Term(CHARGES, 10, place=Curve(KNOTS, np.array([0, 3.5]))),
        Term(CHARGES, 11, place=Curve(KNOTS, np.array([-1.0, 1]))),
        Term(CHARGES, 10, place=Curve(KNOTS, np.array([0, np.nan]))),
        Term(CHARGES, 10, slope=Curve(KNOTS, np.ones(1))),
        Term(CHARGES, 10, slope=Curve(KNOTS[:0], KNOTS[:0])),
    ],
)
def test_a_term_beyond_the_unknowns_is_refused(term):
    backend = create_backend("cpu", some_pairs(10, 100, weighted=False))

    def use(term):
        backend.configure(Design((term,)))
        return backend.project(Load.DIAGONAL, np.zeros(14))

    assert use(Term(CHARGES, 10, place=Curve(KNOTS, np.array([0, 3.0]))))[10:].all()
    with pytest.raises(ValueError, match=r"unknowns|places|needs"):
        use(term)


@pytest.mark.parametrize(
    "call",
    [
        lambda backend: backend.product(np.ones(9)),
        lambda backend: backend.sweep(np.ones(9)),
        lambda backend: backend.counts(np.ones(9, int)),
        lambda backend: backend.sample(np.ones(9)),
        lambda backend: backend.begin(System(np.ones(9)), np.ones(10)),
        lambda backend: Gauge(Keys(np.ones(10), np.full(10, -1)), np.ones(10)),
    ],
)
def test_short_vectors_and_negative_groups_are_refused(call):
    with pytest.raises(ValueError, match=r"need|too few|negative"):
        call(create_backend("cpu", some_pairs(10, 100, weighted=False)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": np.zeros(4)}, "of kind i64"),
        ({"rows": np.zeros(8, np.int64)[::2]}, "contiguous"),
        ({"rows": np.frombuffer(bytes(32), np.int64)}, "writable"),
        ({"rows": np.zeros(3, np.int64)}, "needs 4"),
        ({"rows": None}, "needs rows"),
        ({"count": -1}, "cannot be"),
        ({"stride": 2**64}, "cannot be"),
        ({"strides": 1}, "no field"),
    ],
)
def test_struct_fields_are_checked(change, message):
    fields = {"count": 4, "stride": 1, "rows": np.zeros(4, np.int64)}
    Cpu().run("Thin", 4, **fields)
    assert fields["rows"].tolist() == [0, 1, 2, 3]
    with pytest.raises((TypeError, ValueError), match=message):
        Cpu().run("Thin", 4, **fields | change)
