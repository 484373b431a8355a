"""Drawing from a posterior whose likelihoods are known functions: by NUTS, or from a fitted Gaussian."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt

from b2l_jax.inference.importance import Weighted
from b2l_jax.inference.loglik import Differentiable, LogLikelihood, Normal, Posterior
from b2l_jax.model.priors import Density
from b2l_jax.runtime.threads import on_cores
from b2l_jax.sampling import devices

NUM_CHAINS, NUM_WARMUP, NUM_SAMPLES = 4, 100, 1000


class Target(eqx.Module):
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


def _pad(array: np.ndarray, *sizes: int, fill: float = 0.0) -> np.ndarray:
    return np.pad(
        array, [(0, size - now) for size, now in zip(sizes, array.shape, strict=True)], constant_values=fill
    )


def _width(size: int) -> int:
    return max(-(-size // 6), 1) * 6


def _padded(part: LogLikelihood) -> Differentiable:
    groups, size, items = part.differences.shape
    # Distinct dyads come in any number; transitions in few.
    groups = groups if items > 3 else 4 ** max(3, -(-(groups - 1).bit_length() // 2))
    return LogLikelihood(
        _pad(part.differences, groups, _width(size), items),
        _pad(part.log_weights, groups, items),
        _pad(part.counts, groups),
        _pad(part.centre, _width(size)),
    ).differentiable()


def _target(posterior: Posterior, weighted: Weighted, rng: np.random.Generator) -> tuple[Target, Normal]:
    prior, size = posterior.prior, _width(posterior.prior.size)
    free = Normal.of(prior.density.unconstrain(weighted.resample(2000, rng)))
    spare = np.arange(size) >= prior.size
    # The spare coordinates are standard normals.
    loc, precision = _pad(prior.density.loc, size), _pad(prior.density.precision, size, fill=1.0)
    parts = {
        name: part.centred(weighted.moments.mean[prior.slices[name]])
        for name, part in posterior.parts.items()
    }
    target = Target(
        Density(loc, precision, prior.density.others, prior.density.places),
        tuple(map(_padded, parts.values())),
        tuple(
            _pad(np.eye(size)[prior.slices[name]], _width(len(part.centre)), size)
            for name, part in parts.items()
        ),
        _pad(free.mean, size),
        _pad(free.root, size, size) + np.diag(spare),
    )
    return jax.device_put(target), free


def _nuts_chain(
    num_warmup: int, num_samples: int, target: Target, start: Array, seed: UInt[Array, "2"]
) -> Any:
    from numpyro.infer.hmc import hmc

    init, step = hmc(target.energy, algo="NUTS")
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    # The coordinates are standardised already, which leaves the step size to learn.
    state = init(
        start,
        num_warmup,
        step_size=0.5,
        adapt_mass_matrix=False,
        target_accept_prob=0.8,
        max_tree_depth=7,
        rng_key=key,
    )

    def advance(state: Any, _: None) -> tuple[Any, Any]:
        state = step(state)
        stats = {
            "diverging": state.diverging,
            "acceptance_rate": state.accept_prob,
            "lp": -state.potential_energy,
        }
        return state, (target.coefficients(state.z)[0], stats)

    return lax.scan(advance, state, length=num_warmup + num_samples)[1]


def nuts(
    posterior: Posterior,
    weighted: Weighted,
    rng: np.random.Generator,
    num_chains: int,
    num_warmup: int,
    num_samples: int,
) -> tuple[Float[np.ndarray, "chain draw term"], dict[str, np.ndarray]]:
    """NumPyro's NUTS, with chains started at points of the importance sample."""
    target, free = _target(posterior, weighted, rng)
    starts = free.standardise(posterior.prior.density.unconstrain(weighted.resample(num_chains, rng)))
    seeds = rng.integers(2**32, size=(num_chains, 2), dtype=np.uint32)
    chain = partial(devices.compiled(_nuts_chain, num_warmup, num_samples), target)
    chains = on_cores(
        lambda own: chain(*own), zip(_pad(starts, num_chains, len(target.mean)), seeds, strict=True)
    )
    draws, stats = jax.tree.map(lambda *parts: np.stack(parts)[:, num_warmup:], *chains)
    return draws[..., : posterior.prior.size].astype(float), stats


def _gaussian(count: int, target: Target, seed: UInt[Array, "2"]) -> Array:
    import optax

    size, num_steps = len(target.mean), 600
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, num_steps))
    noise = jax.random.normal(jax.random.wrap_key_data(seed, impl="threefry2x32"), (num_steps + count, size))

    def points(guess: tuple[Array, Array], normal: Array) -> Array:
        mean, factor = guess
        return mean + normal @ (jnp.tril(factor, -1) + jnp.diag(jnp.exp(jnp.diag(factor)))).T

    def loss(guess: tuple[Array, Array], normal: Array) -> Array:
        return jax.vmap(target.energy)(points(guess, jnp.stack([normal, -normal]))).mean() - jnp.trace(
            guess[1]
        )

    def advance(carry: Any, normal: Array) -> tuple[Any, None]:
        guess, state = carry
        update, state = optimiser.update(jax.grad(loss)(guess, normal), state)
        return (optax.apply_updates(guess, update), state), None

    guess = (jnp.zeros(size), jnp.zeros((size, size)))
    (guess, _), _ = lax.scan(advance, (guess, optimiser.init(guess)), noise[:num_steps])
    return jax.vmap(target.coefficients)(points(guess, noise[num_steps:]))[0]


def variational(
    posterior: Posterior, weighted: Weighted, rng: np.random.Generator, num_chains: int, num_samples: int
) -> Float[np.ndarray, "chain draw term"]:
    """Independent draws from the full-rank Gaussian that maximises the evidence lower bound."""
    target, _ = _target(posterior, weighted, rng)
    draws = devices.compiled(_gaussian, num_chains * num_samples)(
        target, rng.integers(2**32, size=2, dtype=np.uint32)
    )
    return draws[:, : posterior.prior.size].astype(float).reshape(num_chains, num_samples, -1)
