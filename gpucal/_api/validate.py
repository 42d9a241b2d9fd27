"""``gpucal.validate`` and its result."""

from gpucal._api.shown import Shown, returning
from gpucal._jobs import validate as job


class Validation(Shown, job.Validation):
    __doc__ = job.Validation.__doc__


validate = returning(Validation, job.validate)
