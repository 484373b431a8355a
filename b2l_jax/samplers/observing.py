"""Counting the data: their statistics, and what each free dyad could add to them.

It is done once, and so in NumPy, by the code that the sweep compiles. Only large networks and the statistics
that need JAX get programs of their own. Even a fit that is halted needs these counts.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from b2l_jax.network import NONE, Decays, Neighbourhood, Network, leg_names
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.progress import unhurried
from b2l_jax.samplers import running
from b2l_jax.samplers.chains import Recipe
from b2l_jax.samplers.sweep.rows import END_NAMES
from b2l_jax.terms.statistics import Statistic

# NumPy reads about so many legs in the time that a program takes to compile.
MOST_LEGS = 10**7
# It reads so many at a time, which keeps them in the processor's cache.
LEGS_AT_A_TIME = 2**16


def _needs_jax(recipe: Recipe) -> bool:
    return any(statistic.needs_jax for statistic in recipe.statistics)


@unhurried()
def totals(recipe: Recipe, network: Network, decays: Decays) -> Float[np.ndarray, "statistic lane"]:
    network = replace(network, pace=None, tour=None, legs=None)
    if _needs_jax(recipe):
        return np.asarray(compiled(running.totals, recipe)(network, network.words, decays))
    network = jax.device_get(network)
    shares = (statistic.shares(network, network.words, decays) for statistic in recipe.statistics)
    return np.stack([own.sum(0, dtype=float) for own in shares])


def _changes_from_empty(
    recipe: Recipe, network: Network, decays: Decays, cells: slice
) -> Float[np.ndarray, "cell state statistic"]:
    """For some cells at once. They lie along a further axis, just before that of the lanes."""
    words, ends = tuple(word[:, :1] for word in network.words), network.ends[cells].T
    index = dict(zip(END_NAMES, ends, strict=False))
    if network.legs is not None:
        legs = network.legs[:, network.legs_of(cells.start) : network.legs_of(cells.stop)]
        index |= zip(leg_names(network.directed), legs.mT, strict=True)
    rows = {name: tuple(word.take(at, axis=0) for word in words) for name, at in index.items()}
    near = Neighbourhood(network, words, ends[0], rows, decays)

    def change(statistic: Statistic, state: int) -> np.ndarray:
        parts: list[Any] = [] if state == NONE else statistic.change(near, state)
        count = ends.shape[1]
        return sum((part[..., 0].reshape(-1, count).sum(0, dtype=float) for part in parts), np.zeros(count))

    by_state = [[change(statistic, state) for statistic in recipe.statistics] for state in recipe.states]
    return np.moveaxis(np.array(by_state), 2, 0)


@unhurried()
def changes(recipe: Recipe, network: Network, decays: Decays) -> Float[np.ndarray, "free state statistic"]:
    """What putting each free dyad in each state would add to the observed statistics, in lane 0."""
    network, num_free = replace(network, pace=None, tour=None), int(network.num_free)
    num_legs = 1 if network.legs is None else network.legs.size // network.legs.shape[1]
    if _needs_jax(recipe) or network.cell_of is not None or num_free * num_legs > MOST_LEGS:
        return np.asarray(compiled(running.changes, recipe)(network, decays))[:num_free]
    network, step = jax.device_get(network), max(LEGS_AT_A_TIME // num_legs, 1)
    from_empty = np.zeros((num_free, len(recipe.states), len(recipe.statistics)))
    for start in range(0, num_free, step):
        cells = slice(start, min(start + step, num_free))
        from_empty[cells] = _changes_from_empty(recipe, network, decays, cells)
    return running.from_present(recipe, network, from_empty)
