"""What every result can do in Python."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpucal
from gpucal._jobs.residual_sample import ResidualSample
from tests.faults import without


@pytest.fixture(scope="module")
def results():
    made = gpucal.simulate("sfgd", size=(4, 4, 4), pairs=3000)
    fitted = gpucal.calibrate(made.pairs, errors=True)
    hits = {"channel": np.array([0, 1, 999]), "time": 2**62 + np.arange(3)}
    return {
        "simulate": (made, 3000, "ch1"),
        "pairs": (made.pairs, 3000, "delta"),
        "calibrate": (fitted, 48, "offset"),
        "truth": (made.truth, 48, "offset"),
        "gain": (gpucal.gain(made.pairs), 48, "gain"),
        "validate": (gpucal.validate(made.pairs, fitted), 48, "verdict"),
        "inspect": (gpucal.inspect(made.pairs), 48, "group"),
        "compare": (
            gpucal.compare(fitted, gpucal.calibrate(without(made.table, [3]))),
            48,
            "shift",
        ),
        "apply": (gpucal.apply(hits, fitted), 3, "time_corrected"),
    }


def test_each_prints_shows_and_converts(results, tmp_path):
    for name, (result, rows, column) in results.items():
        assert f"{rows:,}" in str(result) or name == "compare", name
        assert "<table" in result._repr_html_()
        assert result.to_arrow().num_rows == len(result.to_pandas()[column]) == rows
        assert result.report(tmp_path / f"{name}.html") is None
        assert (tmp_path / f"{name}.html").read_text().startswith("<!doctype html>")


def test_tables_hold_the_values(results):
    fitted, comparison, hits = (results[name][0] for name in ("calibrate", "compare", "apply"))
    assert_array_equal(fitted.to_pandas()["error"], fitted.errors)
    table = comparison.to_pandas().set_index("channel")
    assert table.loc[3, ["old", "verdict", "status"]].tolist() == [
        fitted.offsets[3],
        "silent",
        "dead",
    ]
    assert_array_equal(table["shift"].dropna(), comparison.shifts)
    times = hits.to_pandas()["time_corrected"]
    assert (times[1], times.isna()[2]) == (hits["time_corrected"][1], True)


def test_a_stored_or_pickled_calibration_has_a_report_too(results, tmp_path):
    fitted = results["calibrate"][0]
    for name in "a.json", "a.csv":
        fitted.save(tmp_path / name)
        assert gpucal.load(tmp_path / name).report().sections[0].title == "Offsets"
    assert pickle.loads(pickle.dumps(fitted)).report().html() == fitted.report().html()


def test_a_report_goes_only_to_html(results, tmp_path):
    with pytest.raises(gpucal.GpucalError, match="extension"):
        results["calibrate"][0].report(tmp_path / "offsets.json")


def test_the_kept_pairs_show_what_the_constants_do():
    made = gpucal.simulate("sfgd", pairs=200_000, alternate_ends=True)
    result = gpucal.calibrate(made.pairs, fit_speed=True, walk="shared")
    effect = ResidualSample.of_table(result, result._kept.random)
    assert effect.after.count < 70_000
    assert effect.after.resolution == pytest.approx(0.25, rel=0.02)


def test_a_map_of_too_many_units_to_draw_still_gives_a_report(results, tmp_path):
    channels = np.arange(20_001)
    units = {"map": {"channel": channels, "board": channels}, "levels": "board"}
    gpucal.calibrate(results["pairs"][0], **units).report(tmp_path / "units.html")
    assert "20,001 units are too many to draw" in (tmp_path / "units.html").read_text()
