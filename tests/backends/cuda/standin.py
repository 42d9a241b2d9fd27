"""A stand-in for CuPy that runs the real kernels on the CPU, under the real back end.

It is stricter than CuPy: a kernel's argument must be the struct that the C++ declares, every
pointer in it must be to living device memory of the declared type, fresh memory holds rubbish, and
the host can do nothing with a device array but ``get`` it. NumPy stands in for CuPy's own
arithmetic, which refuses arrays that are on the host.
"""

import atexit
import ctypes
import hashlib
import subprocess
import tempfile
import threading
import weakref
from collections import Counter
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from gpucal._machines.cuda import kernel_files, kernel_source
from gpucal._machines.layouts import NUMBERS, layout

DEVICE_NAME = "CPU emulation of the kernels"
UFUNCS = (
    *("add", "subtract", "multiply", "divide", "negative", "absolute"),
    *("power", "sqrt", "cbrt", "exp", "log"),
    *("maximum", "minimum", "greater", "less", "less_equal", "equal"),
    *("bitwise_and", "bitwise_or", "invert"),
)
_THREADS = 64
_FOLDER = tempfile.TemporaryDirectory(prefix="gpucal-emulation-")
atexit.register(_FOLDER.cleanup)
_ONE_LAUNCH_AT_A_TIME = threading.Lock()


class OutOfMemoryError(MemoryError):
    pass


class ndarray:
    __module__ = "cupy"

    def __init__(self, memory, cupy, base=None):
        self._memory, self._cupy, self._counts, self._base = memory, cupy, cupy.counts, base
        self.size, self.dtype, self.strides = memory.size, memory.dtype, memory.strides
        self.shape, self.ndim = memory.shape, memory.ndim
        self.data = SimpleNamespace(ptr=memory.ctypes.data if memory.size else 0)
        self.device = SimpleNamespace(id=0)

    def __len__(self):
        return len(self._memory)

    def get(self):
        self._counts.update(downloads=1, bytes_down=self._memory.nbytes)
        return self._memory.copy()

    def set(self, arr):
        if (arr.shape, arr.dtype) != (self.shape, self.dtype) or not arr.flags.c_contiguous:
            raise TypeError("only a contiguous array of the same shape and type can be set")
        self._counts.update(uploads=1, bytes_up=arr.nbytes)
        self._memory[...] = arr

    def fill(self, value):
        self._memory.fill(value)

    def __getitem__(self, rows):
        return self._cupy._compute(np.ndarray.__getitem__, self, rows, base=self)

    def __setitem__(self, rows, values):
        self._cupy._compute(np.ndarray.__setitem__, self, rows, values)

    def __mul__(self, other):
        return self._cupy.multiply(self, other)

    def reshape(self, shape):
        return self._cupy._compute(np.reshape, self, shape, base=self)

    def copy(self):
        return self._cupy._compute(np.copy, self)

    def astype(self, dtype):
        return self._cupy._compute(np.ndarray.astype, self, dtype)

    def sum(self, axis=None):
        return self._cupy._compute(np.sum, self, axis)

    def max(self):
        return self._cupy._compute(np.max, self)

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self):
        return self

    def __array__(self, *arguments, **keywords):
        raise TypeError("a device array was used on the host")


def structs_of(name):
    """The struct and all that it holds or points to."""
    yield name
    for field in layout(name).fields.values():
        if field.kind not in (*NUMBERS, "void"):
            yield from structs_of(field.kind)


def layout_assertions():
    """C++ that compiles only if Python lays every struct out as the compiler does."""
    for name in sorted({each for loop in kernel_files() for each in structs_of(loop)}):
        struct, fields = layout(name)
        yield f"static_assert(sizeof({name}) == {ctypes.sizeof(struct)});"
        for key, field in fields.items():
            place, const = getattr(struct, key), field.is_pointer and not field.is_written
            kind = "const " * const + field.kind + "*" * field.is_pointer
            yield f"static_assert(offsetof({name}, {key}) == {place.offset});"
            yield f"static_assert(sizeof({name}::{key}) == {place.size});"
            yield f"static_assert(std::is_same_v<decltype({name}::{key}), {kind}>);"


def all_kernels():
    return "\n".join(map(kernel_source, dict.fromkeys(kernel_files().values())))


def compile_library(code, flags):
    library = Path(_FOLDER.name, hashlib.sha256(repr((code, flags)).encode()).hexdigest() + ".so")
    # Each library must keep its own statics. Sanitizers' run-times must not load into g++.
    command = ["env", "-u", "LD_PRELOAD", "g++", "-g1", "-shared", "-fPIC", "-pthread", *flags]
    command += ["-fno-gnu-unique", "-Wl,-Bsymbolic", "-xc++", "-", "-o", library]
    done = subprocess.run(command, input=code, text=True, capture_output=True)
    assert not done.returncode, done.stderr
    return ctypes.CDLL(str(library))


@cache
def build(code, flags=()):
    launchers = [
        f'extern "C" void launch_{loop}(unsigned blocks, unsigned threads, const void* arguments)'
        f" {{ launch(run_{loop}, blocks, threads, arguments); }}"
        for loop in kernel_files()
    ]
    header = str(Path(__file__).with_name("emulation.hpp"))
    code = "\n".join([code, *launchers, *layout_assertions()])
    return compile_library(code, ("-std=c++20", "-O1", "-include", header, *flags))


class Cupy:
    """Put one in ``sys.modules["cupy"]``. ``counts`` tallies what the back end does to it."""

    def __init__(self, *, memory=1 << 34, blocks=3, flags=(), edit=lambda code: code):
        self.counts = Counter()
        self._memory, self._flags, self._edit = memory, flags, edit
        self._blocks = blocks
        self._living = weakref.WeakValueDictionary()
        self._stream = self._new_stream()
        properties = {
            "name": DEVICE_NAME.encode(),
            "maxThreadsPerBlock": _THREADS,
            "multiProcessorCount": 1,
        }
        self.cuda = SimpleNamespace(
            Device=lambda device: nullcontext(),
            get_current_stream=lambda: self._stream,
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
            runtime=SimpleNamespace(
                driverGetVersion=lambda: 12000,
                getDevice=lambda: 0,
                getDeviceCount=lambda: 1,
                getDeviceProperties=lambda device: properties,
            ),
        )

        for name in UFUNCS:
            setattr(self, name, partial(self._compute, getattr(np, name)))
        self.add.at = partial(self._compute, np.add.at)

    def _new_stream(self):
        stream = SimpleNamespace(use=lambda: setattr(self, "_stream", stream))
        return stream

    def get_default_memory_pool(self):
        def free_all_blocks():
            self._held_when_freed = sum(array._memory.nbytes for array in self._living.values())

        return SimpleNamespace(free_all_blocks=free_all_blocks)

    def _compute(self, function, *arguments, base=None):
        if any(isinstance(each, np.ndarray) and each.ndim for each in arguments):
            raise TypeError("an array on the host was used on the device")
        with np.errstate(all="ignore"):
            found = function(*(getattr(each, "_memory", each) for each in arguments))
        self.counts.update(operations=1)
        return None if found is None else self._hold(np.asarray(found), base)

    def stack(self, tup):
        return self._compute(lambda *each: np.stack(each), *tup)

    def _hold(self, memory, base=None):
        if memory.nbytes > self._memory:
            raise OutOfMemoryError(f"Out of memory allocating {memory.nbytes:,} bytes")
        self.counts.update(allocations=1)
        array = ndarray(memory, self, base)
        owner = array
        while owner._base is not None:  # it outlives all its views
            owner = owner._base
        self._living[memory.ctypes.data] = owner
        return array

    def empty(self, shape, dtype):
        memory = np.empty(shape, dtype)
        memory.view(np.uint8).fill(0xF7)
        return self._hold(memory)

    def asarray(self, a):
        """For a test's own arrays. It keeps their strides, as a view on a device would."""
        return a if isinstance(a, ndarray) else self._hold(a)

    def from_dlpack(self, array):
        return array.__dlpack__()

    def RawModule(self, *, code, options):
        assert code in map(kernel_source, kernel_files().values())
        # All files are compiled together, which is quicker.
        library = build(self._edit(all_kernels()), self._flags)
        library.atomic_additions.restype = ctypes.c_ulonglong

        def get_function(name):
            loop = name.removeprefix("run_")
            assert f"KERNEL({loop})" in code
            return self._kernel(library, loop)

        return SimpleNamespace(get_function=get_function)

    def _kernel(self, library, loop):
        struct = layout(loop).struct
        dtype = np.dtype(struct)

        def launch(grid, block, args):
            if [(type(a), a.size, a.dtype) for a in args] != [(np.ndarray, 1, dtype)]:
                raise TypeError(f"{loop} takes one struct of its own kind, by value")
            if grid[0] < 1 or block[0] % 32 or not 0 < block[0] <= _THREADS:
                raise ValueError(f"{loop} launched with grid {grid} and block {block}")
            self._check_pointers(arguments := struct.from_buffer_copy(args[0].tobytes()))
            with _ONE_LAUNCH_AT_A_TIME:
                before = library.atomic_additions()
                # Kernels stride over their rows, so a few blocks do the work of any larger grid.
                run = getattr(library, f"launch_{loop}")
                run(min(grid[0], self._blocks), block[0], ctypes.byref(arguments))
                self.counts.update({"launches": 1, loop: 1})
                self.counts[f"{loop} atomics"] += library.atomic_additions() - before

        return launch

    def _check_pointers(self, struct):
        name = type(struct).__name__
        for key, field in layout(name).fields.items():
            value = getattr(struct, key)
            if isinstance(value, ctypes.Structure):
                self._check_pointers(value)
            elif field.is_pointer and value:
                array = self._living.get(value)
                if array is None or array.dtype != NUMBERS.get(field.kind, array.dtype):
                    raise TypeError(f"{name}.{key} is no device array of {field.kind}")
                if field.kind not in (*NUMBERS, "void"):
                    inner = layout(field.kind).struct
                    count = array._memory.nbytes // ctypes.sizeof(inner)
                    for each in (inner * count).from_buffer(array._memory):
                        self._check_pointers(each)
