"""The prior of a block of components: its density, its moments and its draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from b2l_jax.errors import ModelError
from b2l_jax.model.sd_priors import SdPrior
from b2l_jax.model.standard import Standard, joined
from b2l_jax.network import MAX_DECAY

# Wide on the scale of log odds. Most networks are sparse, so `edges` is centred a little below 0. Both refer
# to the standard scale of any numeric covariates.
DEFAULT_SD, DEFAULT_EDGES = 5.0, -1.0
# A gamma's shape and rate: its mode is the usual 0.5, and 98% of it is under 3.
DECAY_PRIOR = (2.0, 2.0)
# A flat prior has no width; this one only keeps Newton steps finite.
FLAT_SD = 1e3
FLAT = "flat"
# A prior that is not normal is summed up by so many draws, without this share in each tail: a heavy tail
# has no variance.
NUM_DRAWS, TAIL = 4000, 0.01
# A point outside the support is moved to a quantile in this range, where the density is not yet small.
MARGINS = (0.002, 0.05)
# Further from a prior's centre than any bound that would be put on log odds.
FAR = 1e4


class Density(eqx.Module):
    """A prior as JAX sees it. Independent normals are arrays, so that the usual priors share compilations."""

    loc: Float[np.ndarray, " term"]
    precision: Float[np.ndarray, " term"]  # 0 where the prior is flat, or is one of `others`
    others: tuple[Any, ...]
    # The normals are those of `theta + centres @ theta`: an intercept's is taken at its covariates' means.
    centres: Float[np.ndarray, "term term"] | None
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def others_log_prob(self, theta: Float[Array, " term"]) -> Float[Array, ""]:
        total = jnp.zeros(())
        for other, at in zip(self.others, self.places, strict=True):
            value = theta[np.array(at)]
            inside = other.support(value)
            total += jnp.where(inside, other.log_prob(value), -jnp.inf).sum()
        return total

    def log_prob(self, theta: Float[Array, " term"]) -> Float[Array, ""]:
        """Up to a constant."""
        away = theta - self.loc
        away += 0 if self.centres is None else jnp.matmul(self.centres, theta, precision="highest")
        return -0.5 * (self.precision * away**2).sum() + self.others_log_prob(theta)

    def constrain(self, free: Float[Array, " term"]) -> tuple[Float[Array, " term"], Float[Array, ""]]:
        """Map real numbers into the support. Also gives their log density there, up to a constant."""
        theta, log_jacobian = free, 0.0
        for transform, at in self._transforms():
            theta = theta.at[at].set(transform(free[at]))
            log_jacobian += transform.log_abs_det_jacobian(free[at], theta[at]).sum()
        return theta, self.log_prob(theta) + log_jacobian

    def unconstrain(self, theta: Float[np.ndarray, "draw term"]) -> Float[np.ndarray, "draw term"]:
        free = theta.copy()
        for transform, at in self._transforms():
            free[:, at] = transform.inv(theta[:, at])
        return free

    def _transforms(self) -> Iterator[tuple[Any, np.ndarray]]:
        for other, at in zip(self.others, self.places, strict=True):
            from numpyro import distributions  # It is slow to import, and normal priors need none.

            yield distributions.biject_to(other.support), np.array(at)


_others_log_prob = jax.jit(jax.vmap(Density.others_log_prob, (None, 0)))


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of one block, over its components' coefficients laid end to end."""

    slices: dict[str, slice]
    density: Density
    default_loc: Float[np.ndarray, " term"]
    is_decay: Bool[np.ndarray, " term"]
    standard: Standard
    is_scaled: Bool[np.ndarray, " term"]  # where the default, or a flat prior, follows the standard scale
    sds: Sequence[SdPrior] = ()  # of varying coefficients, whose component is always a block by itself

    @property
    def size(self) -> int:
        return len(self.default_loc)

    @property
    def is_flat(self) -> Bool[np.ndarray, " term"]:
        flat = self.density.precision == 0
        flat[[at for places in self.density.places for at in places]] = False
        return flat

    @property
    def is_bounded(self) -> bool:
        far = self.moments[0] + FAR * np.r_[np.eye(self.size), -np.eye(self.size)]
        pairs = zip(self.density.others, self.density.places, strict=True)
        return not all(np.all(other.support(far[:, at])) for other, at in pairs)

    def log_prob(self, theta: Float[np.ndarray, "draw term"]) -> Float[np.ndarray, " draw"]:
        loc, precision = self.density.loc, self.density.precision
        away = theta - loc + (0 if self.density.centres is None else theta @ self.density.centres.T)
        total = 0.5 * (np.log(precision[precision > 0] / (2 * np.pi)).sum() - away**2 @ precision)
        if self.density.others:
            total = total + np.asarray(_others_log_prob(self.density, theta.astype(np.float32)))
        decays = theta[:, self.is_decay]
        return np.where(((decays >= 0) & (decays <= MAX_DECAY)).all(1) & ~np.isnan(total), total, -np.inf)

    def log_prob_with_sds(self, rows: Float[np.ndarray, "draw parameter"]) -> Float[np.ndarray, " draw"]:
        """Of the coefficients, and of the sds that follow them in a row."""
        total = self.log_prob(rows[:, : self.size]) if self.size else np.zeros(len(rows))
        return total + sum(own.log_prob(rows[:, at]) for at, own in enumerate(self.sds, self.size))

    @cached_property
    def _other_draws(self) -> list[np.ndarray]:
        pairs = zip(self.density.others, self.density.places, strict=True)
        return [_sample(other, len(at)) for other, at in pairs]

    @cached_property
    def moments(self) -> tuple[Float[np.ndarray, " term"], Float[np.ndarray, "term term"]]:
        """The centre and covariance of a normal that resembles the prior, heavy tails apart."""
        mean = self.density.loc.copy()
        cov = np.diag(
            1
            / np.where(self.density.precision, self.density.precision, (self.standard.spreads / FLAT_SD) ** 2)
        )
        for draws, at in zip(self._other_draws, self.density.places, strict=True):
            mean[list(at)] = np.median(draws, axis=0)
            cov[np.ix_(at, at)] = np.cov(np.clip(draws, *np.quantile(draws, [TAIL, 1 - TAIL], axis=0)).T)
        if self.density.centres is None:
            return mean, cov
        back = np.eye(self.size) - self.density.centres
        return back @ mean, back @ cov @ back.T

    def inside(self, theta: Float[np.ndarray, "draw term"]) -> Float[np.ndarray, "draw term"]:
        """The rows of `theta`, with those outside the support moved just inside it."""
        outside = np.flatnonzero(np.isinf(self.log_prob(theta)))
        theta, margins = theta.copy(), np.linspace(*MARGINS, len(theta))
        for draws, at in zip(self._other_draws, self.density.places, strict=True):
            # Each row gets its own margin, so that the moved rows do not all coincide.
            low, high = np.quantile(draws, [margins, 1 - margins], axis=0)[:, outside]
            theta[np.ix_(outside, np.array(at))] = np.clip(theta[np.ix_(outside, np.array(at))], low, high)
        return self.with_valid_decays(theta)

    def with_valid_decays(self, theta: Float[np.ndarray, "draw term"]) -> Float[np.ndarray, "draw term"]:
        return np.where(self.is_decay, np.minimum(abs(theta), MAX_DECAY), theta)

    def draws(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "draw term"]:
        if self.is_flat.any():
            raise ModelError("A flat prior cannot be drawn from. Give a proper one.")
        sds = np.sqrt(1 / np.where(self.density.precision, self.density.precision, 1))
        theta = rng.normal(self.density.loc, sds, (count, self.size))
        for other, at in zip(self.density.others, self.density.places, strict=True):
            theta[:, list(at)] = _sample(other, len(at), count, int(rng.integers(2**31)))
        return theta if self.density.centres is None else theta - theta @ self.density.centres.T

    def with_default(self, where: Bool[np.ndarray, " term"]) -> "Prior":
        """This prior, with the default in place of a flat one at `where`."""
        where = where & self.is_flat
        loc = np.where(where, self.default_loc, self.density.loc)
        default = (np.where(self.is_scaled, self.standard.spreads, 1) / DEFAULT_SD) ** 2
        precision = np.where(where, default, self.density.precision)
        return replace(self, density=replace(self.density, loc=loc, precision=precision))

    def described(self, name: str, terms: list[str]) -> list[str]:
        """A component's default priors that follow a numeric covariate, in words."""
        at, lines = self.slices[name], []
        centres = self.standard.centres[at, at]
        for place in np.flatnonzero((self.is_scaled & ~self.is_flat)[at]):
            loc, sd = self.density.loc[at][place], self.density.precision[at][place] ** -0.5
            means = [f"{terms[own]} adds {centres[place, own]:.6g}" for own in np.flatnonzero(centres[place])]
            lines.append(
                f"{terms[place]} ~ Normal({loc:zg}, {sd:.3g})" + f" where {' and '.join(means)}" * bool(means)
            )
        return lines


def _sample(
    distribution: Any, size: int, count: int = NUM_DRAWS, seed: int = 0
) -> Float[np.ndarray, "draw term"]:
    shape = (count, size) if vector_length(distribution) is None else (count,)
    try:
        return np.asarray(distribution.sample(jax.random.key(seed), shape), float).reshape(count, size)
    except NotImplementedError:
        raise ModelError(
            f"The prior {type(distribution).__name__} cannot be drawn from. Give a proper one, or 'flat'."
        ) from None


def vector_length(given: Any) -> int | None:
    """The length of a vector distribution, or None for what applies to each coefficient."""
    if isinstance(given, str) and given == FLAT:
        return None
    from numpyro import distributions

    if not isinstance(given, distributions.Distribution):
        raise ModelError(f"A prior is a NumPyro distribution, 'flat', or a dict of them, not {given!r}.")
    shape = given.shape()
    if (
        given.support.is_discrete
        or len(shape) > 1
        or distributions.biject_to(given.support).inverse_shape(shape) != shape
    ):
        raise ModelError(
            f"The prior {type(given).__name__} is not on a real number or a vector of them. Use one that is."
        )
    if (normal := normal_parameters(given)) and not (
        np.isfinite(normal[0] + normal[1]) & (normal[1] > 0)
    ).all():
        raise ModelError(
            "A normal prior needs a finite mean and an sd above 0. To fix a coefficient, use offset()."
        )
    return shape[0] if shape else None


def normal_parameters(given: Any) -> tuple[np.ndarray, np.ndarray] | None:
    from numpyro import distributions

    while isinstance(given, distributions.Independent | distributions.ExpandedDistribution):
        given = given.base_dist
    return (
        (np.asarray(given.loc, float), np.asarray(given.scale, float))
        if type(given) is distributions.Normal
        else None
    )


def together(priors: Sequence[Prior]) -> Prior:
    """Independent priors as one, with their coefficients laid end to end."""
    starts = np.cumsum([0] + [prior.size for prior in priors]).tolist()
    own, centres = list(zip(priors, starts, strict=False)), np.zeros((starts[-1], starts[-1]))
    for prior, start in own:
        at = slice(start, start + prior.size)
        centres[at, at] = 0 if prior.density.centres is None else prior.density.centres

    def laid(name: str) -> np.ndarray:
        return np.concatenate(list(map(attrgetter(name), priors)))

    density = Density(
        laid("density.loc"),
        laid("density.precision"),
        tuple(other for prior in priors for other in prior.density.others),
        centres if centres.any() else None,
        tuple(tuple(start + at for at in places) for prior, start in own for places in prior.density.places),
    )
    slices = {
        name: slice(start + at.start, start + at.stop)
        for prior, start in own
        for name, at in prior.slices.items()
    }
    standard = joined([prior.standard for prior in priors])
    return Prior(slices, density, laid("default_loc"), laid("is_decay"), standard, laid("is_scaled"))
