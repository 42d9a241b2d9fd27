"""A flag that takes one value, and was given twice."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from gpucal._cli import console


class WatchfulCommand(TyperCommand):
    """The parser lets the last value win, which would otherwise pass unnoticed."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, order = self.make_parser(ctx).parse_args(args=list(args))
        console.usage_warnings[:] = [
            f"{flag.opts[-1]} takes one value but was given {count} times, so only the last was "
            f"used: {values[str(flag.name)]}"
            for flag, count in Counter(order).items()
            if count > 1 and not flag.multiple and not getattr(flag, "is_flag", False)
        ]
        return super().parse_args(ctx, args)
