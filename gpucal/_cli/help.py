"""What each command's help adds to the list of its flags, and what it leaves out."""

from copy import copy
from typing import Any

from gpucal._cli.repeats import WatchfulCommand
from gpucal._cli.settings import apply_settings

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
    "join": '"run*.json" -o history.json --report history.html',
}


# The task's own flags come first, and then these groups.
_PANELS = (None, "Hits", "Reading", "Model", "Map", "Solver", "Hardware")


class Command(WatchfulCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, apply_settings(self, ctx, args))

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """The task, an example, and then the reference."""
        task, _, more = (self.help or "").partition("\n\n")
        self.help = f"{task}\n\nExample: `gpucal {self.name} {EXAMPLES[str(self.name)]}`\n\n{more}"
        self.params.sort(key=lambda one: _PANELS.index(getattr(one, "rich_help_panel", None)))
        for parameter in self.params:
            if parameter.param_type_name == "argument":  # or its Python type stands beside it
                nameless: Any = copy(parameter.type)
                nameless.get_metavar = lambda *arguments, **keywords: ""
                parameter.type = nameless
        super().format_help(ctx, formatter)
