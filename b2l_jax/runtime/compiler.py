"""Compiling a function once: across threads, and through the cache across processes."""

import contextvars
import dataclasses
import hashlib
import os
import platform
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from b2l_jax.runtime import cache as disk
from b2l_jax.runtime import devices, heap, progress
from b2l_jax.runtime.threads import in_background, waited
from b2l_jax.runtime.xla import compiler_options, without_routines

PACKAGE = Path(__file__).parents[1]
# A fit uses up to three functions for each formula. The bound frees the programs of models long gone.
MAX_FUNCTIONS = 128
# JAX's settings that change what a function is traced to.
TRACE_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable")


@cache
def _processor() -> str:
    """The CPU's instruction sets, as a program may use any of them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:  # Without the list, a program serves the computer that made it and no other.
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    return " ".join(line for line in lines if line.startswith(("model name", "flags", "Features")))


@cache
def _environment() -> str:
    """All that a program depends on, beyond its function and arguments."""
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py"))))
    versions = [version(name) for name in ("jax", "jaxlib", "numpy", "numpyro", "scipy")]
    return repr([source.hexdigest(), versions, platform.python_version(), _processor()])


def _is_plain(value: Any) -> bool:
    """Whether a value's repr says all about it. A user's term or prior can hold anything."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):  # Only its shape is part of a program.
        return True
    if isinstance(value, tuple | list):
        return _is_ours(type(value)) and all(map(_is_plain, value))
    if dataclasses.is_dataclass(value) and _is_ours(type(value)):
        return all(_is_plain(getattr(value, field.name)) for field in dataclasses.fields(value))
    return isinstance(value, type | int | float | str | None) and _is_ours(
        value if isinstance(value, type) else str
    )


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("builtins", PACKAGE.name)


def _constants(jaxpr: Any) -> Iterator[Any]:
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (each.val for each in equation.invars if isinstance(each, Literal))
        for inner in jax.tree.leaves(equation.params):
            yield from _constants(inner) if hasattr(inner, "eqns") else ()


def code_of(traced: Any) -> str:
    """What a traced function computes. From jax 0.12.2 on, its text leaves out the arrays that it reads."""
    is_key = partial(jax.dtypes.issubdtype, b=jax.dtypes.prng_key)
    arrays = (
        jax.random.key_data(each) if is_key(jax.typeof(each).dtype) else each
        for each in _constants(traced.jaxpr)
    )
    return (
        traced.lower().as_text()
        + hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in arrays)).hexdigest()
    )


_fallbacks: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("fallbacks", default=None)


@contextmanager
def noting(fallbacks: set[str]) -> Iterator[None]:
    """Add to these each way in which a program that runs inside falls short of its tuned form."""
    token = _fallbacks.set(fallbacks)
    try:
        yield
    finally:
        _fallbacks.reset(token)


def note(*fallbacks: str) -> None:
    if (noted := _fallbacks.get()) is not None:
        noted.update(fallbacks)


# Programs by key. Equal terms that are different objects, as Dask's copies are, meet again here.
_programs: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


class Compiled:
    """A function with its first arguments fixed. Its results stay on the device."""

    def __init__(self, function: Callable[..., Any], static: tuple[Any, ...]) -> None:
        self._function, self._static = function, static
        self._locks: dict[Any, threading.Lock] = {}
        self._programs: dict[Any, Any] = {}
        self._fallbacks: set[str] = set()

    def __call__(self, *args: Any) -> Any:
        """Waiting here keeps a thread's work on that thread, and Ctrl-C prompt."""
        return jax.block_until_ready(self.start(*args))

    def start(self, *args: Any) -> Any:
        """Returns at once, with results that are still to come. It is for `threads.on_cores`."""
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        settings = tuple(getattr(jax.config, name) for name in TRACE_SETTINGS)
        signature = structure, shapes, settings, (in_use := devices.current())
        with jax.default_device(in_use[0]):
            if signature not in self._programs:
                with self._locks.setdefault(signature, threading.Lock()):
                    if signature not in self._programs:
                        with noting(self._fallbacks):
                            self._programs[signature], result = self._program(leaves, signature)
                        if result is not None:
                            return result
            note(*self._fallbacks)
            return self._programs[signature](*leaves)

    def _program(self, leaves: Sequence[np.ndarray], signature: tuple[Any, ...]) -> tuple[Any, Any]:
        """The program and, if it had to be tried, its result."""
        progress.check_ctrl_c()
        structure, shapes, settings, (device, *others) = signature

        def trace() -> Any:
            def flat(*leaves: Any) -> Any:
                return self._function(*self._static, *structure.unflatten(leaves))

            return jax.jit(flat).trace(*leaves)

        # Where names tell the program, a stored one saves the tracing too.
        traced = None if _is_plain((self._static, structure.unflatten(leaves))) else trace()
        name = self._function.__module__, self._function.__qualname__
        # The code leaves out the arguments that it does not use, so the key has all their shapes too.
        content = (name, self._static, structure) if traced is None else code_of(traced)
        place = device.device_kind, device.id, device.client.platform_version, os.environ.get("XLA_FLAGS")
        key = hashlib.sha256(
            repr([_environment(), place, len(others), settings, shapes, content]).encode()
        ).hexdigest()
        # A call back into Python is an address in this process.
        portable = not others and "callback" not in content
        program, result = _programs.get(key) if portable else None, None
        if program is None and portable and (stored := disk.load(key, device)):
            # A program can load and yet fail to run, as one does that JAX's own cache had served. The new one
            # takes its place on the disk.
            with suppress(jax.errors.JaxRuntimeError):
                program, result = stored, jax.block_until_ready(stored(*leaves))
        if program is None:
            own = getattr(self._function, "options", None) if device.platform == "cpu" else None
            options = own or compiler_options()
            try:
                program = _compile((traced or trace()).lower(), options)
            except jax.errors.JaxRuntimeError:
                # What a routine can hold differs between releases of XLA. Without one, it is only slower.
                note("XLA refused to compile the sampler as one routine")
                with without_routines():
                    program = _compile(trace().lower(), compiler_options())
            heap.give_back()
            # One that fell back is not shared, as nothing would then say so.
            portable = portable and not self._fallbacks
            if portable:
                disk.store(key, program)
        if portable:
            _programs[key] = program
        return program, result


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA cannot be interrupted. So it gets a thread of its own, which Ctrl-C leaves to finish alone."""
    try:
        return waited(in_background(partial(lowered.compile, options or None)), progress.check_ctrl_c)
    except jax.errors.JaxRuntimeError as error:
        if not options or "option" not in str(error):
            raise
        note("XLA refused the compiler's options")
        return _compile(lowered, {})


@lru_cache(MAX_FUNCTIONS)
def compiled(function: Callable[..., Any], *static: Any) -> Compiled:
    return Compiled(function, static)
