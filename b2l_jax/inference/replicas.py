"""Chains at fixed coefficients that trade networks, and what they record."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh

from b2l_jax.inference.block import Block
from b2l_jax.inference.loglik import Points, Posterior
from b2l_jax.inference.pooling import HALVES, Pool
from b2l_jax.sampling.sampler import BATCH, Run

NUM_REPLICAS = HALVES * BATCH
FIRST_RECORDS, MAX_RECORDS = 64, 512

Records = Float[np.ndarray, "transition record replica term"]


def memory(records: Records) -> float:
    """About four times the slowest statistic's autocorrelation time, as a share of the run.

    It is the variance of the gap between a chain's two halves over that within them. It is small where
    the chains forget quickly, and near 4 where they only drift.
    """
    first, second = np.split(records, 2, axis=1)
    gaps = (second.mean(1) - first.mean(1)).reshape(-1, records.shape[3])
    within = np.concatenate([half - half.mean(1, keepdims=True) for half in (first, second)]).reshape(
        -1, gaps.shape[1]
    )
    # The floor keeps statistics that hardly ever change, and so hardly matter, from deciding.
    floor = np.diag(0.01 + 1e-6 * within.var(0))
    return float(
        eigh(gaps.T @ gaps / len(gaps), within.T @ within / len(within) + floor, eigvals_only=True)[-1]
    )


class Replicas:
    """The replicas of one block. They start at the data, or with the networks of `earlier` ones."""

    def __init__(
        self, block: Block, points: Points, rng: np.random.Generator, earlier: "Replicas | None" = None
    ):
        self.block, self.rng = block, rng
        # A little wider than the posterior, unless there are so many terms that they barely overlap.
        centre = points.mean(0)
        self.points = block.split(centre + (points - centre) * (1.15 if block.prior.size <= 8 else 1.0))
        self.runs: dict[str, Run] = dict(earlier.runs) if earlier else {}
        self.records: dict[str, Records] = {}
        self.num_records, self.thin = 0, 1

    @property
    def length(self) -> int:
        return self.num_records * self.thin

    def advance(self, num_records: int, thin: int, swap: bool = True) -> dict[str, Records]:
        for name, sampler in self.block.simulated.items():
            self.runs[name] = sampler.run(
                self.points[name], self.rng, num_records, thin, previous=self.runs.get(name), swap=swap
            )
        return {name: run.differences for name, run in self.runs.items()}

    def burn_in(self, length: int) -> bool:
        """Run without swaps, and say whether the chains forgot their start several times over."""
        count = min(length, FIRST_RECORDS // 2)
        records = self.advance(count, length // count, swap=False)
        self.records = {name: own[:, count // 4 :] for name, own in records.items()}
        return max(map(memory, records.values())) < 2

    def record(self, length: int) -> None:
        self.num_records = min(length, FIRST_RECORDS)
        self.thin = length // self.num_records
        self.records = self.advance(self.num_records, self.thin)

    def double(self) -> None:
        """Run as long again. Once the records are many, thin them."""
        step = 2 if self.num_records >= MAX_RECORDS else 1
        self.thin *= step
        new = self.advance(self.num_records // step, self.thin)
        self.records = {
            name: np.hstack([old[:, step - 1 :: step], new[name]]) for name, old in self.records.items()
        }
        self.num_records *= 2 // step

    def pooled(self) -> tuple[dict[str, Pool], Posterior]:
        pools = {name: Pool(self.points[name], records) for name, records in self.records.items()}
        parts = {**self.block.pseudo.parts, **{name: pool.surface for name, pool in pools.items()}}
        return pools, Posterior(self.block.prior, parts)
