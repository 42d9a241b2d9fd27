"""``gpucal.simulate`` and its result."""

from functools import cached_property
from typing import Any, Self

from gpucal._api.calibration import Calibration
from gpucal._api.pairs import Pairs
from gpucal._api.shown import Shown, returning
from gpucal._jobs import simulate as job


class Simulation(Shown, job.Simulation):
    __doc__ = job.Simulation.__doc__

    truth: Calibration

    @classmethod
    def _from_record(cls, record: Any) -> Self:
        return cls(**vars(record) | {"truth": Calibration._from_record(record.truth)})

    @cached_property
    def pairs(self) -> Pairs:
        """The pairs; simulated hits are matched as ``gpucal pairs`` would."""
        return Pairs._from_record(job.pairs_of(self))


simulate = returning(Simulation, job.simulate)
