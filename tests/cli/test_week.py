"""A week of runs from a DAQ's own files: settings, nightly fits and their history."""

import json
import shlex
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import typer.main
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import gpucal
from gpucal._base.errors import GpucalError, InputError
from gpucal._cli.main import build_app
from gpucal._cli.settings import flags_by_key
from gpucal._reading.tables import write_table

BOARDS, CHANNELS, MOVED, SHIFT = 6, 12, 3, 0.4
TRUTH = np.random.default_rng(0).normal(0, 1, (BOARDS, CHANNELS))
SETTINGS = """
column = { channel = ["BOARD", "CH"], time = "TIMETAG", run = "RUN" }
time-unit = "25ps"
period = 1_000_000
window = 30
exclude = "dead.txt"
robust = true
errors = true
levels = "BOARD"
by = "run"
"""


def run(line):
    done = CliRunner().invoke(build_app(), [*shlex.split(line), "--json"], catch_exceptions=False)
    return json.loads(done.stdout)


def write_run(number, events):
    """From run 3 on, one board is late."""
    random = np.random.default_rng(number)
    board, channel = (random.integers(count, size=2 * events) for count in (BOARDS, CHANNELS))
    late = TRUTH[board, channel] + SHIFT * (board == MOVED) * (number >= 3)
    time = random.uniform(0, 25_000, events).repeat(2) + random.normal(late, 1)
    table = {"event": np.arange(2 * events) // 2, "BOARD": board, "CH": channel}
    table |= {"TIMETAG": np.rint(40 * time).astype(int) % 10**6, "RUN": np.full(2 * events, number)}
    write_table(f"data/run{number}.parquet", table)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("week")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path)
        for name in "data", "setup", "constants":
            Path(name).mkdir()
        Path("setup/daq.toml").write_text(SETTINGS)
        Path("setup/dead.txt").write_text("0/7\n")
        for number in range(6):
            write_run(number, 10_000 if number else 30_000)
        run("calibrate data/run0.parquet --settings setup/daq.toml -o base.json")
        for number in range(1, 5):
            only = "--settings base.json --start base.json --only BOARD"
            run(f"calibrate data/run{number}.parquet {only} -o constants/run{number}.json")
    return path


@pytest.fixture(autouse=True)
def _in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_settings_give_what_the_flags_give():
    flags = gpucal.calibrate(
        "data/run0.parquet", columns={"channel": "BOARD,CH", "time": "TIMETAG"}, time_unit="25ps",
        period=1e6, window=30, exclude="0/7", robust=True, levels="BOARD", by="run",
    )  # fmt: skip
    board, channel = np.array([name.split("/") for name in flags.channels], int).T
    assert np.std(flags.offsets - TRUTH[board, channel]) < 0.07
    assert flags.units["BOARD"].names.tolist() == [*"012345"]
    assert flags.warnings == ("all pairs have the same run, so no change can be seen",)
    for settings in "setup/daq.toml", "base.json", flags:
        found = gpucal.calibrate("data/run0.parquet", settings=settings)
        assert_allclose(found.offsets, flags.offsets, atol=1e-3)
    assert_allclose(gpucal.load("base.json").offsets, flags.offsets, atol=1e-3)


def test_the_command_line_wins_and_each_command_takes_its_own():
    given = "data/run1.parquet --settings setup/daq.toml"
    run(f"calibrate {given} --no-robust --events --column event=event -o plain.json")
    stored = gpucal.load("plain.json").settings
    assert (stored["robust"], stored["events"], "window" in stored) == (False, True, False)
    assert run(f"inspect {given}")["channels"] == BOARDS * CHANNELS - 1
    assert run(f"pairs {given} --window 1 -o few.parquet")["pairs"] < 5000
    assert len(gpucal.build_pairs("data/run1.parquet", settings="base.json")) > 9000


def test_every_flag_of_a_command_with_settings_is_a_key():
    for command in typer.main.get_command(build_app()).commands.values():
        flags = {flag.name for flag in command.params if flag.param_type_name == "option"}
        if "settings" in flags:
            assert flags - {flag.name for flag in flags_by_key(command).values()} == {"settings"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_units = 'ps'", "unknown key 'time_units'; did you mean time-unit"),
        ("window = '30'", "window must be a number, but is '30'"),
        ("robust = 1", "robust must be true or false"),
        ("column = ['time']", "column must be a table"),
        ("time-unit = 25ps", "not valid TOML"),
        ('{"a": 1}', "not a calibration"),
    ],
)
def test_bad_settings_are_named(write, text, message):
    with pytest.raises(InputError, match=f"bad.toml.*{message}"):
        gpucal.calibrate("data/run1.parquet", settings=write(text, "bad.toml"))


def test_a_forgotten_clock_gets_a_warning():
    names = "data/run0.parquet --column channel=BOARD,CH --column time=TIMETAG"
    for line in (
        f"apply {names} -c base.json --at 0 -o c.parquet",
        f"validate {names} -c base.json --at 0 --window 300",
        f"calibrate {names} --start base.json --window 300 -o c.json",
    ):
        told = " ".join(run(line)["warnings"])
        assert "made with --time-unit 25ps and --period 1000000, which" in told
        assert "made with" not in " ".join(run(f"{line} --time-unit 25ps --period 1e6")["warnings"])


def test_only_validate_and_compare_name_the_same_board(cli):
    (moved,) = gpucal.load("constants/run3.json").summary["moved"]
    assert (moved["name"], moved["shift"]) == (str(MOVED), pytest.approx(SHIFT, abs=0.1))
    summaries = [
        run("validate data/run3.parquet --settings base.json -c base.json --at 0"),
        run("compare base.json constants/run3.json"),
        run("compare constants/run2.json constants/run3.json"),
    ]
    for summary in summaries:
        assert [(one["code"], one["unit"]) for one in summary["culprits"]] == [("moved", "BOARD 3")]
    assert summaries[1]["culprits"][0]["error"] == pytest.approx(moved["error"])
    assert run("compare constants/run1.json constants/run2.json --strict")["findings"] == []
    cli(
        "compare",
        *(Path(name).absolute() for name in ("base.json", "constants/run3.json")),
        "--strict",
        status=1,
    )
    for name in "base", "constants/run3":
        gpucal.export(f"{name}.json", f"{Path(name).name}.csv")
    (culprit,) = gpucal.compare("base.csv", "run3.csv").summary["culprits"]
    assert culprit["where"] == "channels 3/0 to 3/11 (12)"


def test_a_history_grows_run_by_run():
    run("join constants/run2.json constants/run1.json -o history.json")
    summary = run(
        "join history.json 'constants/run[34].json' -o history.json --report history.html"
    )
    (change,) = summary["changes"]
    assert (change["level"], change["name"], change["at"]) == ("BOARD", "3", 3)
    assert 'class="doubtful"' in Path("history.html").read_text()
    history = gpucal.load("history.json")
    assert list(history.intervals) == [(n, n) for n in range(1, 5)]
    assert gpucal.join("constants").summary["changes"] == summary["changes"]
    for number in range(1, 5):
        own = gpucal.load(f"constants/run{number}.json")
        assert np.ptp(history.at(number).offsets - own.offsets) < 1e-9
        assert_allclose(history.at(number).errors, own.errors)


def test_the_zero_stays_with_the_channels_that_stood_still():
    fits = [gpucal.calibrate(f"data/run{n}.parquet", settings="base.json") for n in (2, 3)]
    history = gpucal.join(fits)
    shifts, moved = (
        history.at(3).offsets - history.at(2).offsets,
        np.char.startswith(history.channels, "3/"),
    )
    assert shifts[~moved].mean() == pytest.approx(0, abs=0.03)
    assert shifts[moved].mean() == pytest.approx(SHIFT, abs=0.1)
    with pytest.raises(InputError, match="overlap: both hold for run 2"):
        gpucal.join([history, fits[0]])
    with pytest.raises(InputError, match="--by run"):
        gpucal.join([history, fits[0].at(2)])


def test_many_files_are_corrected_and_a_later_run_is_explained():
    gpucal.join("constants").save("all.parquet")
    summary = run(
        "apply 'data/run[3-5].parquet' --settings base.json -c all.parquet -o out/ --status"
    )
    assert summary["outputs"] == [f"out/run{n}.parquet" for n in (3, 4, 5)]
    assert (summary["hits"], summary["not_ok"]) == (60_000, 0)
    assert "run 5 lies past the last interval" in " ".join(summary["warnings"])
    assert set(pq.read_table("out/run3.parquet")["status"].to_pylist()) == {"ok", "uncorrected"}
    with pytest.raises(GpucalError, match=r"past the last interval.*--at 4"):
        gpucal.validate("data/run5.parquet", "all.parquet", settings="base.json")
    assert (
        run("validate data/run5.parquet --settings base.json -c all.parquet --at 4")["findings"]
        == []
    )


def test_hits_with_doubtful_constants_are_counted(write):
    constants = write("channel,offset,status\n1,0,ok\n2,1,thin\n3,,dead\n")
    hits = {"channel": [1, 2, 2, 3, 4], "time": [0.0] * 5, "status": [7] * 5}
    found = gpucal.apply(hits, constants, status=True)
    assert found["constant_status"].tolist() == ["ok", "thin", "thin", "uncorrected", "uncorrected"]
    assert (found.summary["not_ok"], found.summary["status"]) == (2, {"ok": 1, "thin": 2})


def test_a_strict_failure_leaves_its_report(cli, tmp_path):
    table = gpucal.simulate("tof", pairs=20_000).table
    table["t1"] += 20 * (table["q1"] ** -0.5 - table["q2"] ** -0.5)
    write_table(tmp_path / "p.parquet", table)
    cli("calibrate", "p.parquet", "--strict", "-o", "c.json", "--report", "r.html", status=1)
    assert not (tmp_path / "c.json").exists()
    assert "<h2>Time against charge" in (tmp_path / "r.html").read_text()
