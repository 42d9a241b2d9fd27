"""The GPU back end. Pairs are uploaded once; the kernels are in ``kernels/``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import float64, int32, int64, uint64

from gpucal._backends.base import HISTOGRAM_BINS, PROFILE_BINS, Norms, Sums, System, WeightCurve
from gpucal._backends.gpu.device import CudaDevice
from gpucal._backends.resident import Design, Resident, ResidentBackend, Signs
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs

# Enough copies of an accumulator to give the atomics this many addresses, within a limit.
_ADDRESSES = 1 << 15
_MOST_COPIES = 256


class _Accumulator(NamedTuple):
    """Copies of a vector for atomics to spread over. Collecting them leaves them zero."""

    sums: Resident
    copies: int32
    size: int64


class CupyBackend(ResidentBackend):
    name = "cupy"

    def __init__(self, pairs: PackedPairs, first_row: int = 0) -> None:
        self._gpu = CudaDevice()
        self.device = self._gpu.name
        self._accumulators: dict[tuple[str, int], _Accumulator] = {}
        super().__init__(pairs, first_row)

    def _upload(self, array: Array) -> Resident:
        return self._gpu.upload(array)

    def _download(self, array: Resident) -> Array:
        return np.asarray(array.get())

    def _empty(self, size: int, dtype: type[np.generic]) -> Resident:
        return self._gpu.zeros(size, dtype)

    def _accumulator(self, size: int, role: str = "channels") -> _Accumulator:
        if (role, size) not in self._accumulators:
            copies = max(1, min(_MOST_COPIES, _ADDRESSES // max(size, 1)))
            sums = self._gpu.zeros(max(copies * size, 1))
            self._accumulators[role, size] = _Accumulator(sums, int32(copies), int64(size))
        return self._accumulators[role, size]

    def _collect(self, out: Resident, *accumulators: _Accumulator) -> Resident:
        start = 0
        for accumulator in accumulators:
            if accumulator.size:
                self._gpu.launch("collect", int(accumulator.size), *accumulator, out, int64(start))
            start += int(accumulator.size)
        return out

    def _over_pairs(
        self, kernel: str, design: Design, columns: list[Resident], *rest: object
    ) -> None:
        pairs = design.first.size
        arguments = design.first, design.second, *columns, int64(pairs), *rest
        self._gpu.launch(kernel, pairs, *arguments, index_type=design.first.dtype.name)

    def _launch_laplacian(self, design: Design, vector: Resident) -> _Accumulator:
        accumulator = self._accumulator(design.channels)
        self._over_pairs("laplacian", design, [design.weight], vector, *accumulator)
        return accumulator

    def _launch_residual(
        self, design: Design, vector: Resident, base: Resident, out: Resident
    ) -> None:
        self._over_pairs(
            "residual",
            design,
            [design.place1, design.place2, design.distance],
            *(design.point, int64(design.curve_start), int64(design.channels)),
            *(vector, int64(vector.size), base, out),
        )

    def _launch_project(
        self, design: Design, load: Resident, signs: Signs, squared: bool, out: Resident
    ) -> Resident:
        own = self._accumulator(design.curve_start or design.channels)
        shared = self._accumulator(out.size - int(own.size), "shared")
        self._over_pairs(
            "project",
            design,
            [design.weight, design.place1, design.place2, design.distance],
            *(design.point, own.size, int64(design.channels)),
            *(load, uint64(signs.seed), signs.events, int64(signs.first_row), int32(squared)),
            *(own.sums, own.copies, *shared),
        )
        return self._collect(out, own, shared)

    def _laplacian(self, design: Design, vector: Floats) -> Floats:
        accumulator = self._launch_laplacian(design, self._upload(vector))
        return self._download(self._collect(self._gpu.zeros(len(vector)), accumulator))

    def _sweep(self, design: Design, offsets: Floats, curve: WeightCurve | None) -> Sums:
        accumulator = self._accumulator(3 * len(offsets))
        histogram, moments = self._gpu.zeros(HISTOGRAM_BINS, uint64), self._gpu.zeros(2)
        table, step = (self._upload(curve.table), curve.step) if curve else (None, 1.0)
        self._over_pairs(
            "sweep",
            design,
            [self._value, self._given, design.weight],
            *(
                self._upload(offsets),
                table,
                int32(len(curve.table) - 1 if curve else 0),
                float64(step),
            ),
            *(accumulator.sums, accumulator.copies, int64(len(offsets)), histogram, moments),
        )
        sums = self._download(self._collect(self._gpu.zeros(3 * len(offsets)), accumulator))
        weight, pull, square = sums.reshape(-1, 3).T.copy()
        return Sums(weight, pull, square, histogram.get().astype(int64), moments.get())

    def _residual(self, design: Design, vector: Floats, base: Resident, out: Resident) -> None:
        self._launch_residual(design, self._upload(vector), base, out)

    def _project(
        self, design: Design, load: Resident, signs: Signs, size: int, squared: bool = False
    ) -> Floats:
        out = self._gpu.zeros(size)
        return self._download(self._launch_project(design, load, signs, squared, out))

    def _profile(self, offsets: Floats, slots: Array, low: Floats, width: Floats) -> Array:
        counts = self._gpu.zeros(len(low) * PROFILE_BINS, uint64)
        vectors = map(self._upload, (offsets, slots, low, width))
        self._over_pairs("profile", self._design, [self._value], *vectors, counts)
        return self._download(counts).astype(int64).reshape(-1, PROFILE_BINS)

    def begin(self, system: System, residual: Floats) -> DeviceIteration:
        return DeviceIteration(self, system, residual)


class DeviceIteration:
    """The iteration on the device: it allocates nothing, and only the norms come back."""

    def __init__(self, backend: CupyBackend, system: System, residual: Floats) -> None:
        self._backend, gpu = backend, backend._gpu
        centres = np.bincount(system.group, system.gauge * system.inverse * residual)
        self._system = System(*map(gpu.upload, system._replace(group=system.group.astype(int32))))
        self._residual, self._centres = gpu.upload(residual), gpu.upload(centres)
        self._direction, self._product, self._correction, self._with_terms = (
            gpu.zeros(len(residual)) for _ in range(4)
        )
        self._leaks, self._norms = gpu.zeros(len(centres)), gpu.zeros(len(Norms._fields))

    def _multiply(self) -> tuple[Resident, int32]:
        """Launch the pass over the pairs, and return the copies that hold its result."""
        backend, design = self._backend, self._backend._design
        if self._direction.size == design.channels:
            return backend._launch_laplacian(design, self._direction)[:2]
        load = backend._pair_scratch()
        backend._launch_residual(design, self._direction, None, load)
        return backend._launch_project(design, load, Signs(), False, self._with_terms), int32(1)

    def step(self, damping: float | None, momentum: float, energy: float) -> Norms:
        launch, system, rows = self._backend._gpu.launch, self._system, self._residual.size
        size, groups = int64(rows), int64(self._centres.size)
        launch(
            *("aim", rows, self._residual, system.inverse, system.group, self._centres),
            *(float64(momentum), self._direction, size, self._leaks, groups, self._norms),
        )
        launch(
            *("close_product", rows, *self._multiply(), system.ridge, self._direction),
            *(system.group, self._product, size, self._leaks, self._centres, groups, self._norms),
        )
        launch(
            *("advance", rows, float64(-1 if damping is None else damping), float64(energy)),
            *(self._direction, self._product, self._leaks),
            *(system.inverse, system.gauge, system.exposure, system.group),
            *(self._correction, self._residual, size, self._centres, self._norms),
        )
        return Norms(*self._norms.get().tolist())

    def correction(self) -> Floats:
        return self._backend._download(self._correction)
