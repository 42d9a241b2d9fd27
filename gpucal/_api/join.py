"""``gpucal.join``."""

from gpucal._api.calibration import Calibration
from gpucal._api.shown import returning
from gpucal._jobs import join as job

join = returning(Calibration, job.join)
