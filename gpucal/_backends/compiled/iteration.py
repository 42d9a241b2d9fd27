"""The iteration where the pairs are. Only the norms come back, and only when they are asked for."""

from __future__ import annotations

from collections.abc import Callable

from gpucal._backends.iteration import MOST_STEPS, Norms, System
from gpucal._machines.machine import Machine, Resident
from gpucal._machines.tables import SumTable
from gpucal._machines.vectors import Vector, as_vector

Launch = Callable[[], None]
_RING = MOST_STEPS + 2


class CompiledIteration:
    def __init__(
        self,
        machine: Machine,
        system: System,
        residual: Vector,
        table: SumTable,
        block: Vector,
        multiply: Callable[[Resident, Resident], list[Launch]],
    ) -> None:
        """``multiply`` gives the launches of a pass over the table, from a direction to a product.

        A table of one cell a channel holds floats. The block is zero, with room for five vectors.
        """
        self._machine, self._system, self._steps = machine, system, 0
        self.is_rounded = table.width == 1
        size, gauge = len(residual), system.gauge
        groups = gauge.groups.count if gauge else 1
        self._residual, self._mean, self._direction, self._product, self._correction = (
            block[start : start + size] for start in range(0, 5 * size, size)
        )
        self._residual[:] = residual
        self._norms = machine.zeros(_RING * len(Norms._fields) + 1)
        vectors = {
            "inverse": None if callable(system.inverse) else system.inverse,
            "ridge": system.ridge,
            "group": gauge and gauge.groups.keys,
            "gauge": gauge and gauge.shares,
            "exposure": system.exposure,
        }
        solve = machine.record(
            "Solve",
            size=size,
            channels=table.rows,
            groups=groups,
            **{name: as_vector(machine, v) for name, v in vectors.items() if v is not None},
            residual=self._residual,
            mean=self._mean,
            direction=self._direction,
            product=self._product,
            correction=self._correction,
            centres=machine.zeros(groups),
            leaks=machine.zeros(groups),
            norms=self._norms,
            damping=system.damping,
            single=self.is_rounded,
            table=table.record,
        )
        loops = "Aim", "Close", "Advance", "Measure"
        self._records = [machine.record(loop, solve=solve, step=0) for loop in loops]
        aim, close, advance, measure = map(machine.launcher, loops, [size] * 4, self._records)
        measuring = [self._precondition] * callable(system.inverse) + [measure]
        products = multiply(self._direction, self._product)
        products += [self._penalise] * (system.penalty is not None)
        self._launches = [aim, *products, close, advance, *measuring]
        for launch in measuring:
            launch()

    @property
    def correction(self) -> Vector:
        return self._correction.copy()  # the next solve reuses the block

    def _penalise(self) -> None:
        assert self._system.penalty
        self._product += self._system.penalty(self._direction)

    def _precondition(self) -> None:
        self._mean[:] = self._system.inverse(self._residual)

    def advance(self, steps: int) -> list[Norms]:
        for _ in range(steps):
            self._steps += 1
            for record in self._records:
                record.struct.step = self._steps
            for launch in self._launches:
                launch()
        ring = self._machine.get(self._norms)[:-1].reshape(_RING, -1).tolist()
        return [Norms(*ring[step % _RING]) for step in range(self._steps - steps, self._steps + 1)]
