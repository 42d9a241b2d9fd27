"""The iteration where the pairs are: it allocates nothing, and only the norms come back."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpucal._backends.compiled.held import HeldPairs
from gpucal._backends.iteration import Norms, System
from gpucal._base.types import Floats
from gpucal._machines.machine import Resident
from gpucal._machines.tables import SumTable

Launch = Callable[[], None]


class CompiledIteration:
    def __init__(
        self,
        pairs: HeldPairs,
        system: System,
        residual: Floats,
        multiply: Callable[[SumTable, Resident, Resident], list[Launch]],
    ) -> None:
        """``multiply`` gives the launches of a pass, from a table, direction and product."""
        self._machine = machine = pairs.machine
        size, table = len(residual), pairs.new_table(pairs.channels, 2)
        # This also refuses a negative group, and gives every group a place.
        centres = np.bincount(system.group, system.gauge * system.inverse * residual)
        direction, product, self._correction = (machine.zeros(size) for _ in range(3))
        self._norms = machine.zeros(len(Norms._fields))
        solve = machine.record(
            "Solve",
            size=size,
            channels=pairs.channels,
            groups=len(centres),
            inverse=machine.vector(system.inverse),
            ridge=machine.vector(system.ridge),
            group=machine.vector(system.group, np.int32),
            gauge=machine.vector(system.gauge),
            exposure=machine.vector(system.exposure),
            residual=machine.vector(residual),
            direction=direction,
            product=product,
            correction=self._correction,
            centres=machine.vector(centres),
            leaks=machine.zeros(len(centres)),
            norms=self._norms,
            table=table.record,
        )
        aim = machine.record("Aim", solve=solve, momentum=0.0)
        advance = machine.record("Advance", solve=solve, damping=0.0, energy=0.0)
        self._aim, self._advance = aim.struct, advance.struct
        self._launches = [
            machine.launcher("Aim", size, aim),
            *multiply(table, direction, product),
            machine.launcher("Close", size, machine.record("Close", solve=solve)),
            machine.launcher("Advance", size, advance),
        ]

    def step(self, damping: float | None, momentum: float, energy: float) -> Norms:
        self._aim.momentum = momentum
        self._advance.damping = -1.0 if damping is None else damping
        self._advance.energy = energy
        for launch in self._launches:
            launch()
        return Norms(*self._machine.get(self._norms).tolist())

    def correction(self) -> Floats:
        return self._machine.get(self._correction)
