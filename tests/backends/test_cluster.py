"""The Dask back end on a real multi-process cluster on loopback."""

import json
import os
import signal
import socket
import ssl
import time
from contextlib import suppress

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import gpucal
from gpucal._backends.cluster import shard
from gpucal._backends.cluster.connect import dask_client
from tests.events import showers
from tests.faults import delayed
from tests.samples import chain, random_graph
from tests.solver import boards
from tests.solver.test_terms import with_walk


@pytest.fixture(scope="module")
def client():
    with dask_client(2, None) as client:
        yield client


def write(path, table, rows=slice(None), **keywords):
    pq.write_table(
        pa.table({name: column[rows] for name, column in table.items()}), path, **keywords
    )
    return path


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize("robust", [False, True])
def test_whole_events_give_the_single_process_result(client, tmp_path, files, robust):
    table = showers().with_noise_hits(0.03 * robust)[0].table
    shares = [table["event"] * files // 600 == number for number in range(files)]
    paths = [write(tmp_path / f"{n}.parquet", table, rows) for n, rows in enumerate(shares)]
    fit = {"events": True, "event_slopes": "x,y", "robust": robust}
    alone, spread = gpucal.calibrate(paths, **fit), gpucal.calibrate(paths, scheduler=client, **fit)
    assert spread.summary["device"].startswith("2 ×")
    assert_allclose(spread.offsets, alone.offsets, atol=2e-3 if robust else 2e-4)
    for key in "events", "hits", "findings", "events_too_small":
        assert spread.summary[key] == alone.summary[key]


@pytest.mark.parametrize(
    "fit",
    [
        {"alpha": 0.5, "reference": {1: 0.0, 2: 0.5}},
        {"balance": True},
        {"robust": True, "errors": True},
        {"robust": True, "walk": "channel"},
    ],
    ids=lambda fit: "+".join(fit),
)
def test_row_groups_give_the_single_process_result(client, tmp_path, fit):
    sample = with_walk(random_graph(60, 12_000)).with_accidentals(0.1)
    table = sample.table | {"event": np.arange(12_000) // 3}
    path = write(tmp_path / "pairs.parquet", table, row_group_size=3000)
    alone = gpucal.calibrate(path, backend="numpy", **fit)
    spread = gpucal.calibrate(path, backend="numpy", scheduler=client, **fit)
    assert spread.converged
    assert spread.summary["device"].startswith("2 × numpy")
    assert_allclose(spread.offsets, alone.offsets, atol=1e-4)
    assert spread.status.tolist() == alone.status.tolist()
    if "errors" in fit:
        assert_allclose(spread.errors, alone.errors, rtol=1e-3)
    if "walk" in fit:
        assert_allclose(spread.walk.values, alone.walk.values, atol=1e-4)


def test_shards_with_different_channels(client, tmp_path):
    sample = chain(300, 4)
    table = sample.table | {name: sample.table[name] * 2**40 for name in ("ch1", "ch2")}
    files = [write(tmp_path / f"{n}.parquet", table, slice(600 * n, 600 * n + 600)) for n in (0, 1)]
    result = gpucal.calibrate(files, scheduler=client)
    assert result.summary["groups"] == 1
    assert_allclose(result.offsets, sample.exact(), atol=1e-4)


def test_pairs_in_memory_and_their_release(client):
    sample = random_graph()
    table = {name: np.r_[column, 0] for name, column in sample.table.items()}
    result = gpucal.calibrate(gpucal.Pairs(**table), scheduler=client)
    assert result.summary["dropped"] == {"self-pair": 1}
    assert_allclose(result.offsets, sample.exact(), atol=1e-4)
    assert not any(client.run(shards_held).values())


def test_a_workers_reading_error_keeps_its_message(client, tmp_path):
    (tmp_path / "bad.csv").write_text("ch1,ch2,t1,t2,s12\n1,2,3,4,0\n1,2,oops,4,0\n")
    with pytest.raises(gpucal.GpucalError, match=r"bad\.csv.*oops"):
        gpucal.calibrate(tmp_path / "bad.csv", scheduler=client)


def shards_held():
    return sum(map(len, shard._RESIDENT.values()))


def test_a_busy_worker_keeps_its_shard(client):
    sample, held, busy = random_graph(), [], min(client.nthreads())

    def occupy(stage, done, total):
        if stage == "solving" and done == 1:
            held.append(client.submit(time.sleep, 3, workers=[busy]))
            time.sleep(0.3)
        if stage == "solving" and done == 3:
            held.append(client.run(shards_held))

    result = gpucal.calibrate(sample.pairs, scheduler=client, progress=occupy)
    assert list(held[1].values()) == [1, 1]
    assert_allclose(result.offsets, sample.exact(), atol=1e-4)


def test_the_pairs_of_a_client_that_leaves_are_freed(client):
    other = Client(client.scheduler.address, security=client.security, set_as_default=False)

    def leave(stage, done, total):
        if stage == "solving":
            assert sum(client.run(shards_held).values()) == 2
            other.close()

    with pytest.raises(gpucal.GpucalError, match="lost the Dask scheduler"):
        gpucal.calibrate(random_graph().pairs, scheduler=other, progress=leave)
    deadline = time.monotonic() + 30
    while any(client.run(shards_held).values()):
        assert time.monotonic() < deadline
        time.sleep(0.1)


def answer(port, context=None):
    """What a port of this test's own cluster says to someone without its certificate."""
    with (
        socket.create_connection(("127.0.0.1", port), 30) as plain,
        suppress(ConnectionError, ssl.SSLError),
        context.wrap_socket(plain) if context else plain as connection,
    ):
        connection.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        return connection.recv(100)
    return b""


def test_every_port_wants_the_certificate(client):
    processes = [os.getpid(), *client.run(os.getpid).values()]
    listening = {
        tuple(connection.laddr)
        for process in map(psutil.Process, processes)
        for connection in process.net_connections()
        if connection.status == "LISTEN"
    }
    nannies = list(client.cluster.workers.values())
    known = [client.scheduler.address, *client.nthreads(), *(each.address for each in nannies)]
    assert {f"tls://{host}:{port}" for host, port in listening} == set(known)
    stranger = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    stranger.check_hostname, stranger.verify_mode = False, ssl.CERT_NONE
    for host, port in listening:
        assert host == "127.0.0.1"
        assert answer(port) == answer(port, stranger) == b""
    for folder in client.run(lambda dask_worker: dask_worker.local_directory).values():
        assert os.stat(f"{folder}/../..").st_mode & 0o077 == 0  # noqa: PTH116


def test_a_worker_killed_mid_solve(client, tmp_path):
    table = with_walk(random_graph(20, 8000)).with_accidentals(0.1).table
    path, fit = write(tmp_path / "pairs.parquet", table, row_group_size=4000), {"walk": "shared"}
    victim = min(client.run(os.getpid).values())

    def kill(stage, done, total):
        if stage == "solving" and done == 15:
            os.kill(victim, signal.SIGKILL)

    result = gpucal.calibrate(path, scheduler=client, robust=True, progress=kill, **fit)
    assert not psutil.pid_exists(victim)
    alone = gpucal.calibrate(path, robust=True, backend="numpy", **fit)
    assert_allclose(result.offsets, alone.offsets, atol=1e-4)


@pytest.mark.parametrize("flag", ["--workers", "--scheduler"])
def test_command_line(client, cli, tmp_path, flag):
    sample = random_graph()
    write(tmp_path / "pairs.parquet", sample.table, row_group_size=1000)
    security, settings = client.security, {}
    if flag == "--scheduler":
        for name, text in [
            ("CA_FILE", security.tls_ca_file),
            ("CLIENT__CERT", security.tls_client_cert),
            ("CLIENT__KEY", security.tls_client_key),
        ]:
            (tmp_path / name).write_text(text)
            settings[f"DASK_DISTRIBUTED__COMM__TLS__{name}"] = str(tmp_path / name)
    value = 2 if flag == "--workers" else client.scheduler.address
    done = cli("calibrate", "pairs.parquet", "-o", "out.csv", flag, value, "--json", env=settings)
    assert (json.loads(done.stdout)["backend"], done.stderr) == ("dask", "")
    assert_allclose(gpucal.load(tmp_path / "out.csv").offsets, sample.exact(), atol=1e-4)


def test_joining_without_credentials_says_where_they_go(client):
    with pytest.raises(gpucal.GpucalError, match=r"cannot join.*TLS__CLIENT__KEY"):
        gpucal.calibrate(random_graph().pairs, scheduler=client.scheduler.address)


def test_levels_and_changes_give_the_single_process_result(client, tmp_path):
    truth = boards.true_offsets() + 2.0 * (boards.BOARD == 3) * (np.arange(4)[:, None] >= 2)
    path = write(tmp_path / "runs.parquet", boards.pairs(truth, 2000), row_group_size=1000)
    here, there = (
        gpucal.calibrate(path, by="run", scheduler=scheduler, **boards.LEVELS)
        for scheduler in (None, client)
    )
    assert [change["at"] for change in there.summary["changes"]] == [2]
    assert_allclose(there.at(3).offsets, here.at(3).offsets, atol=1e-3)


def test_validate_on_a_cluster_gives_the_single_process_result(client, tmp_path):
    first = random_graph(40, 12_000)
    old = gpucal.calibrate(first.table, exclude=[3])
    table = delayed(random_graph(40, 12_000, seed=1, truth=first.truth).table, [7], 1.0)
    path = write(tmp_path / "pairs.parquet", table, row_group_size=3000)
    alone, spread = (gpucal.validate(path, old, scheduler=one).summary for one in (None, client))
    assert spread["backend"] == "dask"
    assert [(one["code"], one["channels"]) for one in spread["findings"]] == [
        ("no_constant", [3]),
        ("moved", [7]),
    ]
    assert (spread["pairs"], spread["dropped"]) == (alone["pairs"], alone["dropped"])
    assert spread["resolution_after"] == pytest.approx(alone["resolution_after"])
