"""What imperfect electronics record of ideal events."""

from dataclasses import dataclass

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array, Floats
from gpucal._simulation.model import Model

# Events made at once, so that their temporaries stay small.
_BATCH = 20_000
# In photoelectrons.
_SIGNAL_CHARGE, _NOISE_CHARGE = 35.0, 3.0
_CHARGE_SPREAD = 0.15
_REMEDY = "make several files, each with its own --run"


@dataclass(frozen=True)
class Readout:
    """Adds offsets, smearing, charges and accidentals, and silences the dead channels."""

    model: Model
    random: np.random.Generator
    delays: Floats
    live: Array
    smearing: float
    accidentals: float
    window: float

    def pairs(self, count: int) -> dict[str, Array]:
        """Exactly this many pairs."""
        table: dict[str, Array] = {}
        done = events = 0
        while done < count:
            batch = self._some_pairs(events)
            rows = min(len(batch["event"]), count - done)
            if not rows:
                raise InputError("the dead channels leave no pairs: lower dead")
            if not table:
                check_memory(count, 8 * len(batch), "pairs", _REMEDY)
                table = {name: np.empty(count, column.dtype) for name, column in batch.items()}
            for name, column in batch.items():
                table[name][done : done + rows] = column[:rows]
            done, events = done + rows, events + _BATCH
        return table

    def hits(self, events: int) -> dict[str, Array]:
        """The hits of this many events, by event."""
        batches = [self._some_hits(0, min(_BATCH, events))]
        expected = len(batches[0]["time"]) * events // min(_BATCH, events)
        check_memory(expected, 16 * len(batches[0]), "hits", _REMEDY)
        for at in range(_BATCH, events, _BATCH):
            batches.append(self._some_hits(at, min(_BATCH, events - at)))
        return {name: np.concatenate([b.pop(name) for b in batches]) for name in list(batches[0])}

    def _events(self, count: int) -> tuple[Floats, Floats]:
        """When each event happens, and the charge that it leaves in one cube or bar."""
        start = self.random.uniform(100, 200, count)
        return start, self.random.gamma(16, _SIGNAL_CHARGE / 16, count)

    def _some_pairs(self, first_event: int) -> dict[str, Array]:
        ideal = self.model.pairs(self.random, _BATCH)
        start, deposit = (values[:, None] for values in self._events(_BATCH))
        time = self.random.normal(start + ideal.time + self.delays[ideal.channel], self.smearing)
        charge = deposit * self.random.lognormal(0, _CHARGE_SPREAD, time.shape)
        # Three hits pair in a ring, so that each view is first as often as second.
        sides = ([0, 1, 2], [1, 2, 0]) if time.shape[1] == 3 else ([0], [1])

        def both(name: str, values: Array) -> dict[str, Array]:
            return {f"{name}{n}": values[:, side].ravel() for n, side in enumerate(sides, 1)}

        table = both("ch", ideal.channel) | both("t", time)
        table["s12"] = np.subtract(*both("s", ideal.expected).values())
        if ideal.distance is not None:
            table |= both("d", ideal.distance)
        table |= both("q", charge)
        table["event"] = first_event + np.repeat(np.arange(_BATCH), len(sides[0]))
        if self.accidentals:
            chance = self.random.random(len(table["t1"])) < self.accidentals
            flat = self.random.uniform(-self.window, self.window, np.count_nonzero(chance))
            table["t1"][chance] = (table["t2"] + table["s12"])[chance] + flat
        if self.live.all():
            return table
        alive = self.live[table["ch1"]] & self.live[table["ch2"]]
        return {name: column[alive] for name, column in table.items()}

    def _some_hits(self, first_event: int, events: int) -> dict[str, Array]:
        random, ideal = self.random, self.model.hits(self.random, events)
        start, deposit = self._events(events)
        signal = len(ideal.event)
        noise = round(signal * self.accidentals / (1 - self.accidentals))
        event = np.append(ideal.event, random.integers(events, size=noise))
        sensor = np.append(ideal.sensor, random.integers(len(self.live), size=noise))
        time = np.append(ideal.time, random.uniform(-self.window, self.window, noise))
        time += start[event] + self.delays[sensor]
        charge = deposit[ideal.event] * ideal.charge * random.lognormal(0, _CHARGE_SPREAD, signal)
        table = {"event": first_event + event, "channel": sensor}
        for name, column in self.model.noise(random, sensor[signal:]).items():
            table[name] = np.append(ideal.columns[name], column)
        table["time"] = random.normal(time, self.smearing * np.sqrt(self.model.ends))
        table["charge"] = np.append(charge, random.exponential(_NOISE_CHARGE, noise))
        alive = np.flatnonzero(self.live[sensor])
        rows = alive[np.argsort(event[alive], kind="stable")]
        return {name: column[rows] for name, column in table.items()}
