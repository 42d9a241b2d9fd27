"""``gpucal.apply`` and its result."""

from typing import Any, Self

from gpucal._api.shown import Shown, returning
from gpucal._jobs import apply as job


class Corrected(Shown, job.Corrected):
    __doc__ = job.Corrected.__doc__

    @classmethod
    def _from_record(cls, record: Any) -> Self:
        result = super()._from_record(record)
        result.update(record)
        return result


apply = returning(Corrected, job.apply)
