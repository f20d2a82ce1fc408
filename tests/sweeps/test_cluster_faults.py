"""A cluster that fails, on loopback: the work finishes, or stops with the cause and keeps what is done."""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import pandas as pd
import pytest

import jaxenc as je
from jaxenc.progress import listening
from jaxenc.sweeps import run
from jaxenc.sweeps.cluster import dask_pool, sharing_accelerators
from jaxenc.sweeps.dispatch import dispatch

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::jaxenc.JaxencWarning")
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def cluster_of(workers, processes=False):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp",
        memory_limit="1TB",
        **LOOPBACK,
    )


def pause(worker):
    """Dask's own monitor then finds the worker over its threshold."""
    worker.memory_manager.memory_pause_fraction = 1e-9


def squares(address, after_first, patience=30):
    def square(number):
        time.sleep(0.2)
        return number**2

    done = {}
    with dask_pool(address, None, dict, patience) as pool:
        for number, result in dispatch(pool, square, [range(5), range(5, 12)]):
            if not done:
                after_first()
            done[number] = result
    return done


@pytest.fixture(autouse=True)
def keep_compiled_programs(monkeypatch):
    """Workers in this process would otherwise drop the programs of every other test."""
    monkeypatch.setattr("jaxenc.sweeps.cluster.release_memory", int)


def test_a_paused_workers_chunks_go_to_another():
    with cluster_of(2) as cluster, pytest.warns(je.JaxencWarning, match="paused"):
        assert squares(cluster.scheduler_address, lambda: pause(cluster.workers[0])) == {
            n: n**2 for n in range(12)
        }


def test_a_killed_workers_chunks_go_to_another():
    with cluster_of(2, processes=True) as cluster:
        done = squares(cluster.scheduler_address, lambda: os.kill(cluster.workers[0].pid, signal.SIGKILL))
    assert done == {n: n**2 for n in range(12)}


def test_a_cluster_with_no_workers_is_waited_for_aloud_and_not_for_ever(small, tmp_path):
    with (
        cluster_of(0) as cluster,
        pytest.warns(je.JaxencWarning, match="has no workers"),
        pytest.raises(je.DataError, match=r"no workers for \d+ s.*--patience"),
    ):
        je.sweep(small, tmp_path, scheduler=cluster.scheduler_address, patience=3)


def test_a_worker_that_comes_late_is_used():
    with cluster_of(0) as cluster, dask_pool(cluster.scheduler_address, None, dict) as pool:
        cluster.loop.add_callback(cluster.loop.call_later, 1, cluster.scale, 1)
        assert dict(dispatch(pool, abs, [[-1, -2]])) == {-1: 1, -2: 2}


def interrupted(small, finished, folder, address, fault, message):
    """Break the cluster once a chunk is saved. The sweep must stop, and then resume to the same table."""

    def after_a_chunk(_, done, total):
        if done == 1:
            fault()

    with listening(after_a_chunk), pytest.raises(je.DataError, match=message):
        # The patience must outlast any pause of this process, which also runs the worker.
        je.sweep(small, folder, scheduler=address, chunk=2, patience=10)
    saved = {path: path.read_bytes() for path in folder.glob("chunks/*")}
    assert 0 < len(saved) < 20
    pd.testing.assert_frame_equal(je.sweep(small, folder), finished[1], atol=1e-9)
    assert all(path.read_bytes() == content for path, content in saved.items())


@pytest.fixture
def slow_chunks(monkeypatch):
    def chunk_after_a_while(chunk, stop=None):
        from jaxenc.sweeps.batches import run_chunks

        time.sleep(0.2)
        return run_chunks(chunk)

    monkeypatch.setattr(run, "run_chunks", chunk_after_a_while)


@pytest.mark.long
def test_a_sweep_stops_when_every_worker_stays_paused(small, finished, slow_chunks, tmp_path):
    with cluster_of(1) as cluster:
        address, message = cluster.scheduler_address, "paused at its memory threshold"
        interrupted(small, finished, tmp_path, address, lambda: pause(cluster.workers[0]), message)


SCHEDULER = """
import time, distributed
cluster = distributed.LocalCluster(n_workers=0, protocol="tcp", **%r)
print(cluster.scheduler_address, flush=True)
time.sleep(300)
"""


@pytest.mark.long
@pytest.mark.parametrize("blow", ["SIGKILL", "SIGSTOP"])
def test_a_sweep_stops_when_the_scheduler_is_lost(blow, small, finished, slow_chunks, tmp_path):
    async def start(address):
        return await distributed.Worker(
            address, host="127.0.0.1", nthreads=1, memory_limit=0, dashboard_address="127.0.0.1:0"
        )

    with ExitStack() as stack:
        home = stack.enter_context(cluster_of(0))  # It lends the worker an event loop.
        scheduler = stack.enter_context(
            subprocess.Popen([sys.executable, "-c", SCHEDULER % LOOPBACK], stdout=subprocess.PIPE, text=True)
        )
        stack.callback(scheduler.kill)
        worker = home.sync(start, address := scheduler.stdout.readline().strip())
        interrupted(
            small,
            finished,
            tmp_path,
            address,
            lambda: scheduler.send_signal(getattr(signal, blow)),
            "stopped answering",
        )
        scheduler.kill()
        with suppress(OSError):
            home.sync(worker.close, timeout=2)


def test_local_workers_take_a_gpus_memory_as_they_need_it(monkeypatch):
    monkeypatch.delenv(name := "XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with sharing_accelerators(), dask_pool(None, 1, dict) as pool:
        assert dict(dispatch(pool, os.getenv, [[name]])) == {name: "false"}
    assert name not in os.environ
