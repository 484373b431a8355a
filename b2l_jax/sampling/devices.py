"""Compiling the sweep, and spreading its batches over cores and devices."""

import contextvars
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from b2l_jax.network import Network
from b2l_jax.runtime.threads import check_stop, on_cores
from b2l_jax.sampling import sweep

T = TypeVar("T")

# The first splits each small operation over threads. The second hands sums to a library, whose calls keep
# a loop from becoming one kernel: NUTS then takes twice as long.
SKIPPED_PASSES = ["cpu-parallel-task-assigner", "dot-library-rewriter"]
if jax.__version_info__[:2] == (0, 10):
    # There one pass drops barriers before they can stop a fusion, and another aborts on one that is kept.
    SKIPPED_PASSES += ["cse_barrier_expander", "small-while-loop-hoisting"]
# The width lets XLA use AVX-512 if it is present.
CPU_OPTIONS = {"xla_disable_hlo_passes": ",".join(SKIPPED_PASSES), "xla_cpu_prefer_vector_width": 512}


class Job(NamedTuple):
    """One call of the sweep: one network and one batch of chains."""

    kernel: sweep.Kernel
    schedule: sweep.Schedule
    network: Network
    chains: sweep.Chains
    seed: np.ndarray


Result = tuple[sweep.Chains, np.ndarray]

# A caller that runs many fits at once may gather their jobs, by setting this in each fit's context.
runner: contextvars.ContextVar[Callable[[Sequence[Job]], list[Result]] | None] = contextvars.ContextVar(
    "runner", default=None
)


@cache
def compiler_options() -> dict[str, Any]:
    """The options that this back end and this release of XLA accept."""
    accepted = {}
    for name, value in CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x, compiler_options={name: value})(np.float32(0))
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted


class Compiled:
    """A jitted function that several threads can call without each compiling it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = jax.jit(function, compiler_options=compiler_options() or None)
        self._locks: dict[Any, threading.Lock] = {}
        self._ready: set[Any] = set()

    def __call__(self, *args: Any) -> Any:
        signature = _signature(args)
        if signature not in self._ready:
            with self._locks.setdefault(signature, threading.Lock()):
                if signature not in self._ready:
                    self._function.lower(*args).compile()
                    self._ready.add(signature)
        return jax.tree.map(np.asarray, self._function(*args))


def _signature(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


@cache
def compiled(function: Callable[..., Any], *static: Any) -> Compiled:
    return Compiled(partial(function, *static))


def stacked_run(kernel: sweep.Kernel, mesh: Mesh, *args: Any) -> Any:
    """The sweep for a stack of jobs: sharded over the mesh, and under `vmap` on each device."""
    each = jax.vmap(partial(sweep.run, kernel), in_axes=(None, 0, 0, 0))
    job = PartitionSpec("job")
    specs = (PartitionSpec(), job, job, job)
    return jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=job, check_vma=False)(*args)


def run_stacked(jobs: Sequence[Job], size: int = 1) -> list[Result]:
    """Run jobs that are alike in one call. Stacks are padded to a multiple of `size` on each device."""
    mesh = Mesh(np.array(jax.local_devices()), ("job",))
    groups = defaultdict(list)
    for place, job in enumerate(jobs):
        timing = (*map(int, job.schedule[:4]), bool(job.schedule.wide_end))
        groups[job.kernel, timing, _signature((job.network, job.chains))].append(place)
    results = {}
    for places in groups.values():
        group = [jobs[place] for place in places]
        group += group[:1] * (-len(group) % (size * mesh.size))
        schedule = sweep.Schedule.covering([job.schedule for job in group])
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *[job[2:] for job in group])
        stack = jax.device_put(stack, NamedSharding(mesh, PartitionSpec("job")))
        done = compiled(stacked_run, group[0].kernel, mesh)(schedule, *stack)
        for row, place in enumerate(places):
            results[place] = jax.tree.map(lambda leaf, row=row: leaf[row], done)
    return [results[place] for place in range(len(jobs))]


def run_one(job: Job) -> Result:
    return compiled(sweep.run, job.kernel)(*job[1:])


def run_all(jobs: Sequence[Job]) -> list[Result]:
    """Run jobs in the way that suits the back end. The draws do not depend on the way."""
    check_stop()
    if gather := runner.get():
        return gather(jobs)
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1:
        return run_stacked(jobs)
    return on_cores(run_one, jobs)
