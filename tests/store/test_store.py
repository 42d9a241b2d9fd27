import errno
import json
from dataclasses import fields, replace
from pathlib import Path

import correctionlib
import numpy as np
import pytest
from correctionlib.schemav2 import CorrectionSet

import gpucal
from gpucal import load
from gpucal._base.errors import InputError
from gpucal._data.calibration import WalkCurve
from gpucal._formats.outputs import atomic_outputs, check_outputs
from gpucal._store.files import CALIBRATION_SUFFIXES, check_holds, doubts
from tests.tables import calibration_of

FROZEN = Path(__file__).parent / "frozen"
IDS = {
    "signed": [-(2**63), 2**62 + 1, 2**63 - 1],
    "unsigned": [0, 2**63 + 1, 2**64 - 1],
    "names": ["<b>", "=1+1", 'Süd, "A"'],
    "like numbers": ["007", "1.10", "12"],
    "awkward names": [" a", "#1", "'x", "-1/0", "@a", "NA", "true", "two\nlines"],
}
WALK = WalkCurve(
    np.array([-1.0, 10.0, 30.0]), np.array([4.0, 1e-7, -0.5]), np.array([0.1, 0, np.nan])
)


@pytest.mark.parametrize("suffix", CALIBRATION_SUFFIXES)
@pytest.mark.parametrize("ids", IDS)
def test_every_format_round_trips(ids, suffix, tmp_path):
    offsets = np.append(np.nan, np.arange(1, len(IDS[ids])) / 7)
    saved = calibration_of(IDS[ids], offsets, errors=offsets / 3)
    saved.save(path := tmp_path / f"a{suffix}")
    loaded = load(path)
    assert loaded.channels.tolist() == IDS[ids]
    for name in ("offsets", "errors", "pairs", "groups", "status", "kind", "converged"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(saved, name))


def test_the_text_of_a_table(tmp_path):
    calibration_of(["=1+1", "A"], [-0.5, np.nan]).save(path := tmp_path / "a.csv")
    assert (
        path.read_text()
        == "channel,offset,pairs,group,status\n'=1+1,-0.5,9,0,ok\nA,nan,9,-1,dead\n"
    )


def test_json_holds_every_field_and_is_strict(tmp_path):
    saved = calibration_of(
        [1, 2], [0.5, np.nan], walk=WALK, walk_scales=np.array([1.5, np.nan]), speed=167.0,
        history=np.array([1.0, 0.1]), converged=False, inputs=("a.csv",),
        settings={"tol": np.float32(0.5)}, summary={"warnings": ["thin"], "pairs": np.int64(3)},
    )  # fmt: skip
    saved.save(path := tmp_path / "a.json")
    assert json.loads(path.read_text(), parse_constant=pytest.fail)["offsets"] == [0.5, None]
    loaded = load(path)
    for name in {field.name for field in fields(saved)} - {"walk", "_kept"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(saved, name))
    np.testing.assert_equal(vars(loaded.walk), vars(WALK))


def test_files_of_version_1_open_for_ever():
    time, gain = load(FROZEN / "time-v1.json"), load(FROZEN / "gain-v1.json")
    corrections = time.correction(np.array([7, 2**62 + 1, 9]), np.array([15, 99, 15]))
    np.testing.assert_array_equal(corrections, [-0.5 + 1, 0.5 - 2, np.nan])
    assert (time.speed, time.warnings) == (167, ("1 channel is dead",))
    assert (gain.channels.tolist(), gain.gains.tolist()) == (["A", "B"], pytest.approx([0.5, 2]))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format_version": 1', '"format_version": 3', "version 3.*newer gpucal"),
        ('"format_version": 1', '"format_version": "1"', "must be a number"),
        ('"dead"', '"gone"', "channel 9 has status 'gone'"),
        ("gpucal-calibration", "other", "not a calibration"),
        ('"offsets"', '"offset"', "'offsets' is missing"),
        ("[-0.5, null, 0.5]", "[-0.5, 0.5]", "one value for each channel"),
        ("[-0.5, null, 0.5]", '[-0.5, null, "x"]', "must hold numbers"),
        ("[7, 9,", "[7, 7,", "channel 7 is listed more than once"),
        ("[10.0, 20.0, 30.0]", "[10.0, 30.0, 20.0]", "rising charges"),
        ('"converged": true', '"converged": "false"', "true or false"),
        ("\n}", "", "truncated or corrupt"),
    ],
)
def test_damaged_json(old, new, cause, write):
    with pytest.raises(InputError, match=f"a.json.*{cause}"):
        load(write((FROZEN / "time-v1.json").read_text().replace(old, new), "a.json"))


def test_a_users_own_table(write):
    loaded = load(write("Channel;Offset\n9;1,5\n2;-0,25\n5;\n"))
    assert (loaded.channels.tolist(), loaded.status.tolist()) == ([2, 5, 9], ["ok", "dead", "ok"])
    np.testing.assert_array_equal(loaded.offsets, [-0.25, np.nan, 1.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("channel,offset\n1,0\n1.0,2\n", "more than once"),
        ("channel,offset\n1,0\n,2\n", "line 3: empty channel"),
        ("channel,offset\n1,0\n2,x\n", "line 3: offset is 'x'"),
        ("channel,offset\n1,inf\n", "infinite"),
        ("channel,offset\n1,\n", "no channel has a constant"),
        ("channel,offset\n", "no rows"),
        ("channel,offset,status\n1,0,bad\n", "channel 1 has status 'bad'"),
        ("channel,gain\n1,0\n", "line 2: a gain must be positive"),
        ("channel,time\n1,0\n", "no calibration"),
        ("1,0.5\n2,0.5\n", "no calibration"),
    ],
)
def test_damaged_tables(text, cause, write):
    with pytest.raises(InputError, match=cause):
        load(write(text))


def test_a_table_of_gains(tmp_path):
    saved = calibration_of([1], np.log([2]), kind="gain", errors=np.array([0.25]))
    saved.save(path := tmp_path / "a.csv")
    assert path.read_text() == "channel,gain,pairs,group,status,error\n1,2,9,0,ok,0.5\n"
    assert (load(path).kind, load(path).gains, load(path).errors) == ("gain", [2], [0.25])


def test_a_table_remembers_that_it_did_not_converge(tmp_path):
    calibration_of([1], [0.5], converged=False).save(path := tmp_path / "a.csv")
    assert "did not converge" in gpucal.export(path, tmp_path / "b.json")["warnings"][0]


def test_a_walk_curve_is_never_lost_silently(tmp_path):
    saved, table = calibration_of([1], [0.5], walk=WALK), tmp_path / "a.csv"
    saved.save(source := tmp_path / "a.json")
    for attempt in (lambda: saved.save(table), lambda: gpucal.export(source, table)):
        with pytest.raises(InputError, match="time-walk curve"):
            attempt()
    assert "time-walk" in gpucal.export(source, table, without_walk=True)["warnings"][0]
    assert "time-walk" in doubts(load(table))[0]
    assert check_holds([table, source], walk=True, speed=True) == []
    assert "speed" in check_holds([table], walk=False, speed=True)[0]


def in_correctionlib(calibration, folder, name="b.json"):
    calibration.save(folder / "a.json")
    gpucal.export(folder / "a.json", folder / name, correctionlib=True)
    (correction,) = correctionlib.CorrectionSet.from_file(str(folder / name)).values()
    return correction


@pytest.mark.parametrize(
    ("ids", "key"), [([1, 2, 2**31 - 1], int), ([1, 2, 2**31], str), (IDS["names"], str)]
)
def test_correctionlib_evaluates_the_offsets(ids, key, tmp_path):
    correction = in_correctionlib(calibration_of(ids, [np.nan, 1 / 3, -2]), tmp_path)
    CorrectionSet.model_validate_json((tmp_path / "b.json").read_text())
    assert [correction.evaluate(key(channel)) for channel in ids[1:]] == [1 / 3, -2]
    assert "in ns: corrected time = time - offset" in correction.description
    with pytest.raises(IndexError):
        correction.evaluate(key(ids[0]))


def test_correctionlib_evaluates_walk_and_gain(tmp_path):
    saved = calibration_of([1, 2], [0.5, -0.5], walk=WALK, walk_scales=np.array([1.5, 0.5]))
    channels, charges = np.tile([1, 2], 20), np.linspace(-5, 40, 40)
    evaluated = in_correctionlib(saved, tmp_path).evaluate(channels, charges)
    CorrectionSet.model_validate_json((tmp_path / "b.json").read_text())
    assert evaluated == pytest.approx(saved.correction(channels, charges), abs=1e-12)
    gains = in_correctionlib(replace(saved, kind="gain", walk=None), tmp_path, "b.json.gz")
    assert gains.evaluate(1) == pytest.approx(np.exp(0.5))


def test_unusable_destinations(tmp_path, write):
    (tmp_path / "link.csv").symlink_to(source := write("x"))
    (tmp_path / "folder.csv").mkdir()
    causes = {
        ("a.txt",): "extension must be one of .csv",
        ("folder.csv",): "is a folder",
        ("absent/a.csv",): "no folder",
        ("link.csv",): "also an input",
        ("a.csv", "folder.csv/../a.csv"): "named twice",
        ("x" * 300 + ".csv",): "cannot write",
    }
    for names, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            check_outputs([tmp_path / name for name in names], inputs=[source], suffixes=[".csv"])
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, ""), InputError)],
)
def test_a_failure_leaves_earlier_outputs(failure, raised, tmp_path, write):
    def run():
        with atomic_outputs([earlier, tmp_path / "b.csv"]) as drafts:
            for draft in drafts:
                draft.write_text("new")
            raise failure

    earlier = write("old")
    with pytest.raises(raised) as caught:
        run()
    assert (list(tmp_path.iterdir()), earlier.read_text()) == ([earlier], "old")
    assert raised is KeyboardInterrupt or f"cannot write {earlier}" in str(caught.value)


def test_an_output_keeps_its_link_and_its_mode(tmp_path, write):
    (link := tmp_path / "latest.csv").symlink_to(target := write("old"))
    target.chmod(0o640)
    with atomic_outputs([link]) as (draft,):
        draft.write_text("new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (
        True,
        "new",
        0o640,
    )
