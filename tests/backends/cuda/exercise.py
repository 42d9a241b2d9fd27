"""Run every loop under a sanitizer, with or without a planted fault.

Run as: python -m tests.backends.cuda.exercise address|thread cpu|cupy [OLD NEW]
"""

import sys

import numpy as np

from gpucal._backends.compiled import backend, events, graph
from gpucal._base import threads
from gpucal._data import coding
from gpucal._data.packing import PairsBuilder
from gpucal._machines import cpu, cuda
from gpucal._machines.rows import Selection
from gpucal._machines.sources import checksum, kernels_folder
from tests.backends.cuda import standin
from tests.backends.hit_primitives import check_hits_against_numpy
from tests.backends.primitives import check_against_numpy, some_pairs


def use_sanitized_cpu(flags, plant):
    code = plant(cuda.kernel_source("cpu.cpp"))
    flags += ("-std=c++17", f"-DSOURCE_CHECKSUM={checksum(kernels_folder())}u")
    library = standin.compile_library(code, flags)
    cpu._library = lambda: library
    # Arrays without slack, and three threads for a few rows.
    cpu.Cpu.cells = cpu.Cpu.zeros
    threads._ROWS_PER_THREAD, threads.thread_count = 20, lambda: 3


def pack(machine):
    """Large IDs that outgrow their set, times of each kind, and rows to drop."""
    random, gpu = np.random.default_rng(0), machine if machine.name == "cupy" else None
    coding._FIRST_ROOM = 8
    for scale, kinds in [(2**40, "ii"), (2, "if"), (3, "ff")]:
        ends, times = random.integers(30, size=(2, 203)) * scale, random.integers(99, size=(2, 203))
        table = dict(zip(["ch1", "ch2"], ends, strict=True))
        table |= {f"t{n + 1}": times[n].astype(kinds[n]) for n in (0, 1)}
        builder = PairsBuilder(gpu=gpu)
        builder.add({name: machine.put(v) for name, v in (table | {"s12": times[0]}).items()})
        pairs = builder.finish()
        assert len(pairs) == (ends[0] != ends[1]).sum()
    out, rows = machine.empty(len(pairs)), len(pairs)
    machine.run("Scale", rows, rows=rows, a=pairs.delta, times=2.0, over=1.0, out=out)
    chosen = Selection.within(machine, out, -50, 0)
    assert chosen.ranks(np.arange(rows + 1))[-1] == chosen.count


def main(sanitizer, name, *fault):
    def plant(code):
        assert not fault or fault[0] in code, "the planted fault no longer applies"
        return code.replace(*fault) if fault else code

    flags, loops = (f"-fsanitize={sanitizer}",), set()
    if name == "cpu":
        use_sanitized_cpu(flags, plant)
    else:
        sys.modules["cupy"] = standin.Cupy(
            blocks=1, flags=("-DREAL_THREADS", "-O0", *flags), edit=plant
        )
    machine = cpu.Cpu() if name == "cpu" else cuda.Cuda()
    launcher = type(machine).launcher
    type(machine).launcher = lambda self, loop, *rest: (
        loops.add(loop) or launcher(self, loop, *rest)
    )
    events._STRETCH[name], backend._MANY_CHANNELS = 100, 0
    check_against_numpy(name, channels=30, count=403)
    check_hits_against_numpy(name, slopes=2, channels=20, events=11, largest=37)
    graph._FEW_CHANNELS = 0
    held = backend.CompiledBackend(machine, some_pairs(30, 403, weighted=True))
    held.thinned(50).totals()
    held.links()
    pack(machine)
    print(*loops)


if __name__ == "__main__":
    main(*sys.argv[1:])
