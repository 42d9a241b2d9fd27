"""What every result can do to show itself. The work is imported on first use."""

from __future__ import annotations

import functools
from collections.abc import Callable
from os import PathLike
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar

from gpucal._base.errors import InputError
from gpucal._jobs.strict import FindingsError

if TYPE_CHECKING:
    from gpucal._report.page import Page


P = ParamSpec("P")
Result = TypeVar("Result", bound="Shown")


class Shown:
    """The first base of a public result. The second is the plain record that its job returns."""

    @classmethod
    def _from_record(cls, record: Any) -> Self:
        result = cls.__new__(cls)
        vars(result).update(vars(record))
        return result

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


def returning(public: type[Result], job: Callable[P, Any]) -> Callable[P, Result]:
    """The job as a public function, whose result is of the class ``public``."""

    @functools.wraps(job)
    def call(*arguments: P.args, **keywords: P.kwargs) -> Result:
        try:
            return public._from_record(job(*arguments, **keywords))
        except FindingsError as error:
            error.result = public._from_record(error.result)
            raise

    call.__module__ = "gpucal"  # where pickle finds it
    return call
