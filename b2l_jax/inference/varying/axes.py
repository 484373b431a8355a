"""Drawing one effect of the nodes, when each chain has its own sd for it.

The effect's prior is the same in every direction. So along the principal axes of its information, it adds to
the diagonal alone, and all chains share one decomposition. A system for each chain would cost the cube of the
nodes at every step.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from b2l_jax.inference.varying.noise import normals
from b2l_jax.inference.varying.spread import ByChain, Inverse, Matrices, Precision, Spread, System, Values


class Batch(NamedTuple):
    """Groups of one size. The *rest* is the border, and the effects of the group as a whole."""

    nodes: Int[np.ndarray, "group node"]  # This and the next are places in a row.
    rest: Int[np.ndarray, "group rest"]
    strengths: Float[np.ndarray, "group axis 1"]
    axes: Float[np.ndarray, "group node axis"]
    edge: Float[np.ndarray, "group axis rest"]
    edge_squares: Float[np.ndarray, "group axis rest*rest"]
    corner: Float[np.ndarray, "group rest rest"]


class Axes:
    """Parameters that are neither among the `nodes` nor the `rest` are held."""

    def __init__(
        self,
        spread: Spread,
        matrices: Matrices,
        nodes: Bool[np.ndarray, " parameter"],
        rest: Bool[np.ndarray, " parameter"],
    ) -> None:
        self.border, self.batches = spread.border, []
        self.idle = np.flatnonzero(spread.is_idle & (nodes | rest))
        for at, own in zip(spread.batches, matrices, strict=True):
            places = spread.owners[at]
            inner, outer = nodes[places[0]], rest[places[0]]
            strengths, axes = np.linalg.eigh(own[:, inner][..., inner])
            edge = axes.mT @ own[:, inner][..., outer]
            squares = (edge[..., None] * edge[:, :, None]).reshape(*strengths.shape, outer.sum() ** 2)
            corner = own[:, outer][..., outer]
            self.batches.append(
                Batch(places[:, inner], places[:, outer], strengths[..., None], axes, edge, squares, corner)
            )

    def drawn(self, factors: ByChain, prior: Precision, slope: Values, rng: np.random.Generator) -> Values:
        """A step to a new draw from a normal, from a point where the log of its density has this slope.

        Its precision is the prior's, plus the matrices times each chain's factor.
        """
        reduced, systems, parts = slope.copy(), [], []
        # The rest has few sizes, and a system costs about as much for one group as for all.
        for _, alike in groupby(self.batches, lambda own: own.rest.shape[1]):
            by_batch = []
            for own in alike:
                variances = 1 / (own.strengths * factors + prior.diagonal[own.nodes])
                alone, weights = variances * (own.axes.mT @ slope[own.nodes]), variances * factors
                left = own.corner.reshape(len(own.corner), 1, -1) - weights.mT @ own.edge_squares
                by_batch.append((own.rest, own.edge.mT @ alone, left))
                parts.append((alone + np.sqrt(variances) * normals(rng, alone.shape), weights))
            rest, passed, left = map(np.concatenate, zip(*by_batch, strict=True))
            np.subtract.at(reduced, rest, factors * passed)
            matrices = (factors[:, None] * left).swapaxes(0, 1).reshape(len(factors), *rest.shape, -1)
            systems.append(System(rest, matrices))
        step = Inverse(self.border, systems, prior).times(reduced, rng)
        for own, (alone, weights) in zip(self.batches, parts, strict=True):
            step[own.nodes] = own.axes @ (alone - weights * (own.edge @ step[own.rest]))
        variances = 1 / prior.diagonal[self.idle]
        step[self.idle] = variances * slope[self.idle] + np.sqrt(variances) * normals(rng, variances.shape)
        return step
