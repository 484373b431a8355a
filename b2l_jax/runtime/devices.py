"""Where compiled code runs, and the shapes that suit that place."""

import contextvars
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from b2l_jax.errors import ModelError

T = TypeVar("T")
Device = Any  # a name such as "cpu" or "gpu:1", a `jax.Device`, or None for the default

# Chains swept together. On a CPU, 32 one-byte rows fill a vector register. An accelerator takes about as
# long for a step of many chains as for one of few, so there the width is bound by the host, which pools
# two batches of replicas at a cost that grows with the square of their number.
CPU_WIDTH, ACCELERATOR_WIDTH = 32, 128

_chosen: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("devices", default=())


def _named(name: str) -> tuple[Any, ...]:
    kind, _, number = name.lower().partition(":")
    try:
        found = jax.local_devices(backend=kind) if kind else []
    except RuntimeError:
        found = []
    if number:
        found = found[int(number) :][:1] if number.isdecimal() else []
    if not found:
        present = ", ".join(f"'{each.platform}:{at}'" for at, each in enumerate(jax.local_devices()))
        raise ModelError(
            f"There is no device {name!r}. JAX sees {present}. For an accelerator, install JAX's build for "
            "it."
        )
    return tuple(found)


@contextmanager
def using(device: Device) -> Iterator[None]:
    """Run on this device, or on all of a kind such as "gpu", here and in the tasks started from here."""
    if not isinstance(device, str | jax.Device | None):
        raise ModelError(f"device must be a name such as 'cpu' or 'gpu:0', or a JAX device, not {device!r}.")
    devices = current() if device is None else _named(device) if isinstance(device, str) else (device,)
    token = _chosen.set(devices)
    try:
        with jax.default_device(devices[0]):
            yield
    finally:
        _chosen.reset(token)


def current() -> tuple[Any, ...]:
    """The devices in use: those chosen, else JAX's own default."""
    if chosen := _chosen.get():
        return chosen
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None:
        return tuple(jax.local_devices())
    return _named(default) if isinstance(default, str) else (default,)


def is_accelerator() -> bool:
    return current()[0].platform != "cpu"


def can_leave_accelerator() -> bool:
    """Whether one is in use only for being JAX's first choice, and JAX has a CPU too."""
    settings: Any = jax.config
    has_cpu = "cpu" in (settings.jax_platforms or "cpu")
    return is_accelerator() and has_cpu and not _chosen.get() and settings.jax_default_device is None


def batch_width() -> int:
    return ACCELERATOR_WIDTH if is_accelerator() else CPU_WIDTH


def put(tree: T) -> T:
    """Copy arrays to the device once, so that later calls need not."""
    with jax.default_device(current()[0]):
        return jax.device_put(tree)
