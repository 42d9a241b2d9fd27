"""Running the examples of a page of the manual."""

import re
import shlex
from pathlib import Path

from typer.testing import CliRunner

from gpucal._cli.main import build_app

DOCS = Path(__file__).parents[1] / "docs"


def run_examples(page):
    """In the working folder. Yields each block of text, with what the last command printed."""
    printed, names = "", {}
    for language, block in re.findall(
        r"^```(\w+)\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S
    ):
        if language == "python":
            exec(block, names)
        elif language == "toml":
            Path("daq.toml").write_text(block)
        elif language == "text":
            yield block, printed
        else:
            for line in block.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                done = CliRunner().invoke(build_app(), arguments, catch_exceptions=False)
                assert (program, done.exit_code) == ("gpucal", 0), f"{line}\n{done.output}"
                printed = done.stdout
