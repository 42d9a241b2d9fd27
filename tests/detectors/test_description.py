"""Detector files and channel maps, good and bad."""

import tomllib

import numpy as np
import pytest

import gpucal
from gpucal._base.errors import InputError
from tests.detectors.cases import BARS, EXAMPLES, SFGD, TOF, by_channels, match, one_event

TEXT = """# 10 mm cubes, ±0.1
kind = "sfgd"
cubes = [4, 3, 5]
pitch = 10
speed = 100
readout_x = "low"
readout_y = "high"
readout_z = "low"
"""
CUBE = one_event([35, 20, 3])
PANEL = TOF["panel"][0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_read_the_same_however_they_were_saved(encoding, newline, tmp_path):
    path = tmp_path / "detector.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert match(CUBE, path)[0]["d1"].tolist() == [15, 25, 35]


@pytest.mark.parametrize(
    ("description", "message"),
    [
        (SFGD | {"max_cube": 1}, "unknown key 'max_cube'; did you mean max_cubes"),
        ({"Kind": "sfgd"}, "did you mean kind"),
        (SFGD | {"kind": "tpc"}, 'kind must be "sfgd" or "tof" or "bars" or "positions"'),
        (SFGD | {"pitch": "10 mm"}, "pitch must be a number, but is '10 mm'"),
        (SFGD | {"pitch": True}, "pitch must be a number"),
        (SFGD | {"pitch": float("nan")}, "pitch must be a number"),
        (SFGD | {"pitch": 0}, "pitch must be above zero"),
        (SFGD | {"cubes": [4, 3]}, "cubes must be a list of 3 numbers"),
        (SFGD | {"cubes": [4, 3, 2.5]}, "cubes must be three whole numbers"),
        (SFGD | {"cubes": [10**6] * 3}, "the limit is"),
        (SFGD | {"speed": [[10, 100], [5, 100]]}, "by rising distance"),
        (SFGD | {"min_charge": 20}, "has no column charge"),
        ({k: v for k, v in SFGD.items() if k != "readout_y"}, "readout_y must be .* is missing"),
        (BARS | {"planes": 2.5}, "planes must be a whole number"),
        (TOF | {"direction": "down"}, "direction must be an axis"),
        (TOF | {"calibrate": "ends"}, 'unless position is "tracker"'),
        (TOF | {"panel": [PANEL, PANEL | {"across": "z"}]}, "number 2: across must be at right"),
        (TOF | {"panel": [PANEL | {"center": [0, 0, 0]}]}, "did you mean centre"),
    ],
)
def test_a_bad_key_is_named(description, message):
    with pytest.raises(InputError, match=message):
        match(CUBE, description)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,0,0\n1,0,1", "channel 1 is listed twice"),
        ("1,0,0\n2,0,0", "channel 2 is in the same place"),
        ("1,0,0\n2,1,4", "channel 2 has its bar outside 0 to 3"),
        ("1,0,0\n2,1,", "channel 2 has no whole number as its bar"),
    ],
)
def test_a_bad_map_names_the_channel(rows, message, tmp_path):
    (tmp_path / "map.csv").write_text(f"channel,plane,bar\n{rows}\n")
    with pytest.raises(InputError, match=f"map.csv: {message}"):
        match(CUBE, BARS | {"map": tmp_path / "map.csv"})


def test_a_map_of_a_larger_superfgd_is_refused():
    with pytest.raises(InputError, match="is no fibre of 1 x 2 x 2 cubes"):
        match(CUBE, SFGD | {"cubes": [1, 2, 2], "map": EXAMPLES / "sfgd-map.csv"})


def test_maps_may_name_their_channels(tmp_path):
    path = tmp_path / "map.csv"
    path.write_text("channel,plane,bar,end\nB,1,3,1\nA,0,1,0\n")
    table, _ = match(one_event(["B", "A"]), BARS | {"map": path})
    assert by_channels(table, "d1", "d2") == {("A", "B"): pytest.approx((50, 250))}
    path.write_text("channel,panel,bar\nlow,1,1\nhigh,0,1\n")
    hits = one_event(["high", "high", "low", "low"], end=[0, 1, 0, 1])
    table, _ = match(hits, TOF | {"map": path})
    assert by_channels(table, "s12") == {("low", "high"): pytest.approx((1200 / 299.792458,))}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("sfgd", {"size": (192, 56, 182)}),
        ("tof", {"size": (20, 18, 20, 20, 20, 20), "cosmic": True}),
        ("bars", {}),
    ],
)
def test_each_example_describes_its_simulation(kind, options):
    made = gpucal.simulate(kind, hits=True, events=300, smearing=0, spread=0, **options)
    path = EXAMPLES / f"{kind}.toml"
    pairs = gpucal.build_pairs(made.table, detector=path)
    assert tomllib.loads(path.read_text())["kind"] == kind
    assert len(pairs) > 200
    assert np.std(pairs.delta) < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--detector", "bad.toml"], "bad.toml is not valid TOML"),
        (["--detector", "absent.toml"], "absent.toml"),
        (["--window", 5, "--detector", EXAMPLES / "bars.toml"], "either --detector"),
        (["--window", 0.5], "hits.csv: no pairs (hits: 2 no partner)"),
    ],
)
def test_the_command_explains_and_keeps_the_earlier_output(arguments, message, cli, tmp_path):
    (tmp_path / "hits.csv").write_text("channel,time\n1,0\n2,1\n")
    (tmp_path / "bad.toml").write_text("kind = sfgd\n")
    (tmp_path / "pairs.csv").write_text("earlier")
    assert message in cli("pairs", "hits.csv", "-o", "pairs.csv", *arguments, status=2).stderr
    assert (tmp_path / "pairs.csv").read_text() == "earlier"
