"""Information that the data lack, which keeps a step within the range where they are nearly normal."""

import numpy as np
from jaxtyping import Float

from b2l_jax.inference.varying.spread import Matrices, Spread
from b2l_jax.names import OF_NODES
from b2l_jax.simulation.effects import Effects, Table

# A likelihood is nearly normal only within about one unit of log odds. So each effect is credited with this
# much further information, which keeps the steps of one that the data hardly bound under that unit.
LEAST_INFORMATION = 0.25
# It keeps the matrices invertible where an effect repeats a coefficient, or has no dyad.
JITTER = 1e-6


def invertible(
    matrices: Float[np.ndarray, "group copy copy"], least: float
) -> Float[np.ndarray, "group copy copy"]:
    return matrices + JITTER * (matrices + least) * np.eye(matrices.shape[1])


def floor_of(table: Table, effects: Effects, spread: Spread, slowness: float) -> Matrices:
    """For the terms and the groups, it is what a group's dyads would tell if all had one weight.

    The nodes are kept out of that weight, as so many would slow the coefficients down. Each node that has a
    dyad is held to the mean of its group, which leaves that mean free to trade with a coefficient. Where all
    steps are shorter by the `slowness`, a node gets less by its square. For what they cost, shorter steps
    remove more of the bias than this floor does.
    """
    varying, groups = effects.varying, effects.groups[effects.starts[:-1]][table.transitions]
    count = len(varying.of("group"))
    shares = max(count / 2, 1) / np.bincount(groups, table.counts)[groups].clip(1)
    weights = LEAST_INFORMATION * np.eye(len(table.changes))[..., None] * shares
    floor = spread.matrices(table.products(weights))
    for at, own in zip(spread.batches, floor, strict=True):
        places = spread.owners[at]
        has_dyad = np.diagonal(own, axis1=1, axis2=2) > 0
        for effect in varying.of(*OF_NODES):
            held = (has_dyad & (effect.at.start <= places) & (places < effect.at.stop))[..., None]
            centring = held * (np.eye(at.shape[1]) - held.mT / held.sum(1, keepdims=True).clip(1))
            own += LEAST_INFORMATION / slowness**2 * centring
    return [invertible(own, 1) for own in floor]
