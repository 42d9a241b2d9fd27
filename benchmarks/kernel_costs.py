"""What the kernels cost, counted from NVRTC's output and an emulated run. Needs no GPU."""

import sys
from pathlib import Path

from common import show

import gpucal

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.backends.cuda import standin
from tests.backends.cuda.nvrtc import ARCHITECTURES, compile_kernels

KERNELS = "Pack", "Totals", "Product", "SingleProduct", "Project", "Evaluate", "Sweep"
KERNELS += "Aim", "Close", "Advance", "Measure"

compiled = [compile_kernels(architecture) for architecture in ARCHITECTURES]
rows = [
    (f"`{name}`", f"{min(used)} to {max(used)}", max(each[name]["spilled"] for each in compiled))
    for name in KERNELS
    for used in [[each[name]["registers"] for each in compiled]]
]
show(
    f"Compiled for sm_{ARCHITECTURES[0]} to sm_{ARCHITECTURES[-1]}",
    ("kernel", "registers", "bytes spilled"),
    rows,
)


def counts(pairs, iterations):
    sys.modules["cupy"] = cupy = standin.Cupy()
    table = gpucal.simulate("sfgd", pairs=pairs).table
    gpucal.calibrate(table, backend="cupy", tol=1e-12, max_iterations=iterations)
    return cupy.counts


PAIRS = 15_000
base, longer, larger = counts(PAIRS, 3), counts(PAIRS, 4), counts(2 * PAIRS, 3)
rows = [
    *(
        (f"{name.replace('_', ' ')} an iteration", longer[name] - base[name])
        for name in ("launches", "allocations", "uploads", "downloads", "bytes_down")
    ),
    ("bytes uploaded a pair, once", round((larger["bytes_up"] - base["bytes_up"]) / PAIRS, 1)),
    *(
        (f"atomics a pair in `{name}`", round(more / PAIRS / passes, 1))
        for name, passes in (("Product", base["Product"]), ("Sweep", 1))
        for more in [larger[f"{name} atomics"] - base[f"{name} atomics"]]
    ),
]
show("Counted in the CPU emulation", ("what", "count"), rows)
