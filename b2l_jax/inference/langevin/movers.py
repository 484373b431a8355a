"""Langevin steps on one block's coefficients, from scores that are simulated on the host."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from b2l_jax.component.loglik import Points
from b2l_jax.inference.langevin import steered
from b2l_jax.inference.langevin.adaptation import FIRST_STEP, learnt
from b2l_jax.inference.langevin.moments import Moments
from b2l_jax.inference.langevin.step import Record, Tuning, num_fine
from b2l_jax.inference.posterior import Normal
from b2l_jax.model.priors import Prior
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.seeds import raw_keys

Scores = Callable[[Mapping[str, Points]], Points]


class Path(NamedTuple):
    """One block's part of a round."""

    theta: Float[np.ndarray, "step chain term"]
    is_diverging: Bool[np.ndarray, "step chain"]
    moments: Moments | None  # Exact steps have no bias to measure.


def _summed_up(
    root: Array, origin: Array, theta: Array, records: Record, num_rounds: Array
) -> tuple[Array, Moments]:
    moments = Moments.of(origin, theta, records.gradients)
    return learnt(root, records.gradients[:, : num_fine(theta.shape[1])], num_rounds), moments


class Mover:
    """A block's chains. Between two steps of the gaps they take `num_steps` of their own."""

    def __init__(self, prior: Prior, guess: Normal, width: int, rng: np.random.Generator) -> None:
        position, self.root = steered.free_start(prior, guess, rng)
        self.prior, self.space = prior, steered.Space(prior.density, prior.is_decay)  # type: ignore[arg-type]
        self.positions, self.seed = np.tile(position, (width, 1)), raw_keys(rng)
        self.theta = np.tile(prior.inside(guess.mean[None]), (width, 1))
        self.num_steps, self.num_reported, self.time = 1, prior.size, 0
        self.recentre()
        self._seen: list[tuple[Float[np.ndarray, "chain term"], Record]] = []

    @property
    def coef(self) -> dict[str, Points]:
        return self.split(self.theta)

    @property
    def num_scores(self) -> int:
        """Those that one call of `advance` asks for."""
        return self.num_steps

    def step_for(self, duration: float) -> float:
        """The fine chains' step, if they take only one in this time."""
        return duration

    def split(self, theta: Points) -> dict[str, Points]:
        return {label: theta[:, at] for label, at in self.prior.slices.items()}

    def recentre(self) -> None:
        self.origin = self.theta.mean(0).astype(np.float32)

    def approach(self) -> None:
        """It starts at the pseudo-posterior's mode already."""

    def advance(self, scores: Scores, duration: float, is_early: bool = False) -> None:
        """By steps whose sizes add up to `duration`. Its coarse chains are stable even early on."""
        size, start = duration / self.num_steps, self.theta.astype(np.float32)
        tuning = Tuning(self.root, np.float32(size), np.int32(math.ceil(FIRST_STEP / size)), self.seed)  # type: ignore[arg-type]
        for number in range(self.num_steps):
            own = scores(self.coef).astype(np.float32)
            self.positions, theta, record = compiled(steered.stepped)(
                self.space, tuning, self.positions, own, np.int32(self.time)
            )
            self.theta, self.time = np.asarray(theta, float), self.time + 1
            self._seen += [(start, record)] * (number == 0)

    def end_round(self, num_rounds: int) -> Path:
        """Learns the metric from a round's steps. Returns where they began, and what they saw."""
        (theta, records), self._seen = jax.tree.map(lambda *own: np.stack(own), *self._seen), []
        self.root, moments = compiled(_summed_up)(
            self.root, self.origin, theta, records, np.int32(num_rounds)
        )
        return Path(theta, np.asarray(records.is_diverging), jax.device_get(moments))
