"""The same table must come from any devices or workers, and after any interruption."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Future

import pandas as pd
import pytest

import jaxenc as je
from jaxenc.progress import listening
from jaxenc.sweeps.cluster import dask_pool
from jaxenc.sweeps.dispatch import Pool, dispatch
from jaxenc.sweeps.store import versions


def start(config, folder, **options):
    call = f"import jaxenc; jaxenc.sweep({config!r}, {str(folder)!r}, **{options!r})"
    return subprocess.Popen([sys.executable, "-c", call])


def assert_same(folder, table):
    """Every bit of a replicate agrees. The float64 sums of the best rule vary with the number of threads."""
    found = pd.read_parquet(folder / "results.parquet")
    pd.testing.assert_frame_equal(found, table, rtol=0, atol=1e-9)
    best_rule = table.filter(regex="best_gain|regret|_price").columns
    pd.testing.assert_frame_equal(
        found.drop(columns=best_rule), table.drop(columns=best_rule), check_exact=True
    )


def test_each_slot_keeps_to_one_program_until_all_are_started():
    given = {0: [], 1: []}

    def submit(slot, function, task):
        given[slot].append(task)
        future = Future()
        future.set_result(function(task))
        return future

    queues = [["a1", "a2"], [], ["b1", "b2", "b3", "b4", "b5", "b6"], ["c1"]]
    results = dict(dispatch(Pool(lambda: [0, 1], submit), str.upper, queues))
    assert results == {task: task.upper() for queue in queues for task in queue}
    assert given == {0: ["a1", "a2", "c1", "b4", "b6"], 1: ["b1", "b2", "b3", "b5"]}


ON_FOUR_DEVICES = """
import collections, json, sys
import jax, jaxenc

batches, call = collections.Counter(), jax.stages.Compiled.__call__

def counted(*arguments):
    outcome = call(*arguments)
    if hasattr(outcome, "status"):
        batches.update(device.id for device in outcome.status.devices())
    return outcome

jax.stages.Compiled.__call__ = counted
jaxenc.sweep(json.loads(sys.argv[1]), sys.argv[2])
print(json.dumps(batches))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "batches"),
    [
        ({"seeds": 56}, [4, 4, 4, 2]),
        ({"seeds": 32, "methods": "calibrated", "simulators": "linear"}, [1, 1, 1, 1]),
        ({"seeds": 32, "methods": "naive", "simulators": "interaction", "policies": "mlp"}, [1, 1, 1, 1]),
    ],
)
def test_four_devices_share_the_work_and_give_the_same_table(changes, batches, small, tmp_path):
    # Also in double precision, which a user may have switched on for the whole process.
    four = subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES, json.dumps(small | changes), tmp_path / "four"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1"},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert list(json.loads(four.stdout).values()) == batches
    assert_same(tmp_path / "four", je.sweep(small | changes, tmp_path / "one"))


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_table(finished, small, tmp_path):
    process = start(small, tmp_path, chunk=1, threads=1)
    while len(list(tmp_path.glob("chunks/*.parquet"))) < 3:
        assert process.poll() is None
        time.sleep(0.005)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert not (tmp_path / "results.parquet").exists()
    je.sweep(small, tmp_path)
    assert_same(tmp_path, finished[1])


@pytest.mark.slow
def test_two_local_workers_give_the_same_table_and_listen_on_loopback(finished, small, tmp_path):
    pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    addresses = set()

    def note_addresses(_, done, total):
        if done == 1:
            for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
                addresses.update(one.laddr for one in process.net_connections() if one.status == "LISTEN")

    with listening(note_addresses):
        je.sweep(small, tmp_path, workers=2, chunk=4)
    assert_same(tmp_path, finished[1])
    assert {address.ip for address in addresses} == {"127.0.0.1"}


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.mark.slow
def test_a_lost_worker_changes_nothing(finished, small, cluster, tmp_path):
    killed = []

    def kill_a_busy_worker(*_):
        busy = [worker for worker in cluster.scheduler.workers.values() if worker.processing]
        if busy and not killed:
            killed.append(
                next(nanny.pid for nanny in cluster.workers.values() if nanny.address == busy[0].nanny)
            )
            os.kill(killed[0], signal.SIGKILL)

    with listening(kill_a_busy_worker):
        je.sweep(small, tmp_path, scheduler=cluster.scheduler_address, chunk=2)
    assert killed
    assert_same(tmp_path, finished[1])


@pytest.mark.slow
def test_workers_with_other_versions_are_refused(cluster):
    here = os.getpid()

    def differing():
        return versions() | ({} if os.getpid() == here else {"jax": "0.4.0"})

    with (
        pytest.raises(je.DataError, match="same versions"),
        dask_pool(cluster.scheduler_address, None, differing),
    ):
        pass


PLUGIN = """
import dataclasses
from flax import nnx
from jaxenc.datasets.catalogue import SIMULATORS as BUILT_IN

SIMULATORS = [dataclasses.replace(BUILT_IN["linear"], name="mine")]
POLICIES = {"affine": lambda columns, rngs: nnx.Linear(columns, 1, rngs=rngs)}
"""


@pytest.mark.slow
def test_a_plugin_reaches_the_workers(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "mine.py").write_text(PLUGIN)
    (tmp_path / "sweep.toml").write_text(
        'simulators = "mine"\npolicies = "affine"\nmethods = "naive"\nrows = 2000\nseeds = 8\n'
    )
    command = [os.path.join(os.path.dirname(sys.executable), "jaxenc"), "sweep", "sweep.toml", "--out", "out"]
    options = ["--plugin", "mine.py", "--workers", "1", "--json"]
    done = subprocess.run([*command, *options], cwd=tmp_path, stdout=subprocess.PIPE, check=True)
    (cell,) = json.loads(done.stdout)["cells"]
    assert 0 < cell["regret"] < 0.1 * cell["best_gain"]


WIDE = """
import jaxenc as je
from jaxenc.datasets.mechanism import Response, shifted_normals, two_groups

people = shifted_normals(0.5, (0.0,) * 60)
wide = two_groups("wide", 60, people, lambda x, group: Response(0.5, 0.1, 0.6, 0.0, 1 + x[0]))
config = {"simulators": "wide", "rows": 1000, "methods": "naive", "seeds": 64, "population": 25_000}
assert (je.sweep(config, "out", simulators=[wide], chunk=8).status == "ok").all()
"""


@pytest.mark.slow
def test_a_sweep_of_many_covariates_on_every_core_does_not_hang(tmp_path):
    subprocess.run([sys.executable, "-c", WIDE], cwd=tmp_path, timeout=600, check=True)
