"""``gpucal.Pairs``."""

from gpucal._api.shown import Shown
from gpucal._jobs import pairs as record


class Pairs(Shown, record.Pairs):
    __doc__ = record.Pairs.__doc__
