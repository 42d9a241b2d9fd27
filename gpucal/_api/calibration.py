"""``gpucal.Calibration``."""

from os import PathLike

from gpucal._api.shown import Shown
from gpucal._data import calibration as record


class Calibration(Shown, record.Calibration):
    __doc__ = record.Calibration.__doc__

    def save(self, path: str | PathLike[str]) -> None:
        """Write ``.json`` (everything), or ``.csv``, ``.parquet`` or ``.root`` (the table)."""
        from gpucal._store.files import save

        save(self, path)
