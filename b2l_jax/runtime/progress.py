"""Watching a long computation: its stage, the time left, and stopping it early without losing it."""

import contextvars
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from b2l_jax.errors import ModelError
from b2l_jax.runtime.arguments import number

LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, about {remaining} left"
# The rate is averaged over many calls, as compilations interrupt it. A terminal needs no faster updates.
SMOOTHING, SECONDS_BETWEEN_UPDATES = 0.05, 0.5
# A stage that outlasts its plan is taken to have this share still to go.
OVERRUN = 0.1


class Halted(Exception):
    """The time is up, or Ctrl-C was pressed. Whoever holds a partial result catches this."""


@dataclass
class Task:
    """One of the things that run side by side. Work is in any unit that all tasks share."""

    name: str
    stage: str = ""
    done: float = 0.0
    planned: float = 0.0


@dataclass
class Watch:
    deadline: float | None
    bar: Any
    interrupted: bool = False
    tasks: list[Task] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def show(self) -> None:
        """The bar names the task with most left to do, as that one sets the time."""
        with self.lock:
            slowest = max(self.tasks, key=lambda task: task.planned - task.done)
            self.bar.set_description_str(f"{slowest.name}: {slowest.stage}", refresh=False)
            self.bar.total = max(sum(task.planned for task in self.tasks), 1)
            self.bar.update(sum(task.done for task in self.tasks) - self.bar.n)


_watch: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)
_task: contextvars.ContextVar[Task | None] = contextvars.ContextVar("task", default=None)


@contextmanager
def watching(shown: bool, max_seconds: float | None) -> Iterator[None]:
    """Watch all that runs inside. The first Ctrl-C halts it, and a second one interrupts as usual."""
    from tqdm.auto import tqdm

    if max_seconds is not None and number("max_seconds", max_seconds) <= 0:
        raise ModelError(f"max_seconds must be above 0, not {max_seconds!r}. Leave it out for no limit.")
    options = {"bar_format": LAYOUT, "smoothing": SMOOTHING, "mininterval": SECONDS_BETWEEN_UPDATES}
    with tqdm(desc="compiling", total=1, disable=not shown, leave=False, miniters=0, **options) as bar:
        watch = Watch(None if max_seconds is None else time.monotonic() + max_seconds, bar)
        token = _watch.set(watch)
        try:
            with _catching_ctrl_c(watch):
                yield
        finally:
            _watch.reset(token)


@contextmanager
def _catching_ctrl_c(watch: Watch) -> Iterator[None]:
    def halt(*_: object) -> None:
        if watch.interrupted:
            raise KeyboardInterrupt
        watch.interrupted = True

    # A program with a handler of its own keeps it.
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, halt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def halted_by() -> str | None:
    """What has halted the work, if anything has."""
    watch = _watch.get()
    if watch and watch.interrupted:
        return "Ctrl-C"
    return "max_seconds" if watch and watch.deadline and time.monotonic() > watch.deadline else None


def has_deadline() -> bool:
    watch = _watch.get()
    return bool(watch and watch.deadline)


def check_time() -> None:
    if cause := halted_by():
        raise Halted(cause)


@contextmanager
def unhurried() -> Iterator[None]:
    """For a short step that even a halted fit needs."""
    token = _watch.set(None)
    try:
        yield
    finally:
        _watch.reset(token)


@contextmanager
def task(name: str) -> Iterator[None]:
    own, watch = Task(name), _watch.get()
    if watch:
        with watch.lock:
            watch.tasks.append(own)
    token = _task.set(own)
    try:
        yield
    finally:
        own.planned = own.done
        _task.reset(token)


def plan(stage: str, work_left: float) -> None:
    """Say what this task does now, and how much work it expects until its end."""
    if own := _task.get():
        own.stage, own.planned = stage, own.done + work_left
        spend(0)


def spend(work: float) -> None:
    own, watch = _task.get(), _watch.get()
    if own and watch:
        own.done += work
        own.planned = own.planned if own.done < own.planned else own.done * (1 + OVERRUN)
        watch.show()
