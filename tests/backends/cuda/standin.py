"""A stand-in for CuPy that runs the real kernels on the CPU, under the real back end.

It is stricter than CuPy: arguments must match the C++ signature in number and type, arrays must
be contiguous and native-endian, and the host can do nothing with a device array but ``get`` it.
"""

import atexit
import ctypes
import hashlib
import re
import subprocess
import tempfile
from collections import Counter
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

DEVICE_NAME = "CPU emulation of the kernels"
_THREADS = 64
_TYPES = {
    "double": np.float64,
    "float": np.float32,
    "int": np.int32,
    "i64": np.int64,
    "u64": np.uint64,
    "unsigned short": np.uint16,
    "unsigned int": np.uint32,
}
_FOLDER = tempfile.TemporaryDirectory(prefix="gpucal-emulation-")
atexit.register(_FOLDER.cleanup)


class OutOfMemoryError(MemoryError):
    pass


class DeviceArray:
    def __init__(self, memory, counts):
        self._memory, self._counts = memory, counts
        self.size, self.dtype = memory.size, memory.dtype

    def get(self):
        self._counts.update(downloads=1, bytes_down=self._memory.nbytes)
        return self._memory.copy()

    def __array__(self, *arguments, **keywords):
        raise TypeError("a device array was used on the host")


def signatures(code):
    """Each kernel's parameters, as (name, NumPy type, whether it is a pointer)."""
    index = re.search(r"#define INDEX (.*)", code)[1]
    kernels = {}
    for kernel, text in re.findall(r'extern "C" __global__ void (\w+)\((.*?)\)', code, re.S):
        kernels[kernel] = []
        for parameter in text.split(","):
            *words, name = re.sub(r"\bconst\b|__restrict__|\*", " ", parameter).split()
            kind = _TYPES[" ".join(words).replace("INDEX", index)]
            kernels[kernel].append((name, kind, "*" in parameter))
    return kernels


@cache
def build(code, flags=()):
    launchers = "".join(
        f'\nextern "C" void launch_{name}(unsigned blocks, unsigned threads, void** arguments)'
        f" {{ launch({name}, blocks, threads, arguments); }}"
        for name in signatures(code)
    )
    name = hashlib.sha256(repr((code, flags)).encode()).hexdigest()
    library = Path(_FOLDER.name, f"{name}.so")
    header = Path(__file__).with_name("emulation.hpp")
    command = ["g++", "-std=c++20", "-O1", "-g1", "-shared", "-fPIC", "-pthread", *flags]
    # Each library must keep its own statics. Sanitizers' run-times must not load into g++.
    command += ["-fno-gnu-unique", "-Wl,-Bsymbolic", "-include", header, "-xc++", "-"]
    done = subprocess.run(
        ["env", "-u", "LD_PRELOAD", *command, "-o", library],
        input=code + launchers,
        text=True,
        capture_output=True,
    )
    assert not done.returncode, done.stderr
    return ctypes.CDLL(str(library))


class Cupy:
    """Put one in ``sys.modules["cupy"]``. ``counts`` tallies what the back end does to it."""

    def __init__(self, *, memory=1 << 34, flags=(), edit=lambda code: code):
        self.counts = Counter()
        self._memory, self._flags, self._edit = memory, flags, edit
        properties = {
            "name": DEVICE_NAME.encode(),
            "maxThreadsPerBlock": _THREADS,
            "multiProcessorCount": 1,
        }
        self.cuda = SimpleNamespace(
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            runtime=SimpleNamespace(
                driverGetVersion=lambda: 12000,
                getDevice=lambda: 0,
                getDeviceCount=lambda: 1,
                getDeviceProperties=lambda device: properties,
                memGetInfo=lambda: (memory, memory),
            ),
        )

    def _allocate(self, memory):
        if memory.nbytes > self._memory:
            raise OutOfMemoryError
        self.counts.update(allocations=1)
        return DeviceArray(memory, self.counts)

    def asarray(self, a):
        if not (a.ndim == 1 and a.flags.c_contiguous and a.dtype.isnative):
            raise TypeError("only flat, contiguous, native-endian arrays go to the device")
        self.counts.update(uploads=1, bytes_up=a.nbytes)
        return self._allocate(a.copy())

    def zeros(self, shape, dtype):
        return self._allocate(np.zeros(shape, dtype))

    def RawModule(self, *, code):
        code = self._edit(code)
        library, kernels = build(code, self._flags), signatures(code)
        return SimpleNamespace(get_function=lambda name: self._kernel(library, name, kernels[name]))

    def _kernel(self, library, name, parameters):
        library.atomic_additions.restype = ctypes.c_ulonglong

        def launch(grid, block, args):
            if len(args) != len(parameters):
                raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(args)}")
            if grid[0] < 1 or block[0] % 32 or not 0 < block[0] <= _THREADS:
                raise ValueError(f"{name} launched with grid {grid} and block {block}")
            values = [_checked(name, *pair) for pair in zip(args, parameters, strict=True)]
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            before = library.atomic_additions()
            # Kernels stride over their rows, so three blocks do the work of any larger grid.
            getattr(library, f"launch_{name}")(min(grid[0], 3), block[0], pointers)
            self.counts.update({"launches": 1, name: 1})
            self.counts[f"{name} atomics"] += library.atomic_additions() - before

        return launch


def _checked(kernel, value, parameter):
    name, kind, is_pointer = parameter
    if is_pointer and isinstance(value, DeviceArray) and value.dtype == kind:
        return np.array(value._memory.ctypes.data, np.uint64)
    null = type(value) is np.uint64 and not value
    if null if is_pointer else type(value) is kind:
        return np.array(value)
    found = f"{type(value).__name__} of {getattr(value, 'dtype', 'no dtype')}"
    raise TypeError(f"{kernel}: {name} must be {kind.__name__}{'*' * is_pointer}, not {found}")
