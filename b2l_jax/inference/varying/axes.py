"""Solving for one effect of the nodes, when each chain has its own sd for it.

The effect's prior is the same in every direction. So along the principal axes of its information, it adds to
the diagonal alone, and all chains share one decomposition. A system for each chain would cost the cube of the
nodes at every step.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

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

    def solve(self, factors: ByChain, prior: Precision, given: Values) -> Values:
        """The values that the matrices, times each chain's factor, and the prior take to `given`."""
        reduced, systems, parts = given.copy(), [], []
        for own in self.batches:
            variances = 1 / (own.strengths * factors + prior.diagonal[own.nodes])
            alone, weights = variances * (own.axes.mT @ given[own.nodes]), variances * factors
            np.subtract.at(reduced, own.rest, factors * (own.edge.mT @ alone))
            through = (weights.mT @ own.edge_squares).swapaxes(0, 1).reshape(-1, *own.corner.shape)
            systems.append(System(own.rest, factors[:, None, None, None] * (own.corner - through)))
            parts.append((alone, weights))
        values = Inverse(self.border, systems, prior).times(reduced)
        for own, (alone, weights) in zip(self.batches, parts, strict=True):
            values[own.nodes] = own.axes @ (alone - weights * (own.edge @ values[own.rest]))
        return values
