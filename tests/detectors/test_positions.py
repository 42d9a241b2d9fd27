"""Detectors from a map of positions: the examples, worked out by hand, and simulated runs."""

from itertools import combinations

import numpy as np
import pytest

import gpucal
from gpucal._base.errors import InputError
from gpucal._reading.tables import write_table
from tests.detectors.cases import EXAMPLES, by_channels, match, one_event

TELESCOPE = EXAMPLES / "telescope.toml"


def described(tmp_path, points, **keys):
    table = {"channel": np.arange(len(points)), **dict(zip("xyz", points.T, strict=True))}
    write_table(tmp_path / "map.csv", table)
    return {"kind": "positions", "map": tmp_path / "map.csv", **keys}


def flights(table):
    return {pair: s12 for pair, (s12,) in by_channels(table, "s12").items()}


def test_a_telescope_pairs_the_later_pad_with_the_earlier():
    table, summary = match(one_event([8, 0, 5], [3, 0, 2]), TELESCOPE)
    expected = {(5, 0): 500 / 299.79, (8, 5): 500 / 299.79, (8, 0): 800 / 299.79}
    assert flights(table) == pytest.approx(expected)
    assert summary["warnings"] == []
    assert "run against" in match(one_event([8, 0], [0, 3]), TELESCOPE)[1]["warnings"][0]


def test_a_depth_with_two_hits_is_ambiguous():
    table, summary = match(one_event([0, 4, 5, 8], [0, 1, 1, 3]), TELESCOPE)
    assert (list(flights(table)), summary["dropped"]) == ([(8, 0)], {"ambiguous": 2})


def test_a_surveyed_plane_is_one_depth(tmp_path):
    points = np.array([[0, 0, 100.2], [50, 0, 99.9], [0, 0, 0]])
    detector = described(tmp_path, points, direction="-Z", speed=300, kind="POSITIONS")
    with pytest.raises(InputError, match="2 ambiguous"):
        match(one_event([0, 1, 2]), detector)
    assert len(match(one_event([0, 1, 2]), detector | {"depth_tolerance": 0.1})[0]["s12"]) == 3


def test_a_flash_reaches_the_farther_sensor_later():
    table, _ = match(one_event([4, 1, 0]), EXAMPLES / "laser.toml")
    assert by_channels(table, "s12", "d1", "d2") == {
        (0, 1): pytest.approx((-600 / 225, 900, 1500)),
        (0, 4): pytest.approx((2, 900, 450)),
        (1, 4): pytest.approx((1050 / 225, 1500, 450)),
    }


def test_only_neighbouring_pixels_pair():
    table, summary = match(one_event([0, 1, 5, 3, 15]), EXAMPLES / "pixels.toml")
    assert flights(table) == {(0, 1): 0, (0, 5): 0, (1, 5): 0}
    assert summary["dropped"] == {"no partner": 2}


def test_events_may_come_from_the_times():
    detector = {"kind": "positions", "map": EXAMPLES / "pixels-map.csv", "max_distance": 0.055}
    hits = {"channel": [14, 0, 1, 15, 4], "time": [9000, 0, 30, 9010, 5000]}
    assert list(flights(match(hits, detector | {"window": 500})[0])) == [(0, 1), (14, 15)]
    with pytest.raises(InputError, match=r"no column event.*key window"):
        match(hits, detector)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("reach", [np.inf, 400])
def test_pairs_are_those_of_a_search_of_all(seed, reach, tmp_path, monkeypatch):
    for module in ("matching", "positions"):
        monkeypatch.setattr(f"gpucal._detectors.{module}.MOST_PAIRS", 7)
    random = np.random.default_rng(seed)
    points, source = random.uniform(0, 1000, (30, 3)), random.uniform(0, 1000, 3)
    event, channel = np.nonzero(random.random((20, 30)) < 0.3)
    limit = {"max_distance": reach} if reach < np.inf else {}
    detector = described(tmp_path, points, source=source.tolist(), speed=200, **limit)
    table, _ = match({"event": event, "channel": channel, "time": 0 * event}, detector)
    path = np.linalg.norm(points - source, axis=1)
    expected = {
        (e, a, b): (path[a] - path[b]) / 200
        for (e, a), (f, b) in combinations(zip(event, channel, strict=True), 2)
        if e == f and np.linalg.norm(points[a] - points[b]) <= reach
    }
    keys = [*zip(table["event"], table["ch1"], table["ch2"], strict=True)]
    assert len(keys) == len(expected)
    assert dict(zip(keys, table["s12"], strict=True)) == pytest.approx(expected)


def test_a_flash_in_many_channels_makes_few_pairs_and_loses_nothing(tmp_path):
    random = np.random.default_rng(0)
    points, offsets = random.normal(0, 5000, (600, 3)), random.normal(0, 5, 600)
    times = np.linalg.norm(points, axis=1) / 225 + offsets + random.normal(0, 1, (4, 600))
    event, channel = np.indices(times.shape).reshape(2, -1)
    hits = {"event": event, "channel": channel, "time": times.ravel()}
    detector = described(tmp_path, points, source=[0, 0, 0], speed=225, max_partners=20)
    result = gpucal.calibrate(hits, detector=detector, tol=1e-7)
    best = times.mean(axis=0) - np.linalg.norm(points, axis=1) / 225
    assert result.summary["pairs"] == 4 * 600 * 10
    np.testing.assert_allclose(result.offsets, best - best.mean(), atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "give either direction"),
        ({"direction": "z", "source": [0, 0, 0], "speed": 1}, "give either direction"),
        ({"source": [0, 0, 0]}, "speed must be a number, but is missing"),
        ({"direction": "z", "speed": 1}, "differ in depth"),
        ({"max_distance": -1}, "above zero"),
    ],
)
def test_a_bad_description_is_explained(keys, message):
    with pytest.raises(InputError, match=message):
        match(one_event([0, 1]), {"kind": "positions", "map": EXAMPLES / "pixels-map.csv", **keys})


def test_a_map_may_state_its_unit(write):
    path = write("channel,x [cm],y (m),z/mm\n0,0,0,0\n1,30,0.4,1200\n")
    detector = {"kind": "positions", "map": path, "direction": "z", "speed": 100}
    assert flights(match(one_event([0, 1]), detector)[0]) == {(1, 0): pytest.approx(13)}


def test_an_event_too_deep_for_a_track_is_counted_and_left_out(tmp_path):
    depths = 10_001
    detector = described(tmp_path, np.arange(depths)[:, None] * [0, 0, 2.0], direction="z", speed=1)
    burst = one_event(np.arange(depths))
    with pytest.raises(InputError, match="10,001 in an event of more than 10,000 depths"):
        match(burst, detector)
    track = one_event([0, 1], [0, 2], event=[8, 8])
    pairs = gpucal.build_pairs({k: np.r_[burst[k], track[k]] for k in burst}, detector=detector)
    assert (len(pairs), sum(pairs.dropped.values())) == (1, depths)
