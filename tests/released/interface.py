"""What programs can see of gpucal: names, arguments, attributes, flags and summary keys.

To pin a release, run this under it: python tests/released/interface.py > tests/released/X.json
"""

import inspect
import json
import os
import subprocess
import sys
import tempfile

import typer.main

import gpucal
from gpucal._cli.main import build_app

RUNS = (
    "simulate sfgd --size 6x4x6 --pairs 6000 --alternate-ends -o p.parquet",
    "simulate bars --hits --events 300 -o h.parquet --truth truth.csv",
    "pairs h.parquet --window 20 -o w.parquet",
    "calibrate p.parquet -o a.json",
    "calibrate p.parquet -o b.json --robust --errors --walk shared --fit-speed --reference 0=0",
    "gain p.parquet -o g.json --errors --robust --attenuation 3000",
    "inspect p.parquet",
    "validate p.parquet -c a.json",
    "compare a.json b.json --threshold 100 --sigmas 0.001",
    "apply h.parquet -c truth.csv -o c.parquet",
    "export a.json -o a.csv",
    "demo --backend numpy",
    "doctor",
)


def parameters(function):
    """Each as [name, kind, default]."""
    return [
        [p.name, p.kind.name, "callable" if callable(p.default) and p.default is not p.empty
         else "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]  # fmt: skip


def signatures():
    callables = {name: getattr(gpucal, name) for name in gpucal.__all__ if name != "GpucalError"}
    for name in "correction", "save":
        callables[f"Calibration.{name}"] = getattr(gpucal.Calibration, name)
    return {name: parameters(function) for name, function in callables.items()}


def attributes():
    toy = gpucal.simulate("sfgd", size=(4, 4, 4), pairs=3000)
    result = gpucal.calibrate(toy.pairs, walk="shared")
    objects = {
        "simulate": toy,
        "Pairs": toy.pairs,
        "read_pairs": gpucal.read_pairs(toy.table),
        "calibrate": result,
        "walk": result.walk,
        "validate": gpucal.validate(toy.pairs, result),
        "inspect": gpucal.inspect(toy.pairs),
        "compare": gpucal.compare(result, result),
        "GpucalError": gpucal.GpucalError(),
    }
    return {key: [n for n in dir(value) if n[0] != "_"] for key, value in objects.items()}


def flags(command=None, path="gpucal"):
    command = command or typer.main.get_command(build_app())
    found = {
        path: [
            f"{name} default={p.default!r} required={p.required} multiple={p.multiple}"
            for p in command.params
            for name in p.opts
        ]
    }
    for name, below in getattr(command, "commands", {}).items():
        found |= flags(below, f"{path} {name}")
    return found


def keys(value, prefix=""):
    if isinstance(value, list):
        return keys(value[0], prefix) if value else []
    if not isinstance(value, dict) or prefix.endswith(("status.", "dropped.", "versions.")):
        return []
    return [
        key for name in value for key in [prefix + name, *keys(value[name], f"{prefix}{name}.")]
    ]


def summary_keys():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for run in RUNS:
            done = subprocess.run(
                [sys.executable, "-m", "gpucal", *run.split(), "--json"],
                cwd=folder,
                env=os.environ | {"CUDA_VISIBLE_DEVICES": ""},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, done.stderr
            found[run] = keys(json.loads(done.stdout))
    return found


PARTS = {part.__name__: part for part in (signatures, attributes, flags, summary_keys)}

if __name__ == "__main__":
    print(json.dumps({name: describe() for name, describe in PARTS.items()}, indent=1))
