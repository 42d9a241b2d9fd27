"""What every result can do to show itself. The work is imported on first use."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any

from gpucal._base.errors import InputError

if TYPE_CHECKING:
    from gpucal._report.page import Page


class Shown:
    def __str__(self) -> str:
        from gpucal._report.display import as_text

        return as_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        from gpucal._report.display import as_html

        return as_html(self)

    def to_arrow(self) -> Any:
        """The rows as a ``pyarrow.Table``."""
        from gpucal._report.display import as_arrow

        return as_arrow(self)

    def to_pandas(self) -> Any:
        """The rows as a ``pandas.DataFrame``."""
        try:
            from pandas import ArrowDtype
        except ImportError:
            raise InputError("to_pandas needs pandas: install it, or use to_arrow") from None
        table = self.to_arrow()
        # pandas would make floats of integers with gaps, and so round long IDs and times.
        gappy = {c.type for c in table.columns if c.null_count and "int" in str(c.type)}
        return table.to_pandas(types_mapper={kind: ArrowDtype(kind) for kind in gappy}.get)

    def report(
        self,
        path: str | PathLike[str] | None = None,
        *,
        map: Any = None,
        levels: Any = None,
        detector: Any = None,
    ) -> Page | None:
        """Write the page with plots. Without a path, return it for a notebook to show.

        A ``map`` with ``levels`` adds crates and boards. A ``detector`` file, or a map with
        positions, adds a picture of the detector. By default they are those of the result.
        """
        from gpucal._report.display import report

        return report(self, path, map, levels, detector)
