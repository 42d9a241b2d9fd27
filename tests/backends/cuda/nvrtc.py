"""The kernels through real NVRTC, which needs no device."""

import re
import warnings
from functools import cache

from gpucal._machines.cuda import NVRTC_OPTIONS
from tests.backends.cuda.standin import all_kernels

ARCHITECTURES = (60, 80, 90, 120)


def real_cupy():
    with warnings.catch_warnings(action="ignore"):
        import cupy
    return cupy


@cache
def compile_kernels(architecture):
    """For each loop: its PTX, registers, and bytes spilled or on the stack."""
    nvrtc = real_cupy().cuda.nvrtc
    program = nvrtc.createProgram(all_kernels(), "gpucal.cu", [], [])
    try:
        options = [*NVRTC_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        nvrtc.compileProgram(program, options)
        log, ptx = nvrtc.getProgramLog(program), nvrtc.getPTX(program)
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)
    assert "warning" not in log.replace("nvrtc: warning: Architectures prior", ""), log
    ptx = ptx.decode() if isinstance(ptx, bytes) else ptx
    code = {part.partition("(")[0]: part for part in ptx.split(".entry run_")[1:]}
    return {
        name: {
            "ptx": code[name],
            "registers": int(re.search(r"Used (\d+) registers", report)[1]),
            "spilled": sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack)", report))),
        }
        for name, _, report in (
            part.partition("'") for part in log.split("Compiling entry function 'run_")[1:]
        )
    }
