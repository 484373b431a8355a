"""Steering XLA: its options and, on a CPU, where it must not fuse and what it makes a single routine.

A routine is one piece of machine code. XLA otherwise dispatches each operation of a loop apart, which costs
more than a small operation itself. Every test of jax's version is in this file.
"""

import contextvars
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from b2l_jax.runtime import devices

T = TypeVar("T")
Function = Callable[..., Any]

# The first splits each small operation over threads. The second hands sums to a library, whose calls keep
# a loop from becoming one routine: NUTS then takes twice as long.
SPLITTING_PASSES = ("cpu-parallel-task-assigner", "dot-library-rewriter")
# This makes routines of loops. Before jax 0.12.2, XLA aborts if that puts one routine inside another.
HOISTING = "small-while-loop-hoisting"
# Before jax 0.12.1 a routine can hold no scatter, so XLA makes none of a sweep by itself.
_IS_OLD = jax.__version_info__ < (0, 12, 1)
# From jax 0.12.2 on, routines may be nested. But XLA declines one, without a word, if it holds a large copy
# or two independent operations that each touch so many bytes, even to read one number of a table.
_IS_NEW, LARGE_OPERATION = jax.__version_info__ >= (0, 12, 2), 2**18
# One fused operation may touch several tables, and a write counts its table twice.
LARGE_TABLE = LARGE_OPERATION // 8
SKIPPED_PASSES = [*SPLITTING_PASSES]
if jax.__version_info__[:2] == (0, 10):
    # There one pass drops barriers before they can stop a fusion, and hoisting aborts on one that is kept.
    SKIPPED_PASSES += ["cse_barrier_expander", HOISTING]
CPU_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(SKIPPED_PASSES),
    "xla_cpu_prefer_vector_width": 512,  # lets XLA use AVX-512 if it is present
    # This compiles a third sooner than the default, and a sweep is about as fast.
    "xla_backend_optimization_level": 1,
}
# A new XLA also compiles each operation of a routine apart, and drops the result. That is quicker for an
# operation that is not wrapped as a fusion.
SKIPPED_IN_ROUTINES = [HOISTING, *SPLITTING_PASSES, *["fusion-wrapper"] * _IS_NEW]
VECTOR_OPTIONS = CPU_OPTIONS | {"xla_disable_hlo_passes": ",".join(SKIPPED_IN_ROUTINES)}
# Fusion keeps scalars in registers. But it moves a read of an array past a write to it, which then costs a
# copy of the whole array, unless `unfused` can stop that.
SCALAR_OPTIONS = {"xla_disable_hlo_passes": ",".join(SKIPPED_IN_ROUTINES + ["fusion"] * (not _IS_NEW))}

# By default the host starts every turn of a loop, and waits for the GPU to say if there is another. With the
# last two of these, a whole loop is one CUDA graph.
GPU_OPTIONS = {"xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CUDNN,WHILE,CONDITIONAL"}

_is_in_routine = contextvars.ContextVar("is_in_routine", default=False)
_makes_routines = contextvars.ContextVar("makes_routines", default=True)


def compiler_options(device: devices.Device = None) -> dict[str, Any]:
    """The options with which the library compiles its sweeps, for `jax.jit(f, compiler_options=...)`.

    JAX allows them on an outermost `jit` only, so your own `jit` runs without them unless you pass them.

    Args:
        device: Where the function will run. By default JAX's default device.
    """
    with devices.using(device):
        by_platform: dict[str, dict[str, Any]] = {"cpu": CPU_OPTIONS, "gpu": GPU_OPTIONS}
        return dict(by_platform.get(devices.current()[0].platform, {}))


def can_be_routine(needs_libraries: bool, has_matrices: bool) -> bool:
    """Whether a sweep should be marked as one routine, which cannot call a library for large products.

    In an old XLA's routine, any work on whole matrices fails or takes twice as long as it does apart.
    """
    return not (needs_libraries or (_IS_OLD and has_matrices))


def runs_apart(is_marked: bool = False) -> bool:
    """Whether a CPU dispatches a sweep's operations one by one, which makes inner loops dear."""
    return _IS_OLD and not is_marked and not devices.is_accelerator()


def gathers_slowly() -> bool:
    """Outside a routine, an old XLA copies one row element by element, and several with vectors."""
    return runs_apart(_is_in_routine.get())


def is_in_old_routine() -> bool:
    """Whether a routine is being traced that must do without scatters and XLA's own barriers."""
    return _IS_OLD and _is_in_routine.get()


def nests_routines() -> bool:
    """Whether the code is traced for a new XLA on a CPU, which `inner_routine` and `unfused` steer."""
    return _IS_NEW and _makes_routines.get() and not devices.is_accelerator()


@contextmanager
def _set(variable: contextvars.ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


without_routines = partial(_set, _makes_routines, False)


def _kept_apart(results: T, **marks: str) -> T:
    """Of a `jit` inside another, which XLA is then not to inline. It holds only if the first is used."""
    (first, *others), structure = jax.tree.flatten(results)
    return jax.tree.unflatten(structure, [set_xla_metadata(first, inlineable="false", **marks), *others])


@jax.jit
def _handed_on(values: T) -> T:
    return values


def barrier(values: T) -> T:
    """The same values. All are worked out before any is used, and nothing is fused across them."""
    if is_in_old_routine() and jax.tree.leaves(values):
        return _kept_apart(_handed_on(values))
    return lax.optimization_barrier(values)


def unfused(function: Function) -> Function:
    """For a function of arrays. A new XLA gives it a call of its own, and fuses nothing into that."""

    @wraps(function)
    def call(*args: Any) -> Any:
        return _kept_apart(jax.jit(function)(*args)) if nests_routines() else function(*args)

    return call


def on_table(function: Function) -> Function:
    """For a function of arrays that reads or writes a small part of the first.

    If that table is large it is `unfused`, and so independent of no other operation.
    """

    @wraps(function)
    def access(table: Any, *args: Any) -> Any:
        is_large = table.size * table.dtype.itemsize >= LARGE_TABLE
        return (unfused(function) if is_large else function)(table, *args)

    return access


def take(table: Array, index: Array, axis: int = 0) -> Array:
    read = partial(lax.dynamic_index_in_dim, axis=axis, keepdims=False, allow_negative_indices=False)
    return on_table(read)(table, index)


def _as_routine(function: Function, *args: Any) -> Any:
    return _kept_apart(jax.jit(function)(*args), xla_cpu_small_call="true")


def inner_routine(function: Function) -> Function:
    """For a function of arrays that must be a routine, even where a new XLA declines the whole program.

    It must touch large arrays in `unfused` functions alone, and change them in place.
    """
    return partial(_as_routine, function) if nests_routines() else function


def one_routine(num_static: int, options: dict[str, Any]) -> Callable[[Function], Function]:
    """Have `compiled` make a single CPU routine of a function, whose first arguments are static.

    It is for a whole program. Before jax 0.12.2, XLA can abort on such a routine inside another's loop.
    """

    def mark(function: Function) -> Function:
        @wraps(function)
        def marked(*args: Any) -> Any:
            if not _makes_routines.get():
                return function(*args)
            with _set(_is_in_routine, True):
                return _as_routine(partial(function, *args[:num_static]), *args[num_static:])

        vars(marked).update(options=options)
        return marked

    return mark
