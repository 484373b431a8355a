"""Log-likelihoods of one form: `-Σ_g count_g · logsumexp_i(θ · difference_gi + log_weight_gi)`.

A group `g` is a dyad and `i` its states for a pseudo-likelihood, which is exact for independent dyads.
A group is a transition and `i` its simulated networks for a surface.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.special import logsumexp, softmax

from b2l_jax.model.priors import Prior
from b2l_jax.sampling.sampler import Sampler

Vector = Float[np.ndarray, " term"]
Matrix = Float[np.ndarray, "term term"]
Points = Float[np.ndarray, "point term"]


class Differentiable(NamedTuple):
    """A log-likelihood as JAX evaluates it. With the terms first, one matrix product serves all groups."""

    differences: Float[np.ndarray, "term group*item"]
    log_weights: Float[np.ndarray, "group item"]
    counts: Float[np.ndarray, " group"]
    centre: Vector

    def __call__(self, theta: Float[Array, " term"]) -> Float[Array, ""]:
        return _value(self, theta - self.centre)


def _value_and_gradient(part: Differentiable, step: Float[Array, " term"]) -> tuple[Array, Array]:
    """Written out, because XLA takes gigabytes to compile the automatic gradient of a large surface."""
    exponents = jnp.matmul(step, part.differences, precision="highest").reshape(part.log_weights.shape)
    exponents = lax.optimization_barrier(exponents + part.log_weights)
    top = exponents.max(1)
    weights = lax.optimization_barrier(jnp.exp(exponents - top[:, None]))
    totals = weights.sum(1)
    shares = (weights * (part.counts / totals)[:, None]).ravel()
    value = -((jnp.log(totals) + top) * part.counts).sum()
    return value, -jnp.matmul(part.differences, shares, precision="highest")


@jax.custom_jvp
def _value(part: Differentiable, step: Float[Array, " term"]) -> Array:
    return _value_and_gradient(part, step)[0]


@_value.defjvp
def _value_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(*primals)
    return value, (gradient * tangents[1]).sum()


class LogLikelihood(NamedTuple):
    """A concave function of the coefficients, evaluated with NumPy."""

    differences: Float[np.ndarray, "group term item"]
    log_weights: Float[np.ndarray, "group item"]
    counts: Float[np.ndarray, " group"]
    # The coefficients that `log_weights` refer to. Working from nearby keeps float32's digits.
    centre: Vector

    def differentiable(self) -> Differentiable:
        flat = self.differences.swapaxes(0, 1).reshape(len(self.centre), self.log_weights.size)
        return Differentiable(flat, *self[1:])

    def exponents(self, points: Points) -> Float[np.ndarray, "group point item"]:
        return (points - self.centre).astype(self.differences.dtype) @ self.differences + self.log_weights[
            :, None
        ]

    def pieces(self, points: Points) -> list[Points]:
        """The points in groups whose exponents take little memory."""
        return np.array_split(points, 1 + len(points) * self.log_weights.size // 2**21)

    def values(self, points: Points) -> Float[np.ndarray, " point"]:
        totals = []
        for piece in self.pieces(points):
            weights, top = relative_weights(self.exponents(piece))
            totals.append(-self.counts @ (np.log(weights.sum(2)) + top.astype(float)))
        return np.concatenate(totals)

    def derivatives(self, theta: Vector) -> tuple[float, Vector, Matrix]:
        """The value, the gradient, and the information (minus the Hessian)."""
        differences = self.differences.astype(float)
        exponents = (theta - self.centre) @ differences + self.log_weights
        weights = softmax(exponents, axis=1)
        means = (differences * weights[:, None]).sum(2)
        spread = (differences - means[..., None]) * np.sqrt(weights * self.counts[:, None])[:, None]
        return (
            -self.counts @ logsumexp(exponents, axis=1),
            -self.counts @ means,
            np.tensordot(spread, spread, ([0, 2],) * 2),
        )

    def centred(self, centre: Vector) -> "LogLikelihood":
        """The same function up to a constant, in float32, and most precise near `centre`."""
        exponents = (centre - self.centre) @ self.differences.astype(float) + self.log_weights
        exponents -= logsumexp(exponents, axis=1, keepdims=True)
        return LogLikelihood(
            self.differences.astype(np.float32), exponents.astype(np.float32), self.counts, centre
        )


def relative_weights(exponents: Float[np.ndarray, "*group item"]) -> tuple[np.ndarray, np.ndarray]:
    """`exp(exponents - top)` and `top`, in place. The floor keeps slow denormal numbers away."""
    top = exponents.max(-1, keepdims=True)
    exponents -= top
    return np.exp(np.maximum(exponents, -40, out=exponents), out=exponents), top[..., 0]


def pseudo_likelihood(sampler: Sampler, dependence: float = 1.0) -> LogLikelihood:
    """The product of each free dyad's probability given the rest. Like dyads are counted together."""
    changes = sampler.changes
    if not len(changes):
        changes = np.zeros((1, 1, changes.shape[2]))
    flat = np.ascontiguousarray(changes.reshape(len(changes), -1).round(7) + 0.0)
    _, first, counts = np.unique(flat.view(f"V{flat[0].nbytes}"), return_index=True, return_counts=True)
    rows = changes[first]
    offsets = rows[..., -2] + dependence * rows[..., -1]
    return LogLikelihood(rows[..., :-2].mT.copy(), offsets, counts.astype(float), np.zeros(rows.shape[2] - 2))


class Normal(NamedTuple):
    """A guess at a posterior."""

    mean: Vector
    cov: Matrix

    @property
    def sd(self) -> Vector:
        return np.sqrt(np.diag(self.cov))

    @property
    def root(self) -> Matrix:
        values, vectors = np.linalg.eigh(self.cov / np.outer(self.sd, self.sd))
        return self.sd[:, None] * vectors * np.sqrt(np.maximum(values, 1e-12))

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        return self.mean + rng.standard_normal((count, len(self.mean))) @ self.root.T

    def standardise(self, points: Points) -> Points:
        return np.linalg.solve(self.root, (points - self.mean).T).T

    @classmethod
    def of(cls, points: Points, weights: np.ndarray | None = None) -> "Normal":
        return cls(np.average(points, 0, weights), np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0)))


@dataclass(frozen=True)
class Posterior:
    """A block's prior times a log-likelihood for each of its components."""

    prior: Prior
    parts: Mapping[str, LogLikelihood]

    def log_prob(self, points: Points) -> Float[np.ndarray, " point"]:
        values = [part.values(points[:, self.prior.slices[name]]) for name, part in self.parts.items()]
        return self.prior.log_prob(points) + sum(values)

    def derivatives(self, theta: Vector, anchor: Normal | None = None) -> tuple[float, Vector, Matrix]:
        """As for a log-likelihood, with a normal in place of the prior, and times `anchor`."""
        value, gradient, information = 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        for mean, cov in [self.prior.moments, *([anchor] if anchor else [])]:
            precision = np.linalg.inv(cov)
            value -= 0.5 * (theta - mean) @ precision @ (theta - mean)
            gradient -= precision @ (theta - mean)
            information += precision
        for name, part in self.parts.items():
            at = self.prior.slices[name]
            own = part.derivatives(theta[at])
            value += own[0]
            gradient[at] += own[1]
            information[at, at] += own[2]
        return value, gradient, information

    def laplace(self, start: Vector, anchor: Normal | None = None) -> Normal:
        """The mode and the curvature there, by Newton's method with step halving."""
        theta, (value, gradient, information) = start, self.derivatives(start, anchor)
        for _ in range(100):
            step = np.linalg.solve(information, gradient)
            if step @ gradient < 1e-8:
                break
            for _ in range(60):
                trial = self.derivatives(theta + step, anchor)
                if trial[0] >= value + 0.1 * step @ gradient:
                    break
                step = step / 2
            else:
                break
            theta, (value, gradient, information) = theta + step, trial
        return Normal(theta, np.linalg.inv(information))
