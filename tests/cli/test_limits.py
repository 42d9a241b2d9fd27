"""Inputs that would not fit, and outputs that cannot be printed."""

import gzip
import subprocess
import sys

import pytest

from tests.tables import calibration_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit and /dev/full")


def in_shell(line, folder):
    """The exit status and the one line of standard error."""
    script = f'gpucal() {{ "{sys.executable}" -m gpucal "$@"; }}; {line}'
    done = subprocess.run(["sh", "-c", script], cwd=folder, capture_output=True, text=True)
    (message,) = done.stderr.splitlines()
    return done.returncode, message


def bomb(header, row):
    """A billion rows."""
    return gzip.compress(header) + gzip.compress(row * 10**6) * 1000


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("calibrate pairs.gz", "pairs need 1"),
        ("calibrate hits.gz --window 5", "hits need"),
        ("calibrate hits.gz --detector huge.toml", "48,000,000 channels need"),
        ("calibrate crowd.csv --window 5 --max-hits 1000000", "pairs of crowded hits need"),
        ("calibrate crowd.csv --settings lists.json", "lists.json: it holds 3,000,002 lists"),
        ("export lists.json", "3,000,002 lists and objects"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_cause(command, cause, write, tmp_path):
    write(bomb(b"ch1,ch2,t1,t2,s12\n", b"1,2,0,0,0\n"), "pairs.gz")
    write(bomb(b"channel,time\n", b"1,0\n"), "hits.gz")
    write("channel,time\n" + "1,0\n2,0\n" * 50_000, "crowd.csv")
    write('kind = "sfgd"\ncubes = [4000, 4000, 4000]\n', "huge.toml")
    write(b'{"offsets": [' + b"[]," * 3_000_000 + b"0]}", "lists.json")
    status, message = in_shell(f"ulimit -v 4000000; gpucal {command} -o o.csv", tmp_path)
    assert (status, cause in message) == (2, True), message


@pytest.mark.parametrize(
    "line",
    ["compare a.csv b.csv --threshold 1 >/dev/full", "compare a.csv a.csv >&-", "--help >&-"],
)
def test_an_output_that_takes_nothing(line, tmp_path):
    calibration_of([1, 2, 3], [0, 0, 0]).save(tmp_path / "a.csv")
    calibration_of([1, 2, 3], [0, 0, 9]).save(tmp_path / "b.csv")
    status, message = in_shell(f"gpucal {line}", tmp_path)
    assert (status, message[:38]) == (2, "error: cannot write to standard output")
