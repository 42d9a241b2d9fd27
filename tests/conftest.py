import os
import subprocess
import sys
from pathlib import Path

import pytest

MEASURED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def measured():
    """The folder of measured data, which is not part of the project."""
    if not MEASURED.is_dir():
        pytest.skip("the measured data is not at ../shared/data")
    return MEASURED


@pytest.fixture
def cli(tmp_path):
    """Run the real program in a scratch folder and check its exit status."""

    def run(*arguments, status=0, env=None):
        done = subprocess.run(
            [sys.executable, "-m", "gpucal", *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | (env or {}),
            capture_output=True,
            text=True,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run
