"""`study`: simulate many panels, and fit each in several ways."""

import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from b2l_jax.analysis.simulation import can_go_together
from b2l_jax.data.groups import Panels
from b2l_jax.errors import FitWarning
from b2l_jax.model.model import Model
from b2l_jax.runtime import devices
from b2l_jax.runtime.arguments import whole
from b2l_jax.runtime.progress import can_redraw
from b2l_jax.runtime.seeds import Seed, as_integer
from b2l_jax.runtime.threads import num_cores, single_threaded_blas
from b2l_jax.studies.fitting import fit_batch
from b2l_jax.studies.helpers import helping
from b2l_jax.studies.plan import Scenario, Starts, make_plan
from b2l_jax.studies.records import Key, Record, described
from b2l_jax.studies.replicates import (
    Replicate,
    covering_shapes,
    simulate_batch,
    simulate_together,
)
from b2l_jax.studies.result import Study, tabulate
from b2l_jax.studies.scheduling import Task, check_client, run_tasks
from b2l_jax.studies.storage import Store

T = TypeVar("T")

# With their batches of chains, so many replicates give an accelerator thousands of lanes.
ACCELERATOR_BATCH = 64


def study(
    model: Model,
    panel: Panels | Callable[[np.random.Generator], Panels],
    coef: Mapping[str, Any] | str | None = None,
    *,
    prior: Any = None,
    steps: int = 1,
    silent: float = 0.0,
    unseen: float = 0.0,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    fits: Mapping[str, Model | Mapping[str, Any]] | None = None,
    num_replicates: int = 100,
    seed: Seed = 0,
    batch_size: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
    device: devices.Device = None,
    num_processes: int | None = None,
) -> Study:
    """Simulate panels from known coefficients, fit each, and set the estimates against the truth.

    Args:
        model: The model that generates the panels.
        panel: Where they start: a panel or a dict of them, or a function that draws that with the NumPy
            generator it is given. Only the last wave is used, or as many as the model's order.
        coef: The true coefficients, as for `simulate`, or `"prior"` to draw them anew for each replicate.
            It may be left out if every setting has its own.
        prior: As for `fit`. It serves `coef="prior"`, and every fit that names no prior of its own.
        steps: How many waves to simulate.
        silent: The share of the nodes that give no answers, drawn anew for each wave. The ties that they send
            are missing. An undirected tie is missing only if both its ends are silent.
        unseen: The chance that any dyad is missing in a wave.
        settings: By name, dicts that replace any of `model`, `panel`, `coef`, `prior`, `steps`, `silent` and
            `unseen`.
        fits: By name, the ways to fit each panel: a model, or a dict with any of `fit`'s arguments `model`,
            `prior`, `method`, `num_chains`, `num_warmup`, `num_samples`, `aux_sweeps`, `thin` and `missing`.
            The method may also be `"mle"`. By default, the generating model is fitted as `fit` would.
        num_replicates: How many panels each setting has.
        seed: Fixes the results, whatever `batch_size`, `store`, `client` and `num_processes` are.
        batch_size: How many replicates make one task. Their Langevin steps are one program, which an
            accelerator runs under `vmap`. By default 64 there, and 1 on a CPU.
        store: A folder that keeps the finished batches. Repeat the call to resume from it.
        client: A Dask client, to run the batches on its cluster.
        progress: Whether to show progress bars.
        device: Where to run, named as for `fit`. By default the CPU or, on a cluster, JAX's default of each
            worker. There give a name, which each worker looks up.
        num_processes: How many processes share the work on a CPU, this one included. By default one for
            each core, up to 8, in a study of 40 fits or more. It is not used with `client`, or
            for a model with terms of your own.

    Returns:
        The study. A `FitWarning` says if any fit failed, or any simulation did not mix.
    """
    check_client(client, device)
    num_processes = None if num_processes is None else whole("num_processes", num_processes, 1)
    # Laying out each replicate is work for the host, which only a CPU's study shares between processes.
    if device is None and client is None and devices.can_leave_accelerator():
        device = "cpu"
    # A cluster's workers may have devices that this process lacks.
    with devices.using(device if client is None else None):
        usual = ACCELERATOR_BATCH if devices.is_accelerator() else 1
        batch_size = usual if batch_size is None else whole("batch_size", batch_size, 1)
        # While an accelerator fits one batch, the host lays out the next. A CPU's cores each take their own.
        num_threads = 1 + (1 if devices.is_accelerator() else num_cores())
        if client is not None or devices.is_accelerator() or len(devices.current()) > 1:
            num_processes = 1
    shared = {"model": model, "panel": panel, "coef": coef, "prior": prior, "steps": steps}
    shared |= {"silent": silent, "unseen": unseen}
    plan = make_plan(shared, settings, fits, num_replicates, as_integer(seed))
    folder = None if store is None else Store(store, plan)
    records = folder.records() if folder else {}
    if folder and not folder.scales_prior:
        plan = {replace(scenario, scales_prior=False): starts for scenario, starts in plan.items()}
    keys = [key for scenario in plan for key in _keys(scenario, num_replicates)]

    # The padded shapes cover all of a setting's replicates, so even the finished ones are simulated again.
    unfinished = {each: plan[each] for each in plan if not records.keys() >= set(_keys(each, num_replicates))}
    if folder and unfinished:
        folder.warn_of_other_release()
    with single_threaded_blas, helping(num_processes, len(keys) - len(records)) as helpers:
        run = partial(run_tasks, client=client, num_threads=num_threads, device=device, helpers=helpers)
        simulated: dict[str, dict[int, Replicate]] = {scenario.name: {} for scenario in unfinished}
        with _bar("Simulating", len(unfinished) * num_replicates, 0, progress) as panels:

            def gather(batch: list[Replicate]) -> None:
                for replicate in batch:
                    simulated[replicate.setting][replicate.number] = replicate
                panels.update(len(batch))

            run(_simulations(unfinished, batch_size), gather)

        with _bar("Fitting", len(keys), len(records), progress) as fitted:

            def keep(batch: list[Record]) -> None:
                if folder:
                    folder.add(batch)
                records.update({record.key: record for record in batch})
                fitted.update(len(batch))

            tasks = [_fits(each, simulated[each.name], records, batch_size) for each in unfinished]
            run([task for own in tasks for task in own], keep)

    result = tabulate([records[key] for key in keys], {each.name for each in plan if each.coef is None})
    for problem in result._problems():
        warnings.warn(problem, FitWarning, stacklevel=2)
    return result


def _bar(title: str, total: int, done: int, is_shown: bool) -> Any:
    from tqdm.auto import tqdm

    if is_shown and not can_redraw():
        print(f"{title}: {total - done} of {total} to do", file=sys.stderr, flush=True)
    return tqdm(desc=title, total=total, initial=done, disable=not (is_shown and can_redraw()), leave=False)


def _keys(scenario: Scenario, count: int) -> list[Key]:
    return [Key(scenario.name, label, number) for label in scenario.estimators for number in range(count)]


def _batches(items: Sequence[T], size: int) -> list[Sequence[T]]:
    return [items[at : at + size] for at in range(0, len(items), size)]


def _simulations(plan: Starts, batch_size: int) -> list[Task[list[Replicate]]]:
    def task(simulate: Any, scenario: Scenario, numbers: Sequence[int]) -> Task[list[Replicate]]:
        starts = {number: plan[scenario][number] for number in numbers}
        return Task(
            partial(simulate, scenario, starts),
            lambda error: [Replicate(scenario.name, number, error=described(error)) for number in numbers],
        )

    tasks = []
    for scenario, starts in plan.items():
        # The groups fill a CPU's batch of chains on any device, so that a seed fixes them.
        for group in _batches(range(len(starts)), devices.CPU_WIDTH):
            # Coefficients from the prior differ in how they mix, which must be measured for each.
            if scenario.coef is not None and can_go_together(scenario.model, [starts[at] for at in group]):
                tasks.append(task(simulate_together, scenario, group))
            else:
                tasks += [task(simulate_batch, scenario, numbers) for numbers in _batches(group, batch_size)]
    return tasks


def _fits(
    scenario: Scenario, replicates: Mapping[int, Replicate], done: Mapping[Key, Record], batch_size: int
) -> list[Task[list[Record]]]:
    def lost(keys: Sequence[Key], error: Exception) -> list[Record]:
        return [Record(key, error=described(error)) for key in keys]

    tasks = []
    for label in scenario.estimators:
        shapes = covering_shapes(replicates.values(), label)
        left = [key for key in _keys(scenario, len(replicates)) if key.fit == label and key not in done]
        for keys in _batches(left, batch_size):
            batch = [replicates[key.replicate] for key in keys]
            tasks.append(
                Task(partial(fit_batch, scenario, label, batch, shapes, batch_size), partial(lost, keys))
            )
    return tasks
