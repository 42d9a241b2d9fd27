"""``gpucal.inspect`` and its result."""

from gpucal._api.shown import Shown, returning
from gpucal._jobs import inspect as job


class Inspection(Shown, job.Inspection):
    __doc__ = job.Inspection.__doc__


inspect = returning(Inspection, job.inspect)
