from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from gpucal import Pairs, read_pairs
from gpucal._base.errors import InputError
from gpucal._data.clock import Clock
from gpucal._reading.options import ReadOptions
from tests.tables import EPOCH, PAIRS, ROWS, read_hits, rows_of


def one_pair(t1, t2, **others):
    return {"ch1": [1], "ch2": [2], "t1": [t1], "t2": [t2]} | {k: [v] for k, v in others.items()}


@pytest.mark.parametrize(
    ("unit", "ns"),
    [("ps", 1e-3), ("us", 1e3), ("µs", 1e3), ("s", 1e9), ("2.5ns", 2.5), ("25 ps", 0.025)],
)
def test_times_and_s12_are_in_the_unit_and_speed_is_per_ns(unit, ns):
    table = one_pair(10, 4, s12=2, d1=30.0, d2=10.0)
    assert read_pairs(table, time_unit=unit).delta == pytest.approx([4 * ns])
    assert read_pairs(table, time_unit=unit, s12=1).delta == pytest.approx([5 * ns])
    by_speed = read_pairs(table, time_unit=unit, speed=10)
    assert (by_speed.delta[0], by_speed.columns["s12"][0]) == pytest.approx((6 * ns - 2, 2))


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"time_unit": "2.5"}, "no unit"),
        ({"time_unit": "0ns"}, "no unit"),
        ({"period": 0}, "--period"),
        ({"speed": float("nan")}, "--speed"),
        ({"speed": 1, "s12": 0}, "give one"),
        ({"speed": 1}, "no column d1, d2"),
        ({"min_charge": 1}, "no column q1, q2"),
        ({"columns": {"wieght": "t1"}}, "no column wieght"),
        ({"columns": {"weight": "w"}}, "no column w "),
        ({"columns": {"t1": "t2"}}, "both t1 and t2"),
    ],
)
def test_bad_options(keywords, cause):
    with pytest.raises(InputError, match=cause):
        read_pairs(PAIRS, **keywords)


@pytest.mark.parametrize("kind", [int, float, np.uint16])
def test_a_clock_that_wraps(kind):
    table = one_pair(kind(20479), kind(2), s12=0)
    assert read_pairs(table, period=20480).delta == [-3]
    assert read_pairs(table, period=20480, time_unit="2.5ns").delta == [-7.5]


@pytest.mark.parametrize(
    ("t1", "t2", "period", "expected"),
    [
        (np.uint64(2**64 - 1), np.uint64(2**64 - 4), None, 3),
        (np.uint64(2**63 + 1), np.int64(2**63 - 1), None, 2),
        (np.uint8(1), np.uint8(4), None, -3),
        (np.int64(2**63 - 1), np.int64(-(2**63)), None, 2.0**64),
        (np.uint64(2**64 - 1), np.int64(-1), None, 2.0**64),
        (np.uint64(2**64 - 1), np.uint64(2), 2.0**64, -3),
        (np.int64(2**60 - 1), np.int64(2), 2.0**60, -3),
        (np.int64(7), np.int64(0), 6.5, 0.5),
        (np.int64(2**60 + 3), np.float64(2**60), None, 3),
        (np.float64(-(2**60)), np.int64(-(2**60) + 3), None, -3),
        (np.float64(0.1), np.int64(-1), None, 1.1),
        (
            np.longdouble(1) + np.finfo(np.longdouble).eps,
            np.float64(1),
            None,
            np.finfo(np.longdouble).eps,
        ),
    ],
)
def test_differences_are_exact(t1, t2, period, expected):
    assert Clock(period=period).difference(np.array([t1]), np.array([t2])).tolist() == [expected]


def test_pairs_take_dates_durations_and_masks():
    t1 = np.array([EPOCH + 2, "NaT", 0], "M8[ns]")
    t2 = np.ma.MaskedArray(np.full(3, EPOCH // 1000, "M8[us]"), [0, 0, 1])
    pairs = Pairs([1] * 3, [2] * 3, t1, t2, np.timedelta64(500, "ps"))
    assert (rows_of(pairs), pairs.dropped) == ([(1, 2, 2.5)], {"non-finite": 2})
    zoned = pd.Series(t1[:1]).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    assert Pairs([1], [2], zoned, t2[:1], 0).delta == [3]
    assert Pairs([1], [2], pa.array([Decimal(EPOCH + 3)]), [EPOCH], 0).delta == [3]
    with pytest.raises(InputError, match="ch1 has an empty value"):
        Pairs(np.ma.MaskedArray([1], [1]), [2], [0], [0], 0)
    with pytest.raises(InputError, match="do not fit"):
        Pairs([1], [2], np.array(["3000-01-01"], "M8[s]"), [0], 0)


@pytest.mark.parametrize(
    ("times", "unit", "cause"),
    [
        (np.float32([1e9]), 1, "float32"),
        (np.float64([1e18]), 1, "float64"),
        (np.float64([1.7e9 + 0.1]), 1e9, "float64"),
        (np.array([float(f"{t:g}") for t in np.linspace(1e8, 2e8, 99)]), 1, "six significant"),
        (np.array([np.finfo(np.float32).max]), 1, "float32"),
        (np.float32([20479.3]), 1, None),
        (np.float32([1e6]), 2.5, None),
        (np.float64([1e12 + 0.1, np.inf, np.nan]), 1, None),
        (np.int64([EPOCH]), 1, None),
    ],
)
def test_coarse_floats_are_noticed(times, unit, cause):
    warnings = Clock(unit).coarse_warnings(times, times)
    assert [cause in warning for warning in warnings] == ([True] if cause else [])


def test_pairs_in_python_warn_of_coarse_floats():
    assert "steps of 64 ns" in Pairs([1], [2], np.float32([1e9]), np.float32([1e9]), 0).warnings[0]


@pytest.mark.parametrize("marker", [-999, -9999, 65535, 2**64 - 1])
def test_a_marker_is_dropped_if_declared_and_noticed_if_not(marker):
    table = {"ch1": [1, 1], "ch2": [2, 2], "t1": [5, marker], "t2": [3, 3]}
    assert f"--missing {marker}" in read_pairs(table, s12=0).warnings[0]
    pairs = read_pairs(table, s12=0, missing=[-5, marker])
    assert (rows_of(pairs), pairs.dropped, pairs.warnings) == (
        [(1, 2, 2)],
        {"marked missing": 1},
        (),
    )


def test_an_ordinary_value_is_no_marker():
    times = np.arange(-999, 1000)
    assert read_hits({"channel": times, "time": times}, ReadOptions()).warnings == ()


def test_a_marker_of_zero_spares_channels_and_s12():
    table = {"ch1": [0, 0], "ch2": [2, 2], "t1": [5, 0], "t2": [3, 3], "s12": [0, 0]}
    assert rows_of(read_pairs(table, missing=0)) == [(0, 2, 2)]


def test_min_charge_holds_for_both_hits():
    pairs = read_pairs(PAIRS | {"q1": [5, 4, 5, 9], "q2": [5, 5, None, 9]}, min_charge=5)
    assert (rows_of(pairs), pairs.dropped) == ([ROWS[0], ROWS[3]], {"below --min-charge": 2})


def test_the_marker_in_measured_hits(measured):
    path = measured / "hisparc-501" / "hits.csv"
    assert "--missing -999" in read_hits(path, ReadOptions()).warnings[0]
    hits = read_hits(path, ReadOptions(missing=-999))
    assert (len(hits.source), hits.dropped, hits.warnings) == (366, {"marked missing": 306}, ())
