"""Building likelihood surfaces: moving replicas to the posterior, then running until it holds still."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from b2l_jax.inference.block import Block
from b2l_jax.inference.divergence import starting_guess
from b2l_jax.inference.importance import Accuracy, Weighted, accuracy, approximate, unsupported
from b2l_jax.inference.loglik import Normal, Posterior
from b2l_jax.inference.pooling import Pool
from b2l_jax.inference.replicas import FIRST_RECORDS, NUM_REPLICAS, Replicas

MAX_MOVES = 12
MAX_SWEEPS = 8192
# The rows that a block's sweeps may read in all: about six minutes of one core.
MAX_WORK = 3 * 10**11
# With the error of the draws themselves, this keeps each mean within 0.05 sd.
TOLERANCE = 0.04


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The surfaces of a block, and the posterior that they give."""

    pools: dict[str, Pool]
    posterior: Posterior
    weighted: Weighted
    gap: float = 0.0  # how ill the replicas fit that posterior
    accuracy: Accuracy | None = None
    mixed: bool = True  # false if the burn-in had to end while the chains still drifted

    @property
    def settled(self) -> bool:
        return self.gap < 1

    @property
    def trusted(self) -> bool:
        # A run that ends a little short of its aim is still usable, and its mcse says by how much.
        return self.settled and self.mixed and (self.accuracy is None or self.accuracy.within(2 * TOLERANCE))

    def measured(self, rng: np.random.Generator) -> Accuracy:
        return self.accuracy or accuracy(self.pools, self.posterior.prior.slices, self.weighted, rng)


def without_simulation(block: Block, rng: np.random.Generator) -> Surfaces:
    """The pseudo-posterior, which is the posterior where the dyads are independent."""
    return Surfaces({}, block.pseudo, approximate(block.pseudo, block.pseudo_fit, rng))


def _affordable(block: Block, length: int) -> bool:
    """Whether the replicas can run this many sweeps more."""
    spent = sum(sampler.sweeps_run * sampler.work for sampler in block.simulated.values())
    return length <= MAX_SWEEPS and spent + NUM_REPLICAS * length * block.work <= MAX_WORK


def _cloud(block: Block, guess: Normal, rng: np.random.Generator) -> Weighted:
    points = guess.sample(10 * NUM_REPLICAS, rng)
    return Weighted(block.prior.inside(points), np.zeros(len(points)))


def _gap(placed: Normal, found: Normal) -> float:
    """The posterior's shift in the replicas' sds, or the log of a ratio of their widths."""
    shift = np.linalg.norm(placed.standardise(found.mean[None])) / len(placed.mean) ** 0.25
    widths = np.linalg.svd(np.linalg.solve(placed.root, found.root), compute_uv=False)
    # Replicas that are too wide only waste effort; those too narrow leave the tails unseen.
    return float(max(shift, 1.5 * np.log(widths.max()), -0.7 * np.log(widths.min() + 1e-12)))


def _read(replicas: Replicas, placed: Normal, rng: np.random.Generator) -> Surfaces:
    """The posterior as far as the records can support it. Past them, a step towards it."""
    pools, posterior = replicas.pooled()
    slices = posterior.prior.slices
    for reach in (None, 64.0, 16.0, 4.0, 1.0, 0.25, 0.05):
        found = posterior.laplace(
            placed.mean, None if reach is None else Normal(placed.mean, reach * placed.cov)
        )
        if not unsupported(pools, slices, posterior.prior.inside(found.mean[None])):
            break
    if reach is None:
        weighted = approximate(posterior, found, rng)
        if weighted.ess > NUM_REPLICAS / 2 and unsupported(pools, slices, weighted.resample(64, rng)) < 0.5:
            return Surfaces(pools, posterior, weighted, _gap(placed, weighted.moments))
    # Past the records the surface has no curvature, so the width may only grow by steps.
    width = np.linalg.inv(posterior.derivatives(found.mean, Normal(found.mean, 4 * placed.cov))[2])
    return Surfaces(pools, posterior, _cloud(replicas.block, Normal(found.mean, width), rng), np.inf)


def locate(block: Block, rng: np.random.Generator, start: Normal | None = None) -> Surfaces:
    """Rough surfaces, from short runs that are moved until the posterior lies among them."""
    if not block.simulated:
        return without_simulation(block, rng)
    weighted = _cloud(block, start or starting_guess(block, rng), rng)
    for move in range(MAX_MOVES):
        # Each round starts again from the data, so that a network that ran away is not carried along.
        replicas, length = Replicas(block, weighted.resample(NUM_REPLICAS, rng), rng), 16 << min(move // 4, 2)
        replicas.advance(1, length // 2)
        replicas.record(length)
        rough = _read(replicas, weighted.moments, rng)
        weighted = rough.weighted
        if rough.settled or (move >= 3 and not _affordable(block, 2 * length)):
            break
    return rough


def refine(
    block: Block,
    current: Surfaces,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda fraction: None,
) -> Surfaces:
    """Double the runs, and move the replicas when they no longer fit, until the measured error is small."""
    if not block.simulated or not current.settled:
        return current
    replicas, burn_in = None, 16
    while True:
        # Short runs misplace a model that mixes slowly, so its replicas move while they burn in.
        placed = current.weighted.moments
        replicas = Replicas(block, current.weighted.resample(NUM_REPLICAS, rng), rng, replicas)
        mixed = replicas.burn_in(burn_in)
        if mixed or burn_in >= MAX_SWEEPS // 4 or not _affordable(block, 6 * burn_in):
            break
        current, burn_in = _read(replicas, placed, rng), 2 * burn_in
    replicas.record(max(2 * burn_in, FIRST_RECORDS))
    moves = 0
    while True:
        current = replace(_read(replicas, placed, rng), mixed=mixed)
        if current.settled:
            error = current.measured(rng)
            current = replace(current, accuracy=error)
            if error.within(TOLERANCE):
                return current
            report(min((TOLERANCE / max(error.mean_error.max(), 1e-9)) ** 2, 0.9))
        stuck = moves >= MAX_MOVES // 3 and not current.settled
        if stuck or not mixed or not _affordable(block, 2 * replicas.length):
            return current
        if current.gap < 0.7 or moves >= MAX_MOVES // 3:
            replicas.double()
        else:
            placed, length, moves = current.weighted.moments, 2 * replicas.length, moves + 1
            replicas = Replicas(block, current.weighted.resample(NUM_REPLICAS, rng), rng, replicas)
            replicas.advance(1, burn_in // 2)
            replicas.record(length)
