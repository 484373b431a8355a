"""Further processes for a long study on a CPU.

Most of a small fit is Python, which threads cannot run side by side. A helper only saves time: whatever it
cannot do is done in this process, with the same result.
"""

import io
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager
from importlib import import_module
from types import FunctionType
from typing import Any, TypeVar

import jax

from b2l_jax.runtime.compiler import TRACE_SETTINGS
from b2l_jax.runtime.threads import (
    SECONDS_BETWEEN_LOOKS,
    check_stop,
    num_cores,
    on_one_core,
    single_threaded_blas,
    waited,
)

T = TypeVar("T")

# A helper takes as long to start as so many small fits do.
FITS_OF_A_START = 20
# Each takes about half a gigabyte, so more than these must be asked for.
USUAL_MOST_PROCESSES = 8
# While the helpers start, a study looks so often whether it has run out of work for them.
SECONDS_WHILE_STARTING = 0.02
# The code that a helper has as this process has it. A user's own may rest on anything in this process.
LIBRARIES = {
    *("b2l_jax", "jax", "numpy", "numpyro", "pandas", "pyarrow"),
    *("builtins", "collections", "copyreg", "datetime", "functools"),
}


class Unavailable(Exception):
    """No helper can do this work."""


class _LibraryPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and value.__module__.partition(".")[0] not in LIBRARIES:
            raise Unavailable
        return NotImplemented


def _pickled(value: Any) -> bytes:
    _LibraryPickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _end_with(parent: int) -> None:
    """A study that is killed, as by the restart of a notebook, cannot end its helpers."""
    while os.getppid() == parent:
        time.sleep(SECONDS_BETWEEN_LOOKS)
    os._exit(1)


def _prepare(parent: int, settings: dict[str, Any]) -> None:
    if os.name == "posix":  # Windows does not say when a parent has gone.
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the study, which then ends its helpers.
    for name, value in settings.items():
        jax.config.update(name, value)
    # A helper waits for each sweep, so handing it to another thread would only cost time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    import_module("b2l_jax.studies.replicates")


def _run(pickled: bytes) -> Any:
    with single_threaded_blas, on_one_core():
        return pickle.loads(pickled)()


class Helpers:
    """They start when they are first asked for."""

    def __init__(self, count: int) -> None:
        self.count, self._lock = count, threading.Lock()
        self._executor: Any = None
        self._greeting: Future[int] | None = None

    def _started(self) -> Executor:
        from loky import ProcessPoolExecutor

        with self._lock:
            check_stop()
            if self._executor is None:
                settings = {name: getattr(jax.config, name) for name in TRACE_SETTINGS}
                self._executor = ProcessPoolExecutor(
                    self.count,
                    initializer=_prepare,
                    initargs=(os.getpid(), settings),
                    env={"JAX_PLATFORMS": "cpu"},
                )
            return self._executor

    def is_ready(self) -> bool:
        """Whether one has started, or failed to. Until then, work is done sooner without them."""
        try:
            self._greeting = self._greeting or self._started().submit(int)
        except Exception:
            return True  # `run` meets the same error.
        return not wait([self._greeting], SECONDS_WHILE_STARTING).not_done

    def run(self, work: Callable[[], T]) -> T:
        try:
            return waited(self._started().submit(_run, _pickled(work)))
        except Exception as error:  # Such as a helper that was killed, or that could not start.
            check_stop()
            raise Unavailable from error

    def end(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)


def can_share(work: Any) -> bool:
    """Whether this holds nothing but data and the libraries' own code."""
    try:
        return bool(_pickled(work))
    except Exception:
        return False


def _usual_count(num_fits: int) -> int:
    if num_fits < 2 * FITS_OF_A_START:
        return 1
    from loky import cpu_count  # It knows a container's share of the cores.

    return min(num_cores(), cpu_count(), num_fits // FITS_OF_A_START, USUAL_MOST_PROCESSES)


@contextmanager
def helping(num_processes: int | None, num_fits: int) -> Iterator[Helpers | None]:
    """The helpers that make up `num_processes` with this one, or by default as many as pay."""
    count = _usual_count(num_fits) if num_processes is None else num_processes
    if count == 1:
        yield None
        return
    helpers = Helpers(count - 1)
    try:
        yield helpers
    finally:
        helpers.end()
