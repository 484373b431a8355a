"""Running many calls of the sweep: over a CPU's cores, or stacked into one call for other devices."""

import contextvars
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from b2l_jax.network import Decays, Network
from b2l_jax.runtime import devices
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.kernels import IS_OLD_XLA, VECTOR_OPTIONS, one_kernel
from b2l_jax.runtime.sizes import round_up
from b2l_jax.runtime.threads import check_stop, on_cores
from b2l_jax.sampling.dense import sweep
from b2l_jax.sampling.dense.update import Chains, Kernel


class Job(NamedTuple):
    """One call of the sweep: one network and one batch of chains."""

    kernel: Kernel
    schedule: sweep.Schedule
    network: Network
    chains: Chains
    probes: Decays | None = None

    @property
    def kind(self) -> Hashable:
        """What jobs must share to be stacked."""
        leaves, structure = jax.tree.flatten(self[2:])
        return self.kernel, tuple(map(int, self.schedule)), structure, tuple(leaf.shape for leaf in leaves)


Result = tuple[Chains, Float[Array, "record statistic chain"]]

# A caller that runs many fits at once may gather their jobs, by setting this in each fit's context.
runner: contextvars.ContextVar[Callable[[Sequence[Job]], list[Result]] | None] = contextvars.ContextVar(
    "runner", default=None
)


def stacked(
    kernel: Kernel, schedule: sweep.Schedule, jobs: Sequence[tuple[Network, Chains, Decays | None]]
) -> list[Result]:
    """The sweep under `vmap` over jobs, and sharded if there are several devices. It stacks on the device."""
    networks, chains, probes = jax.tree.map(lambda *leaves: jnp.stack(leaves), *jobs)
    run: Any = jax.vmap(partial(sweep.run, kernel), in_axes=(None, 0, 0, 0, None))
    if len(devices.current()) > 1:
        mesh, job, shared = Mesh(np.array(devices.current()), ("job",)), PartitionSpec("job"), PartitionSpec()
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(shared, job, job, job, shared), out_specs=job, check_vma=False
        )
    done = run(schedule, networks.in_step(), chains, probes, sweep.Visits.of(networks))
    return [jax.tree.map(lambda leaf, row=row: leaf[row], done) for row in range(len(jobs))]


def run_stacked(jobs: Sequence[Job], size: int = 1) -> list[Result]:
    """Run jobs that are alike in one call. Stacks are padded to a multiple of `size` on each device."""
    num_devices, groups, results = len(devices.current()), defaultdict(list), dict[int, Result]()
    for place, job in enumerate(jobs):
        groups[job.kind].append(place)
    for places in groups.values():
        first = jobs[places[0]]
        filled = np.resize(places, round_up(len(places), size * num_devices))
        done = compiled(stacked, first.kernel)(first.schedule, [jobs[at][2:] for at in filled])
        # A result that is spread over devices could not start the next call beside a new chain.
        results |= dict(zip(places, jax.device_get(done) if num_devices > 1 else done, strict=False))
    return [results[place] for place in range(len(jobs))]


@one_kernel(1, VECTOR_OPTIONS)
def _as_one_kernel(kernel: Kernel, *job: Any) -> Result:
    return sweep.run(kernel, *job)


def run_one(job: Job) -> Result:
    # Without a table of legs, an old XLA's kernel takes twice as long as its operations do one by one.
    is_marked = job.kernel.fits_one_kernel and not (IS_OLD_XLA and job.network.cell_of is not None)
    return compiled(_as_one_kernel if is_marked else sweep.run, job.kernel)(*job[1:])


def run_all(jobs: Sequence[Job]) -> list[Result]:
    """Run jobs in the way that suits the back end. The draws do not depend on the way."""
    check_stop()
    if gather := runner.get():
        return gather(jobs)
    if devices.is_accelerator() or len(devices.current()) > 1:
        return run_stacked(jobs)
    return on_cores(run_one, jobs)
