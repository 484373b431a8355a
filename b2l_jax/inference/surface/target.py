"""A posterior as a function that JAX can differentiate, for NUTS and the variational fit."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from b2l_jax.inference.posterior import Normal, Posterior
from b2l_jax.inference.surface.importance import Weighted
from b2l_jax.model.priors import Density
from b2l_jax.runtime import devices
from b2l_jax.runtime.pytrees import pytree
from b2l_jax.runtime.sizes import padded, round_up
from b2l_jax.sampling.loglik import MAX_STATES, NO_WEIGHT, Differentiable, LogLikelihood

# Coefficients are padded to a multiple of this, and distinct dyads to a power of 4 from 64 on.
TERM_STEP, LEAST_GROUPS, GROUP_FACTOR = 6, 64, 4
# Distinct records are padded to a power of 2, from this on.
LEAST_ITEMS = 1024
# The points whose moments standardise the coordinates.
NUM_POINTS = 2000


@pytree
class Target:
    """A posterior over standardised real coordinates. It is padded, so that blocks share a compilation."""

    density: Density
    parts: tuple[Differentiable, ...]
    picks: tuple[Float[np.ndarray, "own_term term"], ...]  # each part's coefficients out of the block's
    mean: Float[np.ndarray, " term"]
    root: Float[np.ndarray, "term term"]

    def coefficients(self, z: Float[Array, " term"]) -> tuple[Float[Array, " term"], Float[Array, ""]]:
        return self.density.constrain(self.mean + jnp.matmul(self.root, z, precision="highest"))

    def energy(self, z: Float[Array, " term"]) -> Float[Array, ""]:
        theta, log_prior = self.coefficients(z)
        pairs = zip(self.parts, self.picks, strict=True)
        return -log_prior - sum(part(jnp.matmul(pick, theta, precision="highest")) for part, pick in pairs)


def _width(size: int) -> int:
    return round_up(size, TERM_STEP)


def _widened(part: LogLikelihood) -> Differentiable:
    groups, size, items = part.differences.shape
    if items <= MAX_STATES:
        groups = max(LEAST_GROUPS, GROUP_FACTOR ** math.ceil(math.log2(groups) / math.log2(GROUP_FACTOR)))
    else:
        items = max(LEAST_ITEMS, 2 ** math.ceil(math.log2(items)))
    return LogLikelihood(
        padded(part.differences, groups, size if part.curve else _width(size), items),
        padded(padded(part.log_weights, len(part.counts), items, fill=NO_WEIGHT), groups, items),
        padded(part.counts, groups),
        padded(part.centre, _width(len(part.centre))),
        part.curve,
    ).differentiable()


def target_of(posterior: Posterior, weighted: Weighted, rng: np.random.Generator) -> tuple[Target, Normal]:
    prior, size = posterior.prior, _width(posterior.prior.size)
    free = Normal.of(prior.density.unconstrain(weighted.resample(NUM_POINTS, rng)))
    spare = np.arange(size) >= prior.size
    # The spare coordinates are standard normals.
    loc, precision = padded(prior.density.loc, size), padded(prior.density.precision, size, fill=1.0)
    parts = {
        name: part.centred(weighted.moments.mean[prior.slices[name]])
        for name, part in posterior.parts.items()
    }
    target = Target(
        Density(loc, precision, prior.density.others, prior.density.places),
        tuple(map(_widened, parts.values())),
        tuple(
            padded(np.eye(size)[prior.slices[name]], _width(len(part.centre)), size)
            for name, part in parts.items()
        ),
        padded(free.mean, size),
        padded(free.root, size, size) + np.diag(spare),
    )
    return devices.put(target), free
