"""Spreading work over the cores, and stopping it."""

import contextvars
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# A long wait does not see Ctrl-C on every system.
SECONDS_BETWEEN_LOOKS = 0.2
# A thread starts up to so many calls beyond the one that runs. More would only delay a Ctrl-C.
CALLS_AHEAD = 2

_stops: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("stops", default=())
_has_one_core = contextvars.ContextVar("has_one_core", default=False)


class cached_property(functools.cached_property[T]):
    """Without the lock that Python 3.11 shares between all instances, which makes threads take turns."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def on_one_core() -> Iterator[None]:
    """Keep all work on this thread, where others fill the other cores. Handing it over costs time."""
    token = _has_one_core.set(True)
    try:
        yield
    finally:
        _has_one_core.reset(token)


@cache
def _pool(process: int, cores: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores, "b2l-sweep")


def on_cores(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Map a compiled function over items, with one thread for each core.

    If the function only starts its program, a thread prepares the next calls while that one runs.
    """
    waiting = deque(enumerate(items))
    results: list[Any] = [None] * len(waiting)

    def work() -> None:
        running: deque[T] = deque()
        while True:
            check_stop()
            try:
                place, item = waiting.popleft()
            except IndexError:
                break
            results[place] = function(item)
            running.append(results[place])
            if len(running) > min(CALLS_AHEAD, len(waiting) // cores):
                jax.block_until_ready(running.popleft())
        jax.block_until_ready(list(running))

    cores = 1 if _has_one_core.get() else max(min(num_cores(), len(waiting)), 1)
    if cores == 1:
        work()
        return results
    pool = _pool(os.getpid(), num_cores())
    futures = [pool.submit(contextvars.copy_context().run, work) for _ in range(cores)]
    try:
        for future in as_completed(futures):
            future.result()
        return results
    finally:
        waiting.clear()


def check_stop() -> None:
    """End this thread's work if Ctrl-C, or a failure beside it, has asked for that."""
    if any(stop.is_set() for stop in _stops.get()):
        raise CancelledError


def in_background(task: Callable[[], T]) -> Future[T]:
    pool = ThreadPoolExecutor(1, "b2l-background")
    future = pool.submit(contextvars.copy_context().run, task)
    pool.shutdown(wait=False)
    return future


def waited(future: Future[T], check: Callable[[], None] = check_stop) -> T:
    """The result, unless `check` raises first."""
    while wait([future], SECONDS_BETWEEN_LOOKS).not_done:
        check()
    return future.result()


def concurrently(tasks: Sequence[Callable[[], T]], most_threads: int | None = None) -> list[T]:
    """Run tasks in threads, so that one's sweeps fill the cores while another thinks or compiles."""
    if _has_one_core.get():
        return [contextvars.copy_context().run(task) for task in tasks]
    stop = threading.Event()

    def start(task: Callable[[], T]) -> T:
        _stops.set((*_stops.get(), stop))
        return task()

    with ThreadPoolExecutor(most_threads or max(len(tasks), 1), "b2l-task") as pool:
        try:
            futures = [pool.submit(contextvars.copy_context().run, start, task) for task in tasks]
            while (state := wait(futures, SECONDS_BETWEEN_LOOKS, FIRST_EXCEPTION)).not_done:
                for future in state.done:
                    future.result()
            return [future.result() for future in futures]
        finally:
            stop.set()


def side_by_side(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """`concurrently` for the short tasks of one step. Further threads would each keep memory of their own."""
    return concurrently(tasks, num_cores()) if len(tasks) > 1 else [task() for task in tasks]


class _SingleThreadedBlas:
    """The cores are busy with sweeps, and BLAS's sums would depend on its thread count. Fits may overlap."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _controller().limit(limits=1, user_api="blas")
                _let_go()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()
                _let_go()


def _let_go() -> None:
    """From threadpoolctl 3.8 on, a thread that set a limit bars all others until it leaves a `with` block."""
    with _controller().limit():
        pass


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController  # Importing it sets an environment variable.

    return ThreadpoolController()


single_threaded_blas = _SingleThreadedBlas()
