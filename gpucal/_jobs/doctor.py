"""Which back ends work on this machine, each checked against the NumPy reference."""

from typing import Any

import numpy as np

from gpucal._backends.select import ALIASES, BACKENDS
from gpucal._base.errors import BackendError
from gpucal._base.types import Progress
from gpucal._jobs.calibrate import calibrate
from gpucal._jobs.simulate import simulate
from gpucal._machines.devices import GpuError

# Between them, these fits launch every pass over the pairs.
_FITS: tuple[dict[str, Any], ...] = (
    {"alpha": 0.5},
    {"robust": True, "errors": True},
    {"robust": True, "walk": "channel", "fit_speed": True},
)
_AGREEMENT = 1e-3


def check_backends(progress: Progress) -> dict[str, dict[str, Any]]:
    # With more pairs a channel, compiled back ends would start from a sample, and NumPy would not.
    table = simulate("sfgd", size=(8, 6, 8), pairs=6000, alternate_ends=True).table
    random = np.random.default_rng(0)
    slips = (table["ch1"] == 0) * 5.0  # a channel with two peaks
    strays = (random.random(len(slips)) < 0.05) * random.uniform(-50, 50, len(slips))
    walk = 10 / np.sqrt(table["q1"]) - 10 / np.sqrt(table["q2"])
    table = table | {"t1": table["t1"] + slips + strays + walk}

    def constants(backend: str) -> tuple[Any, str]:
        progress(f"checking {backend}", 0, None)
        results = [calibrate(table, backend=backend, **fit) for fit in _FITS]
        vectors = [*(result.offsets for result in results), results[1].errors]
        return np.array(vectors), results[0].summary["device"]

    expected, device = constants("numpy")
    checks: dict[str, dict[str, Any]] = {}
    for name in BACKENDS:
        try:
            found, where = (expected, device) if name == "numpy" else constants(name)
        except BackendError as error:
            is_broken = isinstance(error, GpuError)
            checks[name] = {"usable": False, "reason": str(error), "broken": is_broken}
            continue
        difference = float(np.abs(found - expected).max())
        agrees = difference < _AGREEMENT
        checks[name] = {"usable": True, "device": where, "difference": difference, "agrees": agrees}
    return checks | {alias: checks[name] for alias, name in ALIASES.items()}
