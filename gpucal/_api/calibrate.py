"""``gpucal.calibrate``."""

from gpucal._api.calibration import Calibration
from gpucal._api.shown import returning
from gpucal._jobs import calibrate as job

calibrate = returning(Calibration, job.calibrate)
