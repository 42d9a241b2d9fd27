"""Running tasks on chosen workers of a Dask cluster, and noticing when one never will."""

from __future__ import annotations

import asyncio
import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

from gpucal._backends.cluster import shard
from gpucal._base.errors import BackendError

_FIRST_WORKER_SECONDS = 300
# A worker that is paused and idle for this long will not free any more memory.
_PAUSE_SECONDS = 10
_POLL_SECONDS = 0.5
_LOST = object()


class Workers:
    """The workers of one run. A task is tied to its worker, so that Dask cannot steal it."""

    def __init__(self, client: Any) -> None:
        self._client, self.run = client, uuid.uuid4().hex
        self._keepers: dict[str, Any] = {}
        self._stalled_since: dict[str, float] = {}

    def addresses(self) -> list[str]:
        """The workers that can take a task, after waiting for a first one."""
        deadline, demand = time.monotonic() + _FIRST_WORKER_SECONDS, None
        while True:
            states = self._states()
            if running := [name for name, state in states.items() if state["status"] == "running"]:
                return sorted(running)
            self._refuse_stalled(states)
            if time.monotonic() > deadline:
                raise BackendError(
                    f"no worker joined the Dask cluster in {_FIRST_WORKER_SECONDS} s"
                )
            # An adaptive cluster starts a worker only for a task that waits.
            demand = demand or self._client.submit(int, pure=False)
            time.sleep(_POLL_SECONDS)

    def perform(self, tasks: Mapping[int, tuple[str, Callable[[], Any]]]) -> dict[int, Any]:
        """The result of each task on the worker named with it, unless that worker is lost."""
        for address in {address for address, _ in tasks.values()} - self._keepers.keys():
            self._keepers[address] = self._submit(address, partial(shard.keep, self.run))
        futures = {number: self._submit(*task) for number, task in tasks.items()}
        # Client.gather would wait for ever for a result that was lost with its worker.
        loop = self._client.loop.asyncio_loop
        answers = {
            number: asyncio.run_coroutine_threadsafe(_result(future), loop)
            for number, future in futures.items()
        }
        try:
            while wait(answers.values(), _POLL_SECONDS).not_done:
                self._watch({answers[n]: tasks[n][0] for n in answers if not answers[n].done()})
                answers = {n: answer for n, answer in answers.items() if not answer.cancelled()}
            found = {number: answer.result() for number, answer in answers.items()}
        finally:
            for answer in answers.values():
                answer.cancel()
        return {number: value for number, value in found.items() if value is not _LOST}

    def close(self) -> None:
        with suppress(Exception):  # a cluster that is gone holds nothing
            self._client.cancel(list(self._keepers.values()))
            self._client.run(shard.release, self.run, on_error="ignore")
        self._keepers = {}

    def _submit(self, address: str, task: Callable[[], Any]) -> Any:
        try:
            return self._client.submit(task, key=f"gpucal-{uuid.uuid4().hex}", workers=[address])
        except Exception as error:  # a closed client raises a bare Exception
            if self._client.status == "running":
                raise
            raise _lost_scheduler(error) from error

    def _states(self) -> dict[str, dict[str, Any]]:
        try:
            return dict(self._client.scheduler_info(n_workers=-1)["workers"])
        except (KeyError, OSError, RuntimeError, TypeError) as error:
            raise _lost_scheduler(error) from error

    def _watch(self, waiting: Mapping[Future[Any], str]) -> None:
        """Give up on the answers of workers that have gone."""
        states = self._states()
        for answer, address in waiting.items():
            if address not in states:
                answer.cancel()
                self._keepers.pop(address, None)
        self._refuse_stalled({name: states[name] for name in states.keys() & waiting.values()})

    def _refuse_stalled(self, states: Mapping[str, Mapping[str, Any]]) -> None:
        now = time.monotonic()
        self._stalled_since = {
            name: self._stalled_since.get(name, now)
            for name, state in states.items()
            if state["status"] == "paused" and not state["metrics"]["task_counts"].get("executing")
        }
        for name, since in self._stalled_since.items():
            if now - since >= _PAUSE_SECONDS:
                used, limit = states[name]["metrics"]["memory"], states[name]["memory_limit"]
                raise BackendError(
                    f"Dask has paused the worker {name}, which uses {used / 1e6:,.0f} MB of its "
                    f"memory limit of {limit / 1e6:,.0f} MB: give each worker more memory, or "
                    "use more workers"
                )


async def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return await future
    except KilledWorker:
        return _LOST
    except (CancelledError, OSError) as error:
        raise _lost_scheduler(error) from error


def _lost_scheduler(error: BaseException) -> BackendError:
    return BackendError(f"lost the Dask scheduler: {error}")
