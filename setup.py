"""Finds the packages, and builds kernels/cpu.cpp for ctypes. The rest is in pyproject.toml."""

import runpy
import subprocess
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

BUILD = runpy.run_path("gpucal/_machines/sources.py")


class BuildLibrary(build_ext):
    """The library uses nothing of Python, so its name has no version of Python in it."""

    def get_ext_filename(self, fullname):
        return str(Path(*fullname.split(".")).with_name(BUILD["LIBRARY"]))

    def build_extension(self, ext):
        """pip hides a failure, so what the compiler says is kept for gpucal doctor."""
        failure = Path(self.get_ext_fullpath(ext.name)).with_name(BUILD["BUILD_FAILURE"])
        failure.parent.mkdir(parents=True, exist_ok=True)
        failure.unlink(missing_ok=True)
        try:
            super().build_extension(ext)
        except Exception as error:
            failure.write_text(self.diagnosis(ext) or str(error), "utf-8")
            raise

    def diagnosis(self, ext):
        command = [
            *self.compiler.compiler_cxx,
            "-fsyntax-only",
            *ext.extra_compile_args,
            *ext.sources,
        ]
        try:
            lines = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
        except OSError:
            return f"there is no {command[0]}"
        return " ".join([f"{command[0]}: {line}" for line in lines if "error" in line][:1])

    def get_export_symbols(self, ext):
        return []


class WheelForEveryPython(bdist_wheel):
    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


library = Extension(
    "gpucal.kernels.cpu",
    sources=["kernels/cpu.cpp"],
    depends=sorted(map(str, Path("kernels").glob("*.h"))),
    extra_compile_args=BUILD["compiler_flags"](Path("kernels")),
    extra_link_args=["-pthread"],
    language="c++",
    # Without a compiler the install goes on, and NumPy does the work.
    optional=True,
)
setup(
    packages=[*find_packages(include=["gpucal", "gpucal.*"]), "gpucal.kernels"],
    package_dir={"gpucal": "gpucal", "gpucal.kernels": "kernels"},
    ext_modules=[library],
    cmdclass={"build_ext": BuildLibrary, "bdist_wheel": WheelForEveryPython},
)
