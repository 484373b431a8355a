"""Running batches in threads here, or on a Dask cluster."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from b2l_jax.errors import ModelError
from b2l_jax.runtime import devices
from b2l_jax.runtime.threads import check_stop, concurrently

T = TypeVar("T")


class Task(NamedTuple, Generic[T]):
    work: Callable[[], T]
    lost: Callable[[Exception], T]  # the result to record if the work keeps killing its workers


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
) -> None:
    """Hand each task's result to `finished` as it arrives, one at a time and in any order."""
    tasks = [task._replace(work=partial(_on_device, device, task.work)) for task in tasks]
    if client is None:
        _in_threads(tasks, finished, num_threads)
    else:
        _on_cluster(tasks, finished, client)


def _in_threads(tasks: Sequence[Task[T]], finished: Callable[[T], None], num_threads: int) -> None:
    waiting, lock = iter(tasks), threading.Lock()

    def work() -> None:
        while True:
            check_stop()
            with lock:
                task = next(waiting, None)
            if task is None:
                return
            result = task.work()
            with lock:
                finished(result)

    concurrently([work] * num_threads)


def _on_cluster(tasks: Sequence[Task[T]], finished: Callable[[T], None], client: Any) -> None:
    from distributed import KilledWorker, as_completed

    # Dask itself gives a dead worker's tasks to another.
    pending = {client.submit(task.work, pure=False): task for task in tasks}
    try:
        for future in as_completed(list(pending), loop=client.loop):
            try:
                result = future.result()
            except KilledWorker as error:
                result = pending[future].lost(error)
            finished(result)
            del pending[future]
            future.release()
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))
