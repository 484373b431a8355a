"""Pooling records from many coefficients into one likelihood surface, with its error.

The replicas' normalising constants come from reverse logistic regression (Geyer 1994), also known as MBAR.
The error comes from a jackknife over two independent halves of the replicas and four stretches of time.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from b2l_jax.runtime.threads import cached_property
from b2l_jax.sampling.curve import Curve
from b2l_jax.sampling.loglik import LogLikelihood, Points, relative_weights

HALVES, STRETCHES = 2, 4
BLOCKS = HALVES * STRETCHES
# The solver ends when every replica claims its own number of records to within this share, which is far
# below the records' noise. That takes a few steps, unless some replicas do not overlap.
CLAIM_TOLERANCE, MAX_STEPS = 2e-3, 60
# Levenberg's damping: where it starts, its range, and its factors after a good step and a bad one.
FIRST_DAMPING, LEAST_DAMPING, MAX_DAMPING, EASING, STIFFENING = 1e-4, 1e-5, 1e3, 5, 10
# A rise of the loss by less than this is float32's rounding.
ROUNDING = 1e-2
# Keeps a ratio of weights inside float32's range.
MAX_LOG_RATIO = 30
# The gap between the halves has an sd of two errors, and seldom passes 2.5 of those.
GAP_IN_ERRORS = 5


def _log_weights(
    exponents: Float[np.ndarray, "replica item"], counts: Float[np.ndarray, " replica"], log_norm: np.ndarray
) -> tuple[Float[np.ndarray, " item"], Float[np.ndarray, " replica"]]:
    """Each record's log weight and each replica's log normalising constant, by damped Newton steps."""

    def evaluate(log_norm: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        shares, top = relative_weights(
            (exponents + (np.log(counts) - log_norm).astype(np.float32)[:, None]).T
        )
        total = shares.sum(1)
        log_mixture = np.log(total).astype(float) + top
        return log_mixture.sum() + counts @ log_norm, shares / total[:, None], -log_mixture

    loss, shares, log_weights = evaluate(log_norm)
    damping = FIRST_DAMPING
    for _ in range(MAX_STEPS):
        claimed = shares.sum(0, dtype=float)
        if abs(claimed / counts - 1).max() < CLAIM_TOLERANCE or damping > MAX_DAMPING:
            break
        hessian = np.diag(claimed + damping * counts) - shares.T @ shares
        step = np.linalg.solve(hessian, claimed - counts)
        trial = evaluate(log_norm + step)
        if trial[0] <= loss + ROUNDING:
            log_norm, (loss, shares, log_weights), damping = (
                log_norm + step,
                trial,
                max(damping / EASING, LEAST_DAMPING),
            )
        else:
            damping *= STIFFENING
    return log_weights, log_norm


def _first_guess(
    offsets: Float[np.ndarray, "replica term"], differences: np.ndarray, size: int
) -> np.ndarray:
    """Log normalising constants as they would be if the statistics were normal."""
    mean, spread = differences.mean(1), offsets @ (differences - differences.mean(1, keepdims=True))
    tilt = spread.var(1)
    # The pooled variance is that within replicas plus that between them.
    return offsets @ mean + tilt / (1 + np.sqrt(1 + 4 * tilt / max(size, 1)))


@dataclass(frozen=True, eq=False)
class Pool:
    """The records of one component, from replicas that ran in two independent halves."""

    replicas: Points
    records: Float[np.ndarray, "transition record replica feature"]
    curve: Curve | None = None  # without one, the features are the terms
    signs: Float[np.ndarray, " transition"] | float = 1.0  # see `Simulator.signs`

    @property
    def _steps(self) -> Float[np.ndarray, "replica feature"]:
        """From their centre to the replicas, in the coefficients of the features."""
        points = np.r_[self.replicas, self.replicas.mean(0)[None]]
        natural = self.curve.natural(points) if self.curve else points
        return natural[:-1] - natural[-1]

    @cached_property
    def _solved(self) -> tuple[LogLikelihood, list[np.ndarray]]:
        num_transitions, num_records, num_replicas, size = self.records.shape
        centre = self.replicas.mean(0)
        differences = np.ascontiguousarray(self.records.reshape(num_transitions, -1, size).mT, np.float32)
        counts, offsets = np.full(num_replicas, float(num_records)), self._steps
        solved = [
            _log_weights(offsets.astype(np.float32) @ own, counts, _first_guess(offsets, own, len(centre)))
            for own in differences
        ]
        log_weights = np.stack([weights for weights, _ in solved])
        surface = LogLikelihood(
            differences, log_weights, self.signs * np.ones(num_transitions), centre, self.curve
        )
        return surface.centred(centre), [log_norm for _, log_norm in solved]

    @property
    def whole(self) -> LogLikelihood:
        """The log-likelihood as the records give it."""
        return self._solved[0]

    @property
    def surface(self) -> LogLikelihood:
        return self.whole

    @cached_property
    def _ratios(self) -> Float[np.ndarray, "transition item variant"]:
        """Each record's weight in each variant of the surface, as a multiple of its weight in the whole."""
        surface, log_norms = self._solved
        num_records, num_replicas = self.records.shape[1:3]
        half = np.tile(np.arange(num_replicas) * HALVES // num_replicas, num_records)
        stretch = np.repeat(np.arange(num_records) * STRETCHES // num_records, num_replicas)
        kept = [half * STRETCHES + stretch != block for block in range(BLOCKS)] + [half == 0, half == 1]
        offsets = self._steps.astype(np.float32)
        ratios = np.zeros((*surface.log_weights.shape, 1 + len(kept)), np.float32)
        ratios[..., 0] = 1
        for ratio, own, whole, log_norm in zip(
            ratios, surface.differences, surface.log_weights, log_norms, strict=True
        ):
            exponents = offsets @ own
            for variant, keep in enumerate(kept, 1):
                counts = keep.reshape(num_records, num_replicas).sum(0).astype(float)
                used = counts > 0
                log_weights, _ = _log_weights(exponents[used][:, keep], counts[used], log_norm[used])
                log_ratio = log_weights - whole[keep]
                ratio[keep, variant] = np.exp(
                    np.clip(log_ratio - np.median(log_ratio), -MAX_LOG_RATIO, MAX_LOG_RATIO)
                )
        return ratios

    def variants(self, points: Points) -> Float[np.ndarray, "point variant"]:
        """The log-likelihood from all records, then without each block, then from each half."""
        surface, values = self.whole, []
        for piece in surface.pieces(points):
            weights, top = relative_weights(surface.exponents(piece))
            values.append(
                -np.tensordot(
                    surface.counts, np.log(weights @ self._ratios) + top[..., None].astype(float), 1
                )
            )
        return np.concatenate(values)

    def support(self, points: Points) -> Float[np.ndarray, " point"]:
        """The effective number of records behind the surface at each point, in its worst transition."""
        weights, _ = relative_weights(self.whole.exponents(points))
        return (weights.sum(2) ** 2 / np.einsum("gpi,gpi->gp", weights, weights)).min(0)


def standard_error(estimates: Float[np.ndarray, " variant *shape"]) -> Float[np.ndarray, "*shape"]:
    """The error of the first of the estimates that `Pool.variants` led to."""
    jackknife = np.sqrt((BLOCKS - 1) * estimates[1 : 1 + BLOCKS].var(0))
    # Stretches of a chain that hardly moves agree with each other. The halves then do not.
    return np.maximum(jackknife, abs(estimates[-1] - estimates[-2]) / GAP_IN_ERRORS)
