"""The kernels through real NVRTC, which needs no device."""

import re
import warnings
from functools import cache

from gpucal._backends.gpu.device import kernel_source

ARCHITECTURES = (70, 75, 80, 86, 89, 90, 100, 120)


def real_cupy():
    with warnings.catch_warnings(action="ignore"):
        import cupy
    return cupy


@cache
def compile_kernels(architecture, index_type):
    """For each kernel: its PTX, registers, and bytes spilled or on the stack."""
    nvrtc = real_cupy().cuda.nvrtc
    program = nvrtc.createProgram(kernel_source(index_type), "gpucal.cu", [], [])
    try:
        nvrtc.compileProgram(program, [f"-arch=sm_{architecture}", "--ptxas-options=-v"])
        log, ptx = nvrtc.getProgramLog(program), nvrtc.getPTX(program)
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)
    ptx = ptx.decode() if isinstance(ptx, bytes) else ptx
    code = {part.partition("(")[0]: part for part in ptx.split(".entry ")[1:]}
    return {
        name: {
            "ptx": code[name],
            "registers": int(re.search(r"Used (\d+) registers", report)[1]),
            "spilled": sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack)", report))),
        }
        for name, _, report in (
            part.partition("'") for part in log.split("Compiling entry function '")[1:]
        )
    }
