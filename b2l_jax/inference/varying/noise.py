"""The noise of a step, which each coarse chain shares with its fine ones."""

import math
from functools import cache

import numpy as np
from jaxtyping import Float

from b2l_jax.inference.langevin.step import COARSENESS, num_fine


@cache
def _sharing(num_chains: int) -> Float[np.ndarray, "fine chain"]:
    fine = np.eye(num_fine(num_chains))
    return np.c_[fine, fine.reshape(len(fine), -1, COARSENESS).sum(2) / COARSENESS**0.5]


def normals(rng: np.random.Generator, shape: tuple[int, ...], axis: int = -1) -> Float[np.ndarray, "*shape"]:
    """The chains lie along this axis, and a coarse one gets the scaled sum of its fine ones' numbers.

    So chance moves its mean much as it moves theirs, and their difference shows a bias sooner.
    """
    others = list(shape)
    sharing = _sharing(others.pop(axis))
    shared = rng.standard_normal((math.prod(others), len(sharing))) @ sharing
    return np.moveaxis(shared.reshape(*others, shape[axis]), -1, axis)
