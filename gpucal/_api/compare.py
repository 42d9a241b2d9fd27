"""``gpucal.compare`` and its result."""

from gpucal._api.shown import Shown, returning
from gpucal._jobs import compare as job


class Comparison(Shown, job.Comparison):
    __doc__ = job.Comparison.__doc__


compare = returning(Comparison, job.compare)
