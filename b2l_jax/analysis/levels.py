"""Strength in simulated waves: which models can draw it, and counting its levels."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from b2l_jax.data import Panel
from b2l_jax.model.design import Design
from b2l_jax.model.strength import Weights, num_levels, of_strength
from b2l_jax.names import STRENGTH, parts_of
from b2l_jax.terms.setting import Transition


def lacking_levels(names: Iterable[str], panel: Panel, processes: Iterable[str]) -> list[str]:
    """What a model with some strength leaves out, of all the levels in these processes."""
    given = of_strength(names)
    levels = range(2, num_levels(panel) + 1) if given else ()
    needed = [f"{STRENGTH}_{level}_{process}".rstrip("_") for process in processes for level in levels]
    return [name for name in needed if name not in given]


def _differ(
    designs: Iterable[Design], panel: Panel, order: int, change: Callable[[Weights], Weights]
) -> bool:
    """Whether a change to the weights of a triangle changes a covariate."""
    nodes = np.flatnonzero(panel.present[-max(order, 1) :].all(0))[:3]
    ties: Bool[np.ndarray, "node node"] = ~np.eye(len(nodes), dtype=bool)

    def values(weights: Weights) -> list[np.ndarray]:
        past, signs = np.repeat(weights[None], order, axis=0), np.sign(weights)
        at = Transition(panel, len(panel), nodes, np.sign(past), signs, ties[None])
        at = replace(at, past_weights=past, weights=weights, signs=signs)
        return [each(at, *np.nonzero(ties)) for design in designs for each in design.covariates]

    weights = ties[None].astype(np.int8)
    return not all(map(np.array_equal, values(weights), values(change(weights))))


def reads_strength(designs: Mapping[str, Design], panel: Panel, order: int) -> bool:
    return _differ(designs.values(), panel, order, lambda weights: weights * num_levels(panel))


def lacks_signs(designs: Mapping[str, Design], panel: Panel, order: int) -> bool:
    """Whether strength reads the signs of ties that are drawn without any."""
    layers = {parts_of(name).layer for name in designs}
    if layers != {"interaction", STRENGTH} or not (panel.codes < 0).any():
        return False
    return _differ([designs[name] for name in of_strength(designs)], panel, order, np.negative)


def level_counts(weights: Int[np.ndarray, "node node"], panel: Panel, signed: bool) -> dict[str, int]:
    """The number of ties at each level, by sign if the model has signs."""
    top, copies = num_levels(panel), 1 if panel.directed else 2
    if not signed:
        return {f"level {k}": int((abs(weights) == k).sum()) // copies for k in range(1, top + 1)}
    return {f"{k:+d}": int((weights == k).sum()) // copies for k in range(-top, top + 1) if k}
