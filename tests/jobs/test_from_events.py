"""Reading whole events, and what users are told about them."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucal
from gpucal._base.errors import InputError
from gpucal._detectors import build
from tests.events import flashes, showers
from tests.samples import rms


@pytest.mark.parametrize("how", [{"events": True}, {"window": 500}], ids=str)
def test_expected_times_are_in_the_time_unit(how):
    events = flashes(sizes=(8, 8))
    flight = np.random.default_rng(1).integers(4000, size=len(events.table["time"]))
    flight += 40 * events.table["channel"]
    ticks = 2**62 + np.rint(40 * events.table["time"]).astype(np.int64) + flight
    table = events.table | {"time": ticks, "tof": np.where(flight % 100, flight, np.nan)}
    result = gpucal.calibrate(table, columns={"expected": "tof"}, time_unit="25ps", **how)
    assert rms(result.offsets - events.truth) < 0.06
    assert result.summary["dropped"] == {"non-finite": np.count_nonzero(flight % 100 == 0)}


@pytest.mark.parametrize(
    "name", [lambda n: n * 2**40 - 7, lambda n: np.char.add("pm", n.astype(str))]
)
def test_channels_and_events_may_have_any_id(name):
    events = flashes()
    table = events.table | {key: name(events.table[key]) for key in ("channel", "event")}
    result, ids = gpucal.calibrate(table, events=True), name(np.arange(40))
    assert_allclose(
        result.offsets[np.searchsorted(result.channels, ids)], events.exact(), atol=2e-4
    )


def test_a_flash_is_fitted_whole_unless_pairs_are_needed(write):
    events, x = flashes(sizes=(30, 40)), 1000.0 * np.arange(40)
    write("channel,x,y,z\n" + "".join(f"{n},{x[n]},0,0\n" for n in range(40)), "map.csv")
    detector = write('kind="positions"\nmap="map.csv"\nsource=[0,0,0]\nspeed=200', "laser.toml")
    table = events.plus(x[events.table["channel"]] / 200).table
    whole = gpucal.calibrate(table, detector=detector)
    assert whole.summary["events"] == 300
    assert_allclose(whole.offsets, events.exact(), atol=2e-4)
    assert gpucal.validate(table, whole, detector=detector).summary["events"] == 300
    assert "events" not in gpucal.calibrate(table, detector=detector, balance=True).summary
    assert len(gpucal.build_pairs(table, detector=detector)) > 100_000


def test_many_pairs_lead_to_events(monkeypatch):
    monkeypatch.setattr(build, "_MANY_PAIRS", 1000)
    table = flashes(sizes=(30, 40)).table
    assert "--events" in " ".join(gpucal.calibrate(table, window=100).warnings)
    with pytest.raises(InputError, match="--events"):
        gpucal.calibrate(table, window=100, max_hits=5)
    with pytest.raises(InputError, match="--events"):
        gpucal.calibrate(table)


def test_hits_that_are_given_twice_are_a_finding():
    events = flashes()
    twice = events.rows(np.tile(np.arange(len(events.table["time"])), 2))
    result = gpucal.calibrate(twice.table, events=True)
    assert [finding["code"] for finding in result.summary["findings"]] == ["repeated_rows"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"events": False}, "goes with --events"),
        ({"window": 5}, "makes no pairs"),
        ({"balance": True}, "--balance"),
        ({"fit_speed": True}, "fitted speed"),
        ({"event_slopes": "x,x"}, "different columns"),
        ({"event_slopes": "x,u"}, "has no column u.*--map"),
        ({"event_slopes": "u", "map": {"channel": [1], "x": [0]}}, "neither the hits nor"),
        ({"mean_slopes": "0"}, "one number for each"),
        ({"mean_slopes": "a,b"}, "give numbers"),
        ({"mean_slopes": (0, 0), "reference": {1: 0, 2: 0}}, "both fix the tilt"),
        ({"where": "channel < 3"}, "no event has 4 usable hits"),
        ({"columns": {"event": "channel"}}, "no event has 4 usable hits"),
    ],
    ids=str,
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(InputError, match=message):
        gpucal.calibrate(showers().table, **{"events": True, "event_slopes": "x,y"} | keywords)


def test_an_array_from_simulation_to_report(cli, tmp_path):
    cli(
        "simulate",
        "array",
        "-o",
        "a.parquet",
        "--size",
        "8x8",
        "--events",
        1500,
        "--accidentals",
        0.05,
    )
    plane = "a.parquet", "--events", "--event-slopes", "x,y"
    done = cli(
        "calibrate", *plane, "--robust", "--map", "a-map.csv", "-o", "c.json", "--report", "r.html"
    )
    assert "mean slopes" in done.stdout
    assert "mean slopes" in (tmp_path / "r.html").read_text()
    found, truth = (gpucal.load(tmp_path / name) for name in ("c.json", "a-truth.csv"))
    assert rms(found.offsets - truth.offsets) < 0.07
    assert found.settings["event_slopes"] == ["x", "y"]
    assert json.loads(cli("validate", *plane, "-c", "c.json", "--json").stdout)["culprits"] == []
    seen = json.loads(cli("inspect", *plane, "--json", "--report", "i.html").stdout)
    assert (seen["channels"], seen["groups"], seen["events"]) == (64, 1, found.summary["events"])
