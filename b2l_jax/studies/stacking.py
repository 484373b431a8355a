"""Gathering the sweeps that several fits ask for, to run them in one call under `vmap`."""

import threading
from collections import defaultdict
from collections.abc import Hashable, Sequence
from concurrent.futures import Future, wait

import jax

from b2l_jax.sampling import devices

# Fits take different paths, so a stack may never fill. After this many seconds it runs as it is.
PATIENCE = 0.1


def default_size() -> int:
    # One job's chains fill a CPU's vector lanes already: a stack gains nothing, and its padding costs.
    return 1 if jax.default_backend() == "cpu" else 16


def _kind(job: devices.Job) -> Hashable:
    """What jobs must share to be worth stacking. `run_stacked` parts any that still differ."""
    timing = int(job.schedule.num_sweeps), int(job.schedule.thin)
    return job.kernel, timing, job.network.real.shape, job.network.free.shape


class Stacker:
    """A `devices.runner` for several threads. Every stack is padded to one size, and so compiles once."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._waiting: dict[Hashable, list[tuple[devices.Job, Future[devices.Result]]]] = defaultdict(list)

    def __call__(self, jobs: Sequence[devices.Job]) -> list[devices.Result]:
        kinds = [_kind(job) for job in jobs]
        futures: list[Future[devices.Result]] = [Future() for _ in jobs]
        with self._lock:
            for kind, job, future in zip(kinds, jobs, futures, strict=True):
                self._waiting[kind].append((job, future))
        for kind in kinds:
            self._run(kind)
        wait(futures, PATIENCE)
        for kind, future in zip(kinds, futures, strict=True):
            self._run(kind, overdue=future)
        return [future.result() for future in futures]

    def _run(self, kind: Hashable, overdue: Future[devices.Result] | None = None) -> None:
        """Run the oldest stack of a kind, if it is full or if `overdue` still waits."""
        with self._lock:
            queue = self._waiting[kind]
            if len(queue) < self._size and not any(future is overdue for _, future in queue):
                return
            stack, self._waiting[kind] = queue[: self._size], queue[self._size :]
        try:
            results = devices.run_stacked([job for job, _ in stack], self._size)
        except Exception as error:
            for _, future in stack:
                future.set_exception(error)
        else:
            for (_, future), result in zip(stack, results, strict=True):
                future.set_result(result)
