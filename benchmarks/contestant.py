"""One solver in a process of its own, so that two installations of gpucal can take turns."""

import pickle
import subprocess
import sys
import time
from pathlib import Path


class Contestant:
    """Calling it solves the pairs in a file once, and gives the seconds and the offsets."""

    def __init__(self, python, solver, path, **keywords):
        self._process = subprocess.Popen(
            [python, Path(__file__)], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self._send((solver, str(path), keywords))

    def _send(self, message):
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()

    def __call__(self):
        self._send("go")
        return pickle.load(self._process.stdout)

    def close(self):
        self._process.communicate()


def _solver(name, table, keywords):
    """This runs under either installation, so it keeps to the released interface."""
    if keywords.pop("on_gpu", False):
        import cupy

        table = {column: cupy.asarray(values) for column, values in table.items()}
        keywords |= {} if name == "gpucal" else {"xp": cupy}
    if name == "gpucal":
        import gpucal

        if "by" in keywords:
            return lambda: gpucal.calibrate(table, **keywords).offsets
        return lambda: gpucal.calibrate(gpucal.Pairs(**table), **keywords).offsets
    import baselines

    return lambda: getattr(baselines, name)(table, **keywords)


def _serve():
    import numpy as np

    name, path, keywords = pickle.load(sys.stdin.buffer)
    solve = _solver(name, dict(np.load(path)), keywords)
    while sys.stdin.buffer.peek(1):
        pickle.load(sys.stdin.buffer)
        start = time.perf_counter()
        offsets = solve()
        pickle.dump((time.perf_counter() - start, offsets), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
