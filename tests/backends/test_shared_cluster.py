"""What a site's cluster does to a run. The workers are real, in this process, on loopback."""

from contextlib import contextmanager

import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import gpucal
from gpucal._backends import select
from gpucal._backends.cluster import shard, workers
from tests.backends.cuda.standin import DEVICE_NAME
from tests.samples import random_graph


@contextmanager
def running(count):
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    sizes = {"n_workers": count, "threads_per_worker": 1, "memory_limit": "1TB"}
    with (
        LocalCluster(processes=False, **loopback, **sizes) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_worker_paused_for_its_memory_ends_the_run(monkeypatch):
    monkeypatch.setattr(workers, "_PAUSE_SECONDS", 0.5)
    with running(2) as client:

        def shrink(stage, done, total):
            if stage == "solving":
                client.cluster.workers[0].memory_manager.memory_limit = 1_000_000

        with pytest.raises(gpucal.GpucalError, match=r"paused the worker.*limit of.*more memory"):
            gpucal.calibrate(
                random_graph().pairs, scheduler=client, progress=shrink, alpha=0.01, iterations=999
            )
        assert not shard._RESIDENT


def test_an_adaptive_cluster_starts_a_worker_and_keeps_it():
    sample, spare = random_graph(), []
    with running(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=10)

        def ask(stage, done, total):
            if stage == "solving":
                spare.extend(client.sync(client.scheduler.workers_to_close))

        result = gpucal.calibrate(sample.pairs, scheduler=client, progress=ask)
    assert spare == []
    assert_allclose(result.offsets, sample.exact(), atol=1e-4)


def test_a_fit_that_outgrows_the_gpu_moves_to_the_cpu(emulate, monkeypatch):
    cupy, sample = emulate(), random_graph()
    # Only the cost of the fit makes so few pairs worth a GPU.
    monkeypatch.setattr(select, "_WORTH_A_GPU", 3000)
    expected = gpucal.calibrate(sample.pairs, backend="cpu", errors=True)

    def fill(stage, done, total):
        if stage == "solving":
            cupy._memory = 0

    with running(2) as client:
        fit = {"scheduler": client, "errors": True}
        assert DEVICE_NAME in gpucal.calibrate(sample.pairs, **fit).summary["device"]
        result = gpucal.calibrate(sample.pairs, progress=fill, **fit)
        emulate(memory=10_000)
        with pytest.raises(gpucal.GpucalError, match="too little GPU memory"):
            gpucal.calibrate(sample.pairs, backend="cupy", **fit)
    assert result.summary["device"].startswith("2 × cpu")
    assert "too little GPU memory" in result.warnings[0]
    assert_allclose(result.offsets, expected.offsets, atol=1e-4)
