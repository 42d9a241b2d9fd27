"""Each geometry against cases worked out by hand, which no simulation has touched."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import quad

from gpucal._base.errors import InputError
from tests.detectors.cases import BARS, EXAMPLES, SFGD, TOF, C, by_channels, match, one_event

approx = pytest.approx
# The fibres along x, y and z through the cube (1, 0, 3).
CUBE = [35, 20, 3]


def test_a_cube_gives_three_pairs():
    table, summary = match(one_event(CUBE, [10.0, 11.0, 12.5], charge=[30, 40, 50]), SFGD)
    assert by_channels(table, "t1", "t2", "d1", "d2", "s12", "q1", "q2", "event") == {
        (35, 20): approx((10, 11, 15, 25, -0.1, 30, 40, 7)),
        (20, 3): approx((11, 12.5, 25, 35, -0.1, 40, 50, 7)),
        (3, 35): approx((12.5, 10, 35, 15, 0.2, 50, 30, 7)),
    }
    assert summary["dropped"] == {}


def test_alternating_fibres_with_odd_coordinates_are_read_at_the_high_end():
    readout = {f"readout_{axis}": "alternating" for axis in "xyz"}
    table, _ = match(one_event(CUBE), SFGD | readout)
    assert by_channels(table, "d1") == {(35, 20): (25,), (20, 3): (5,), (3, 35): (15,)}


def test_a_speed_table_is_integrated_from_the_sensor():
    table, _ = match(one_event(CUBE), SFGD | {"speed": [[10, 50], [20, 100], [30, 100]]})

    def travel(distance):
        return quad(lambda x: 1 / np.interp(x, [10, 20], [50, 100]), 0, distance, points=[10])[0]

    assert by_channels(table, "s12")[3, 35] == approx((travel(35) - travel(15),))
    assert by_channels(table, "s12")[20, 3] == approx((-0.1,))


def test_a_shared_fibre_is_timed_from_its_nearest_cube_unless_too_many_are_lit():
    hits = one_event([*CUBE, 30, 9])  # and the cube (3, 0, 3), on the same fibre along x
    table, _ = match(hits, SFGD)
    assert by_channels(table, "d1", "d2")[35, 30] == (15, 25)
    assert len(table["s12"]) == 6
    with pytest.raises(InputError, match=r"no pairs.*5 ambiguous"):
        match(hits, SFGD | {"max_cubes": 2})


def test_crossings_agree_with_a_search_of_every_cube():
    random = np.random.default_rng(0)
    event, channel = np.nonzero(random.random((300, 47)) < 0.25)
    expected = set()
    for number in range(300):
        lit = set(channel[event == number].tolist())
        every = product(range(4), range(3), range(5))
        cubes = [(32 + 5 * y + z, 12 + 5 * x + z, 3 * x + y) for x, y, z in every]
        cubes = [fibres for fibres in cubes if lit >= set(fibres)]
        for a, b, c in cubes:
            if sum(bool({a, b, c} & set(other)) for other in cubes) == 1:
                expected |= {(number, a, b), (number, b, c), (number, c, a)}
    rows = random.permutation(len(event))
    hits = {"event": event[rows], "channel": channel[rows], "time": np.zeros(len(rows))}
    table, summary = match(hits, SFGD | {"max_cubes": 1})
    assert sorted(zip(table["event"], table["ch1"], table["ch2"], strict=True)) == sorted(expected)
    assert summary["hits_paired"] == len(expected) > 100


def test_every_unused_hit_is_counted_under_its_reason():
    hits = one_event(
        [35, *CUBE, 999, 0, 46], [50.0, 1, 2, 3, 4, 5, 6], charge=[30, 30, 30, 20, 30, 19, 30]
    )
    table, summary = match(hits, SFGD | {"min_charge": 20})
    assert by_channels(table, "t1")[35, 20] == (1,)
    assert summary["dropped"] == {
        "unmapped channel": 1,
        "below the charge threshold": 1,
        "later hit of a channel": 1,
        "no partner": 1,
    }
    assert (summary["hits"], summary["hits_paired"]) == (7, 3)
    assert any("not in the detector" in warning for warning in summary["warnings"])


def test_a_map_gives_ids_and_ends():
    table, _ = match(one_event([102, 202, 301]), EXAMPLES / "sfgd-mapped.toml")  # cube (0, 0, 1)
    assert by_channels(table, "d1") == {(102, 202): (15,), (202, 301): (15,), (301, 102): (15,)}
    table, _ = match(one_event([104, 202, 302]), EXAMPLES / "sfgd-mapped.toml")  # cube (0, 1, 1)
    assert by_channels(table, "d1") == {(104, 202): (5,), (202, 302): (5,), (302, 104): (15,)}


def test_the_real_superfgd_map(measured):
    path = measured / "sfgd-channel-map.csv"
    rows = np.loadtxt(path, np.int64, delimiter=",", skiprows=1, usecols=range(4))
    fibre = {tuple(row[1:]): row[0] for row in rows.tolist()}
    x, y, z = fibre[255, 10, 181], fibre[100, 63, 181], fibre[100, 10, 255]
    table, _ = match(one_event([z, x, y]), SFGD | {"cubes": [192, 56, 182], "map": path})
    assert by_channels(table, "d1") == {(x, y): (1005,), (y, z): (455,), (z, x): (1815,)}


def test_crossed_bars_locate_each_other():
    # x = -150 (bar 3 of the plane along y), at y = -50 and then y = 150.
    table, _ = match(one_event([1, 7, 11]), BARS | {"flight_time": 0.125})
    assert by_channels(table, "d1", "d2", "s12") == {
        (1, 7): approx((50, 150, -0.5)),
        (7, 11): approx((350, 50, 1.5)),
    }
    assert table["t1"] - table["t2"] == approx([0.125, 0.125])


def test_stereo_bars_cross_at_their_angle():
    # The line y = 50 meets the line at 60 degrees, 50 to the right of the origin, at x = 50√3.
    table, summary = match(one_event([2, 5, 8]), BARS | {"angles": [0, 60, 62], "readout": "high"})
    assert by_channels(table, "d1", "d2") == {(2, 5): approx((200 - 50 * 3**0.5,) * 2)}
    assert summary["dropped"] == {"bars do not cross": 1}


def test_only_clear_adjacent_planes_of_one_event_pair():
    hits = one_event([0, 8, 0, 4, 6, 8, 0, 4, 5]) | {"event": np.array([1, 1, 2, 2, 2, 3, 4, 4, 4])}
    table, summary = match(hits, BARS)
    assert by_channels(table, "event") == {(0, 4): (4,), (0, 5): (4,)}
    assert summary["dropped"] == {"ambiguous": 3, "no partner": 3}


# A muon crosses bar 0 at z = 200 at 0 ns, and bar 3 at z = -200 after 1300 mm.
FLIGHT = 1300 / C
MUON = one_event([0, 0, 3, 3], [7, 3, FLIGHT + 3, FLIGHT + 7], end=[0, 1, 0, 1])


def test_a_muon_pairs_two_bars_with_the_lower_first():
    table, summary = match(MUON | {"charge": np.array([200, 250, 10, 20], np.uint8)}, TOF)
    assert by_channels(table, "s12", "q1", "q2") == {(3, 0): approx((FLIGHT, 15, 225))}
    assert table["t1"] - table["t2"] == approx([FLIGHT])
    assert (summary["hits_paired"], summary["warnings"]) == (4, [])


def test_geometry_orders_the_hits_when_an_offset_reverses_their_times():
    table, summary = match(MUON | {"time": MUON["time"] + [20, 20, 0, 0]}, TOF)
    assert table["ch1"] == [3]
    assert table["t1"] - table["t2"] - table["s12"] == approx([-20])
    assert "against the detector's direction" in summary["warnings"][0]


def test_tof_rejections():
    events = [
        [(0, 0, 0), (0, 1, 0), (3, 0, 4), (3, 1, 4), (4, 0, 2)],  # a pair and a single end
        [(4, 0, 0), (4, 1, 0), (5, 0, 3), (5, 1, 3)],  # level
        [(0, 0, 0), (0, 1, 0), (1, 0, 0), (1, 1, 0)],  # one panel
        [(0, 0, 0), (0, 1, 30), (3, 0, 4), (3, 1, 4)],  # no coincidence
        [(bar, end, 0) for bar in (0, 2, 4) for end in (0, 1)],  # three panels
    ]
    rows = np.array([(number, *hit) for number, hits in enumerate(events) for hit in hits])
    table, summary = match(dict(zip(["event", "channel", "end", "time"], rows.T, strict=True)), TOF)
    assert by_channels(table, "event") == {(3, 0): (0,)}
    assert summary["dropped"] == {
        "single end": 1, "order unknown": 4, "ambiguous": 10, "outside the bar": 2, "no partner": 2
    }  # fmt: skip


def test_a_tracker_gives_each_end_its_own_channel():
    late = MUON["time"] + [0, 0.5, 0, 0]
    hits = MUON | {"time": late, "position": np.array([200, 200, -200, -200])}
    table, _ = match(
        hits | {"end": np.array(list("LRLR"))}, TOF | {"position": "tracker", "ends": ["L", "R"]}
    )
    table["delta"] = table["t1"] - table["t2"] - table["s12"]
    assert by_channels(table, "delta") == {
        ("0/L", "0/R"): approx((-0.5,)),
        ("3/L", "3/R"): approx((0,)),
        ("3/L", "0/L"): approx((0,)),
        ("3/R", "0/R"): approx((-0.5,)),
    }
    table, _ = match(hits, TOF | {"position": "tracker", "calibrate": "bars"})
    assert by_channels(table, "s12") == {(3, 0): approx((FLIGHT,))}


def test_an_undeclared_end_is_refused():
    with pytest.raises(InputError, match="end holds 2"):
        match(MUON | {"end": np.array([1, 2, 1, 2])}, TOF)
