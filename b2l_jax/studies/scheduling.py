"""Running batches in threads here, in helper processes, or on a Dask cluster."""

import queue
import threading
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from operator import call
from typing import Any, Generic, NamedTuple, TypeVar

from b2l_jax.errors import B2LWarning, ModelError
from b2l_jax.runtime import devices
from b2l_jax.runtime.threads import check_stop, concurrently, num_cores, on_one_core
from b2l_jax.studies.helpers import Helpers, Unavailable, can_share

T = TypeVar("T")

# Dask restarts a dead worker within seconds, so a cluster counts as empty only after several looks in a row.
LOOK_SECONDS, EMPTY_LOOKS = 5.0, 3
# A helper's next task waits beside the one that it runs, as this process is slow to answer while it fits.
TASKS_OF_A_HELPER = 2


class Task(NamedTuple, Generic[T]):
    work: Callable[[], T]
    lost: Callable[[Exception], T]  # the result to record if the work keeps killing its workers


class Way(NamedTuple):
    """Of getting a task's work done."""

    run: Callable[[Callable[[], Any]], Any]
    is_ready: Callable[[], bool] = lambda: True


def check_client(client: Any, device: devices.Device) -> None:
    if client is None:
        return
    try:
        from distributed import Client
    except ImportError:
        raise ModelError('client= needs Dask. In your clone of b2l_jax, run: pip install ".[dask]"') from None
    if not isinstance(client, Client):
        raise ModelError(
            f"client= must be a Dask Client, not {type(client).__name__}. Use distributed.Client(cluster)."
        )
    if not isinstance(device, str | None):
        raise ModelError("A device object belongs to this process. With client=, give a name such as 'gpu'.")


def _on_device(device: devices.Device, work: Callable[[], T]) -> T:
    with devices.using(device):
        return work()


def run_tasks(
    tasks: Sequence[Task[T]],
    finished: Callable[[T], None],
    client: Any,
    num_threads: int,
    device: devices.Device = None,
    helpers: Helpers | None = None,
) -> None:
    """Hand each task's result to `finished` as it arrives, one at a time and in any order."""
    placed = [task._replace(work=partial(_on_device, device, task.work)) for task in tasks]
    if client is not None:
        _on_cluster(placed, finished, client)
    elif helpers and all(can_share(task.work) for task in tasks):
        _with_helpers(tasks, finished, helpers, device)
    else:
        _in_threads(placed, finished, [Way(call)] * num_threads)


def _in_threads(tasks: Sequence[Task[T]], finished: Callable[[T], None], ways: Sequence[Way]) -> None:
    """A thread for each way, which takes tasks in turn. A way that has become unavailable takes no more."""
    waiting, lock, handed_back = deque(tasks), threading.Lock(), list[Task[T]]()

    def work(way: Way) -> None:
        while waiting and not way.is_ready():
            check_stop()
        while True:
            check_stop()
            with lock:
                if not waiting:
                    return
                task = waiting.popleft()
            try:
                result = way.run(task.work)
            except Unavailable:
                return handed_back.append(task)
            with lock:
                finished(result)

    concurrently([partial(work, way) for way in ways])
    if handed_back:
        _in_threads(handed_back, finished, ways[:1])


def _with_helpers(
    tasks: Sequence[Task[T]], finished: Callable[[T], None], helpers: Helpers, device: devices.Device
) -> None:
    def here(work: Callable[[], T]) -> T:
        # With cores to spare, this process's sweeps may have them.
        with on_one_core() if helpers.count + 1 >= num_cores() else nullcontext():
            return _on_device(device, work)

    helped = [Way(helpers.run, helpers.is_ready)] * (TASKS_OF_A_HELPER * helpers.count)
    _in_threads(tasks, finished, [Way(here), *helped])


def _on_cluster(tasks: Sequence[Task[T]], finished: Callable[[T], None], client: Any) -> None:
    # Dask gives a dead worker's tasks to another, but counts the death against every one of them. Only a
    # task that kills a worker while it runs alone is to blame.
    for suspect, _ in _run_together(tasks, finished, client):
        for task, error in _run_together([suspect], finished, client):
            finished(task.lost(error))


def _run_together(
    tasks: Sequence[Task[T]], finished: Callable[[T], None], client: Any
) -> list[tuple[Task[T], Exception]]:
    """Returns the tasks that Dask gave up, as too many workers died under them."""
    from distributed import KilledWorker

    pending = {client.submit(task.work, pure=False): task for task in tasks}
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    given_up: list[tuple[Task[T], Exception]] = []
    try:
        for future in pending:
            future.add_done_callback(done.put)
        while pending:
            future = _next_done(done, client)
            try:
                result = future.result()
            except KilledWorker as error:
                given_up.append((pending[future], error))
            else:
                finished(result)
            del pending[future]
            future.release()
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))
    return given_up


def _next_done(done: queue.SimpleQueue[Any], client: Any) -> Any:
    """Wait for a task, and say so if there is no worker to run it."""
    num_empty_looks = 0
    while True:
        with suppress(queue.Empty):
            return done.get(timeout=LOOK_SECONDS)
        num_empty_looks = 0 if client.nthreads() else num_empty_looks + 1
        if num_empty_looks == EMPTY_LOOKS:
            warnings.warn(
                "The Dask cluster has no worker, so the study waits for one. Start a worker; or interrupt "
                "the study, and resume it later from its store=.",
                B2LWarning,
                stacklevel=2,
            )
