"""Running many calls of the sweep: over a CPU's cores, or stacked into one call for other devices."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from b2l_jax.network import Decays, Network
from b2l_jax.runtime import devices
from b2l_jax.runtime.compiler import compiled, note
from b2l_jax.runtime.sizes import round_up
from b2l_jax.runtime.threads import check_stop, on_cores
from b2l_jax.runtime.xla import VECTOR_OPTIONS, can_be_routine, one_routine
from b2l_jax.samplers import running
from b2l_jax.samplers.chains import Chains, Recipe
from b2l_jax.simulation.bundles import Bundle

# Past so many calls, it pays to put their schedule on the device once.
FEW_JOBS = 16


class Job(NamedTuple):
    """One call of the sweep: a bundle of networks, and one batch of chains for each."""

    recipe: Recipe
    schedule: running.Schedule
    bundle: Bundle
    chains: Sequence[Chains]
    probes: Decays | None = None

    @property
    def arrays(self) -> tuple[Network, Chains, Decays | None]:
        """Of a network that stands alone, as all do where jobs are stacked."""
        (chains,) = self.chains
        return self.bundle.network, chains, self.probes

    @property
    def kind(self) -> Hashable:
        """What jobs must share to be stacked."""
        leaves, structure = jax.tree.flatten(self.arrays)
        return self.recipe, tuple(map(int, self.schedule)), structure, tuple(leaf.shape for leaf in leaves)


Result = tuple[Chains, Float[Array, "record statistic chain"]]


def stacked(
    recipe: Recipe, schedule: running.Schedule, jobs: Sequence[tuple[Network, Chains, Decays | None]]
) -> list[Result]:
    """The sweep under `vmap` over jobs, and sharded if there are several devices. It stacks on the device."""
    networks, chains, probes = jax.tree.map(lambda *leaves: jnp.stack(leaves), *jobs)
    run: Any = jax.vmap(partial(running.run, recipe), in_axes=(None, 0, 0, 0, None))
    if len(devices.current()) > 1:
        mesh, job, shared = Mesh(np.array(devices.current()), ("job",)), PartitionSpec("job"), PartitionSpec()
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(shared, job, job, job, shared), out_specs=job, check_vma=False
        )
    done = run(schedule, networks.in_step(), chains, probes, running.Visits.of(networks))
    return [jax.tree.map(lambda leaf, row=row: leaf[row], done) for row in range(len(jobs))]


def run_stacked(jobs: Sequence[Job]) -> list[list[Result]]:
    """Run jobs that are alike in one call. They are filled up to the same number on each device."""
    num_devices, groups, results = len(devices.current()), defaultdict(list), dict[int, Result]()
    for place, job in enumerate(jobs):
        groups[job.kind].append(place)
    for places in groups.values():
        first = jobs[places[0]]
        filled = np.resize(places, round_up(len(places), num_devices))
        done = compiled(stacked, first.recipe)(first.schedule, [jobs[at].arrays for at in filled])
        # A result that is spread over devices could not start the next call beside a new chain.
        results |= dict(zip(places, jax.device_get(done) if num_devices > 1 else done, strict=False))
    return [[results[place]] for place in range(len(jobs))]


def _alone(
    recipe: Recipe, network: Network, chains: Chains, schedule: running.Schedule, probes: Decays | None
) -> tuple[dict[str, Any], Array]:
    """Of the chains it returns only what changes, as each array costs a small network's call some time."""
    chains, records = running.run(recipe, schedule, network, chains, probes)
    return {"words": chains.words, "coef": chains.coef, "tally": chains.tally}, records


@one_routine(1, VECTOR_OPTIONS)
def _as_one_routine(recipe: Recipe, *job: Any) -> tuple[dict[str, Any], Array]:
    return _alone(recipe, *job)


def is_one_routine(recipe: Recipe, network: Network) -> bool:
    return can_be_routine(
        recipe.has_custom or network.pace is not None, recipe.has_triads or network.cell_of is not None
    )


def _started(job: Job) -> Any:
    is_marked = is_one_routine(job.recipe, job.bundle.network)
    if not is_marked and job.bundle.network.pace is None:
        note("XLA cannot make one routine of this sweep")
    function, own = _as_one_routine if is_marked else _alone, [(each,) for each in job.chains]
    return job.bundle.start(function, job.recipe, own, job.schedule, job.probes)


def run_all(jobs: Sequence[Job]) -> list[list[Result]]:
    """Run jobs of one schedule in the way that suits the back end. The draws do not depend on the way."""
    check_stop()
    if devices.is_accelerator() or len(devices.current()) > 1:
        return run_stacked(jobs)
    if len(jobs) > FEW_JOBS:
        schedule = devices.put(jobs[0].schedule)
        jobs = [own._replace(schedule=schedule) for own in jobs]
    return [
        [
            (chains._replace(**changed), records)
            for chains, (changed, records) in zip(job.chains, job.bundle.apart(done), strict=True)
        ]
        for job, done in zip(jobs, on_cores(_started, jobs), strict=True)
    ]
