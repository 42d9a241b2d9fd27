"""``gpucal.gain``."""

from gpucal._api.calibration import Calibration
from gpucal._api.shown import returning
from gpucal._jobs import gain as job

gain = returning(Calibration, job.gain)
