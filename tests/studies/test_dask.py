import os
import signal
import time
import warnings
from functools import partial

import pytest

import b2l_jax as b2l
from b2l_jax.studies import scheduling
from b2l_jax.studies.scheduling import Task, run_tasks
from b2l_jax.studies.storage import Store
from tests.studies.designs import assert_same, small_study

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


def local_cluster(n_workers, threads=1, processes=True, **options):
    return distributed.LocalCluster(
        n_workers=n_workers,
        threads_per_worker=threads,
        processes=processes,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0", **options},
    )


def test_a_cluster_that_loses_a_worker_gives_the_same_results(tmp_path, monkeypatch):
    options = {
        "model": b2l.Model(interaction="edges", dynamics="static"),
        "coef": {"interaction": [-1.0]},
        "fits": {"exchange": {"method": "exchange", "num_warmup": 10, "num_samples": 10}},
        "num_replicates": 12,
    }
    with local_cluster(2) as cluster, distributed.Client(cluster) as client:
        workers, killed, add = client.run(os.getpid), [], Store.add

        def add_and_kill(store, records):
            add(store, records)
            busy = [address for address, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(busy[0])
                os.kill(workers[busy[0]], signal.SIGKILL)

        monkeypatch.setattr(Store, "add", add_and_kill)
        remote = small_study(client=client, store=tmp_path, **options)
        assert killed and killed[0] not in client.nthreads()
    assert remote.failures.empty
    assert_same(remote, small_study(**options))


def test_work_that_keeps_killing_its_workers_is_recorded():
    results = []
    with local_cluster(1, allowed_failures=0) as cluster, distributed.Client(cluster) as client:
        run_tasks([Task(partial(os._exit, 1), type)], results.append, client, 1)
    assert results == [distributed.KilledWorker]


def survive_or_die(folder, is_deadly):
    """The first time, the deadly task waits until the sound one is running beside it."""
    mark = folder / "running"
    if is_deadly:
        while not mark.exists():
            time.sleep(0.01)
        os._exit(1)
    if not mark.exists():
        mark.touch()
        time.sleep(60)
    return "sound"


def test_sound_work_that_shared_a_dying_worker_is_tried_alone(tmp_path):
    results = []
    tasks = [Task(partial(survive_or_die, tmp_path, flag), lambda error: "lost") for flag in (True, False)]
    with local_cluster(1, threads=2, allowed_failures=0) as cluster, distributed.Client(cluster) as client:
        run_tasks(tasks, results.append, client, 1)
    assert sorted(results) == ["lost", "sound"]


def test_a_cluster_without_workers_says_that_it_waits(monkeypatch):
    monkeypatch.setattr(scheduling, "LOOK_SECONDS", 0.01)
    results, messages = [], []
    with (
        local_cluster(0, processes=False) as cluster,
        distributed.Client(cluster) as client,
        warnings.catch_warnings(action="always", category=b2l.B2LWarning),
    ):
        warnings.showwarning = lambda message, *_: (messages.append(str(message)), cluster.scale(1))
        run_tasks([Task(int, type)], results.append, client, 1)
    assert results == [0] and sum("has no worker" in message for message in messages) == 1
