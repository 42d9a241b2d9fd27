"""What each command's help adds to the list of its flags, and what it leaves out."""

from copy import copy
from typing import Any

from gpucal._cli.repeats import WatchfulCommand

# A test runs them in this order.
EXAMPLES = {
    "demo": "--report demo.html",
    "doctor": "--json",
    "simulate": "sfgd --hits --events 2000 --board-spread 1 -o hits.parquet",
    "pairs": "hits.parquet --detector hits-detector.toml -o pairs.parquet",
    "inspect": "pairs.parquet --report coverage.html",
    "calibrate": "pairs.parquet --robust --errors -o offsets.json --report offsets.html",
    "validate": "pairs.parquet -c offsets.json --map hits-map.csv --levels crate,slot",
    "gain": "pairs.parquet -o gains.json --report gains.html",
    "apply": "hits.parquet -c offsets.json -o corrected.parquet",
    "compare": "hits-truth.csv offsets.json --threshold 0.5 --report changes.html",
    "export": "offsets.json -o offsets.root",
}


class Command(WatchfulCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.epilog = f"Example: `gpucal {self.name} {EXAMPLES[str(self.name)]}`"
        for parameter in self.params:
            if parameter.param_type_name == "argument":  # or its Python type stands beside it
                nameless: Any = copy(parameter.type)
                nameless.get_metavar = lambda *arguments, **keywords: ""
                parameter.type = nameless
        super().format_help(ctx, formatter)
