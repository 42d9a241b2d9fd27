"""Help, completion, and lines on a narrow terminal."""

import os
import pty
import re
import shlex
import subprocess
import sys
import termios

from typer.testing import CliRunner

import gpucal
from gpucal._cli.help import EXAMPLES
from gpucal._cli.main import build_app


def test_each_help_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for run in 1, 2:
        table = gpucal.simulate("tof", pairs=2000, run=run, runs=1).table
        gpucal.calibrate(table, by="run").save(f"run{run}.json")
    for command, arguments in EXAMPLES.items():
        shown = CliRunner().invoke(build_app(), [command, "-h"], env={"COLUMNS": "200"}).output
        assert f"gpucal {command} {arguments}" in " ".join(shown.split())
        assert not re.search(r"<(list|path|str|int|float)", shown), shown
        done = CliRunner().invoke(
            build_app(), [command, *shlex.split(arguments)], catch_exceptions=False
        )
        assert done.exit_code == 0, done.output
        assert ("\nwritten " in done.stdout) == (
            " -o " in f" {arguments}" or "--report" in arguments
        )


def test_the_shell_can_complete_commands_and_flags(cli):
    def offered(words):
        asked = {"COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
        return cli(env={"_GPUCAL_COMPLETE": "complete_bash", **asked}).stdout.split()

    assert offered("gpucal val") == ["validate"]
    assert offered("gpucal compare --thr") == ["--threshold"]


def test_lines_wrap_between_words_on_a_terminal_only(cli, write, tmp_path):
    write("channel,offset\n1,0\n2,1\n3,2\n4,3\n", "old.csv")
    write("channel,offset\n1,5\n2,6\n3,7\n4,10\n", "new.csv")
    terminal, inner = pty.openpty()
    termios.tcsetwinsize(inner, (24, 50))
    command = [sys.executable, "-m", "gpucal", "compare", "old.csv", "new.csv"]
    subprocess.run(command, cwd=tmp_path, stdout=inner, stderr=inner, check=True)
    shown = os.read(terminal, 1 << 16).decode()
    os.close(inner)
    os.close(terminal)
    piped = cli(*command[3:])
    assert max(map(len, shown.splitlines())) <= 50 < max(map(len, piped.stderr.splitlines()))
    assert shown.split() == (piped.stdout + piped.stderr).split()
