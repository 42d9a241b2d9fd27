"""``gpucal.inspect`` and its result."""

from gpucal._api.shown import Shown, returning
from gpucal._jobs import inspect as job


class Inspection(Shown, job.Inspection):
    pass


inspect = returning(Inspection, job.inspect)
