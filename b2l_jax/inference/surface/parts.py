"""Surfaces for components with many terms.

There a typical posterior draw lies so far from every replica that hardly a record speaks for it. So the
surface takes a network as the sum of `1 / reach²` independent parts, each of which is moved only `reach` as
far, to where the replicas are. That keeps the curvature, and shrinks the skewness by `reach`.

Further chains, the scouts, run at draws from the posterior itself. A linear term makes the surface's average
slope at them the simulated one, which is what fixes the posterior's mean. Their misfits show what is left.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from b2l_jax.inference.block import Block
from b2l_jax.inference.surface.mbar import Pool
from b2l_jax.sampling.loglik import LogLikelihood, Points, relative_weights

# Support falls by about 0.6 for each direction that one network informs. Records cover up to the first
# number of them. Beyond it, the reach makes it as if there were the second.
MAX_DIRECTIONS, DIRECTIONS_OF_A_PART = 9, 4.5
# A scout's misfit is cut to this multiple of the median one. A scout that ran away says that the posterior
# does not reach there, and not by how much.
LONGEST_MISFIT = 5


def reach_of(block: Block, name: str) -> float:
    """1 where records can cover the component's posterior as it is."""
    sampler, at = block.samplers[name], block.prior.slices[name]
    information = sampler.pseudo.derivatives(block.pseudo_fit.mean[at])[2]
    # Transitions share the information, and each has a surface of its own.
    free = [np.count_nonzero(transition.free) for transition in sampler.cut.transitions]
    directions = np.trace(information @ block.pseudo_fit.cov[at, at]) * max(free) / sum(free)
    return 1.0 if directions <= MAX_DIRECTIONS else float(np.sqrt(DIRECTIONS_OF_A_PART / directions))


@dataclass(frozen=True, eq=False, kw_only=True)
class PoolOfParts(Pool):
    reach: float
    scouts: Points
    scouted: Float[np.ndarray, "scout feature"]  # their mean statistics, summed over transitions
    cov: Float[np.ndarray, "term term"]  # of the posterior, roughly

    def _slopes(self, values: Float[np.ndarray, "scout feature"]) -> Points:
        """Statistics as slopes of the log-likelihood."""
        if self.curve is None:
            return -values
        return -np.stack(
            [self.curve.jacobian(theta) @ own for theta, own in zip(self.scouts, values, strict=True)]
        )

    @cached_property
    def _excess(self) -> Float[np.ndarray, "scout feature"]:
        """Each scout's mean statistics, less those that the parts alone would give it."""
        whole, steps = self._solved[0], (self.reach * self.steps_to(self.scouts)).astype(np.float32)
        weights, _ = relative_weights(steps @ whole.differences + whole.log_weights[:, None])
        excess = (
            self.scouted
            - (weights @ whole.differences.mT / weights.sum(2, keepdims=True)).sum(0) / self.reach
        )
        middle = np.median(excess, axis=0)
        slopes = self._slopes(excess - middle)
        lengths = np.sqrt(((slopes @ self.cov) * slopes).sum(1))
        longest = LONGEST_MISFIT * np.median(lengths)
        return middle + (excess - middle) * (longest / np.maximum(lengths, longest))[:, None]

    @property
    def misfits(self) -> Points:
        """The slope of the log-likelihood that was simulated at each scout, less the surface's."""
        return self._slopes(self._excess - self._excess.mean(0))

    @cached_property
    def surface(self) -> LogLikelihood:
        whole = self._solved[0]
        linear = (self.reach**2 * self._excess.mean(0) / len(whole.counts)).astype(np.float32)
        return whole._replace(
            differences=self.reach * whole.differences + linear[:, None], counts=whole.counts / self.reach**2
        )

    def variants(self, points: Points) -> Float[np.ndarray, "point variant"]:
        """The scouts would set each variant's slope anew, so a variant keeps only what is not linear."""
        values = super().variants(points)
        basis, _ = np.linalg.qr(np.c_[np.ones(len(points)), points])
        return values - basis @ (basis.T @ (values - values[:, :1]))
