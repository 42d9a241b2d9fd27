"""``gpucal.load``."""

from gpucal._api.calibration import Calibration
from gpucal._api.shown import returning
from gpucal._store import files as job

load = returning(Calibration, job.load)
