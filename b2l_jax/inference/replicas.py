"""Building likelihood surfaces: moving replicas to the posterior, then running them until it holds still."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from b2l_jax.inference.block import Block
from b2l_jax.inference.importance import Accuracy, Weighted, accuracy, approximate, unsupported
from b2l_jax.inference.loglik import Normal, Points, Posterior
from b2l_jax.inference.pooling import HALVES, Pool
from b2l_jax.sampling.sampler import BATCH, Run

NUM_REPLICAS = HALVES * BATCH
MAX_MOVES = 16
MAX_RECORDS = 128
MAX_SWEEPS = 16384
# Rows that one replica may read: some minutes of a core, for all replicas together.
MAX_WORK = 10**10
# With the error of the draws themselves, this keeps each mean within 0.05 sd.
TOLERANCE = 0.04


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The surfaces of a block, and the posterior that they give."""

    pools: dict[str, Pool]
    posterior: Posterior
    weighted: Weighted
    settled: bool  # whether the posterior lies where the replicas do
    accuracy: Accuracy | None = None

    @property
    def trusted(self) -> bool:
        # A run that ends a little short of its aim is still usable, and its mcse says by how much.
        return self.settled and (self.accuracy is None or self.accuracy.within(2 * TOLERANCE))

    def measured(self, block: Block, rng: np.random.Generator) -> Accuracy:
        return accuracy(self.pools, block.prior.slices, self.weighted, rng)


def contrastive_divergence(
    block: Block,
    rng: np.random.Generator,
    lengths: tuple[int, ...] = (1, 1, 2, 2, 4, 4, 8, 8),
    count: int = NUM_REPLICAS,
) -> Normal:
    """Newton steps on statistics from short runs, which start at the data and so cannot stray far."""
    guess = block.pseudo_fit
    exact = Posterior(
        block.prior, {name: part for name, part in block.pseudo.parts.items() if name not in block.simulated}
    )
    for length in lengths if block.simulated else ():
        _, gradient, information = exact.derivatives(guess.mean)
        noise = np.zeros_like(information)
        for name, sampler in block.simulated.items():
            at = block.prior.slices[name]
            ends = sampler.run(np.tile(guess.mean[at], (count, 1)), rng, 1, length).differences[:, 0]
            gradient[at] -= ends.mean(1).sum(0)
            noise[at, at] = sum(np.atleast_2d(np.cov(own.T)) for own in ends)
            # A few runs understate the variance in some direction; the conditional variance steadies it.
            local = block.pseudo.parts[name].derivatives(guess.mean[at])[2]
            information[at, at] += 0.8 * noise[at, at] + 0.2 * local
        cov = np.linalg.inv(information)
        step = cov @ gradient
        reach = np.sqrt(step @ block.pseudo.derivatives(guess.mean)[2] @ step)
        guess = Normal(guess.mean + step * min(1.0, _stride(block) / max(reach, 1e-12)), cov)
    return guess


def _stride(block: Block) -> float:
    """The longest step, in the pseudo-posterior's sds. It is about a tenth of a logit for each dyad."""
    return 3 + 0.1 * np.sqrt(sum(sampler.num_free for sampler in block.samplers.values()))


def _spread(block: Block, points: Points) -> Points:
    """Replicas a little wider than the posterior, unless there are so many terms that they barely overlap."""
    centre = points.mean(0)
    return centre + (points - centre) * (1.15 if block.prior.size <= 8 else 1.0)


def _around(guess: Normal, rng: np.random.Generator) -> Points:
    return guess.mean + rng.standard_normal((NUM_REPLICAS, len(guess.mean))) @ guess.root.T


def _gap(placed: Normal, found: Normal) -> float:
    """How ill the replicas fit a posterior: its shift in their sds, or the log of a ratio of widths."""
    shift = np.linalg.norm(placed.standardise(found.mean[None])) / len(placed.mean) ** 0.25
    widths = np.linalg.svd(np.linalg.solve(placed.root, found.root), compute_uv=False)
    return float(max(shift, 1.5 * abs(np.log(np.maximum(widths, 1e-12))).max()))


class Replicas:
    """Chains at fixed coefficients that trade networks, and all that they have recorded there."""

    def __init__(self, block: Block, points: Points, rng: np.random.Generator) -> None:
        self.block, self.rng = block, rng
        self.points = block.split(_spread(block, points))
        self.runs: dict[str, Run] = {}
        self.records: dict[str, np.ndarray] = {}
        self.length = 0

    def _advance(self, num_records: int, thin: int) -> dict[str, np.ndarray]:
        for name, sampler in self.block.simulated.items():
            previous = self.runs.get(name)
            self.runs[name] = sampler.run(
                self.points[name], self.rng, num_records, thin, previous=previous, swap=True
            )
        return {name: run.differences for name, run in self.runs.items()}

    def start(self, length: int, burn_in: int) -> None:
        self._advance(1, burn_in)
        self.length = length
        self.records = self._advance(min(length, MAX_RECORDS), max(length // MAX_RECORDS, 1))

    def double(self) -> None:
        """Run as long again. The first quarter of the whole is burn-in, as ever."""
        if self.length < MAX_RECORDS:
            old, new = self.records, self._advance(self.length, 1)
        else:
            old = {name: records[:, 1::2] for name, records in self.records.items()}
            new = self._advance(MAX_RECORDS // 2, 2 * self.length // MAX_RECORDS)
        self.records = {name: np.concatenate([old[name], new[name]], axis=1) for name in new}
        self.length *= 2

    def pooled(self) -> tuple[dict[str, Pool], Posterior]:
        pools = {name: Pool(self.points[name], records) for name, records in self.records.items()}
        parts = {**self.block.pseudo.parts, **{name: pool.surface for name, pool in pools.items()}}
        return pools, Posterior(self.block.prior, parts)


def _step(block: Block, pools: dict[str, Pool], posterior: Posterior, placed: Normal) -> tuple[Normal, bool]:
    """The best guess that the records can support, and whether they support the mode itself."""
    for reach in (None, 16.0, 4.0, 1.0, 0.25, 0.05):
        found = posterior.laplace(
            placed.mean, None if reach is None else Normal(placed.mean, reach * placed.cov)
        )
        if not unsupported(pools, block.prior.slices, found.mean[None]):
            break
    if reach is None:
        return found, True
    # Past the records the surface has no curvature, so the width may only grow by steps.
    return Normal(found.mean, posterior.laplace(found.mean, Normal(found.mean, 4 * placed.cov)).cov), False


def locate(block: Block, rng: np.random.Generator, start: Normal | None = None) -> Surfaces:
    """Rough surfaces, from short runs that are moved until the posterior lies among them."""
    if not block.simulated:
        return Surfaces({}, block.pseudo, approximate(block.pseudo, block.pseudo_fit, rng), True)
    placed = start or contrastive_divergence(block, rng)
    points = _around(placed, rng)
    for move in range(MAX_MOVES):
        # Each round starts again from the data, so that a network that ran away is not carried along.
        replicas = Replicas(block, points, rng)
        length = 16 << min(move // 3, 2)
        replicas.start(length, length // 2)
        pools, posterior = replicas.pooled()
        found, supported = _step(block, pools, posterior, placed)
        points = _around(found, rng)
        if supported:
            weighted = approximate(posterior, found, rng)
            sample = weighted.resample(NUM_REPLICAS, rng)
            if weighted.ess > NUM_REPLICAS and unsupported(pools, block.prior.slices, sample) < 0.5:
                found, points = weighted.moments, sample
                if _gap(placed, found) < 1.0:
                    return Surfaces(pools, posterior, weighted, True)
        placed = found
        if move >= 5 and move * length * block.work > MAX_WORK / 2:
            break
    wide = np.concatenate([_around(placed, rng) for _ in range(10)])
    return Surfaces(pools, posterior, Weighted(block.prior.inside(wide), np.zeros(len(wide))), False)


def refine(
    block: Block,
    rough: Surfaces,
    rng: np.random.Generator,
    tolerance: float = TOLERANCE,
    report: Callable[[float], None] = lambda fraction: None,
) -> Surfaces:
    """Double the runs, and move the replicas when they no longer fit, until the measured error is small."""
    if not block.simulated or not rough.settled:
        return rough
    longest = int(np.clip(MAX_WORK // block.work, 128, MAX_SWEEPS))
    current, replicas, length, spent = rough, None, 64, 0
    while True:
        if replicas is None:
            placed = current.weighted.moments
            replicas = Replicas(block, current.weighted.resample(NUM_REPLICAS, rng), rng)
            replicas.start(length, max(length // 2, 48))
            spent += length
        else:
            spent += replicas.length
            replicas.double()
        pools, posterior = replicas.pooled()
        weighted = approximate(posterior, current.weighted.moments, rng)
        if weighted.ess < NUM_REPLICAS / 2 or (gap := _gap(placed, weighted.moments)) > 3:
            # Longer runs reached networks that the short ones never did, and the posterior is elsewhere.
            found, _ = _step(block, pools, posterior, placed)
            wide = np.concatenate([_around(found, rng) for _ in range(10)])
            current = Surfaces(
                pools, posterior, Weighted(block.prior.inside(wide), np.zeros(len(wide))), False
            )
            gap = np.inf
        else:
            error = accuracy(pools, block.prior.slices, weighted, rng)
            current = Surfaces(pools, posterior, weighted, gap < 1.0, error)
            if current.settled and error.within(tolerance):
                return current
            report(min((tolerance / max(error.mean_error.max(), 1e-9)) ** 2, 0.9))
        if spent + replicas.length > 2 * longest:
            return current
        if gap > 0.6:
            length, replicas = min(2 * replicas.length, longest), None
