"""Drawing from a posterior whose likelihoods are known functions."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from b2l_jax.inference.posterior import Normal, Posterior
from b2l_jax.inference.surface.importance import Weighted, log_proposal, proposals, weigh
from b2l_jax.inference.surface.target import Target, target_of
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.seeds import as_key, raw_keys
from b2l_jax.runtime.sizes import padded
from b2l_jax.runtime.threads import on_cores

NUM_CHAINS, NUM_SAMPLES = 4, 1000
# Chains start inside the posterior and in standardised coordinates, so a short warm-up is enough.
NUM_WARMUP = 100
# Independent proposals serve where at least this share of them is effective. So many points measure it.
LEAST_EFFICIENCY, TRIAL_POINTS = 0.2, 1000
# With many terms, proposals often fit badly only because their covariance is noisy. So before NUTS, which
# takes many times as long, it is taken again so often, each time from so many points.
NUM_REFITS, REFIT_POINTS = 3, 8000
# With this many proposals to a step, over the square of that share, half of the draws or more are effective.
STRIDE_FACTOR = 0.45
# The usual aim of NUTS is 0.8. It gets only the awkward posteriors, whose steep edges need shorter steps.
NUTS_ACCEPTANCE, FIRST_STEP_SIZE, MAX_TREE_DEPTH = 0.95, 0.5, 7
# The variational fit starts at the importance sample's moments, and has little way to go.
OPTIMISER_STEPS, LEARNING_RATE, NUM_PARTICLES = 600, 0.03, 4

Draws = Float[np.ndarray, "chain draw term"]
Stats = dict[str, Float[np.ndarray, "chain draw"]]


class Lengths(NamedTuple):
    num_chains: int
    num_warmup: int | None  # None for the sampler's own default
    num_samples: int
    thin: int

    @property
    def num_steps(self) -> int:
        return self.num_samples * self.thin


def _trial(posterior: Posterior, guess: Normal, rng: np.random.Generator) -> Weighted:
    """An importance sample, which shows how well independent proposals can be made to fit."""
    trial = weigh(posterior, guess, TRIAL_POINTS, rng)
    if trial.efficiency >= LEAST_EFFICIENCY:
        return trial
    for _ in range(NUM_REFITS):
        trial = weigh(posterior, guess, REFIT_POINTS, rng)
        if not trial.ess > len(guess.mean):  # too few for a covariance
            break
        guess = trial.moments
    return trial


def markov_chains(
    posterior: Posterior, weighted: Weighted, rng: np.random.Generator, lengths: Lengths
) -> tuple[Draws, Stats]:
    """Draws by independent proposals where those fit, which compiles nothing, and else by NUTS."""
    num_warmup = NUM_WARMUP if lengths.num_warmup is None else lengths.num_warmup
    trial = _trial(posterior, weighted.moments, rng)
    if trial.efficiency >= LEAST_EFFICIENCY:
        result = _independent(posterior, trial, rng, lengths, num_warmup)
    else:
        result = _nuts(posterior, weighted, rng, lengths, num_warmup)
    return jax.tree.map(lambda values: values[:, num_warmup :: lengths.thin], result)


def _path(
    log_ratios: Float[np.ndarray, " point"],
    now: int,
    offers: Int[np.ndarray, " step"],
    bars: Float[np.ndarray, " step"],
) -> list[int]:
    """One chain's points. It takes an offer if its own log ratio is under the bar. Arrays would be slower."""
    ratios, path = log_ratios.tolist(), []
    for offer, bar in zip(offers.tolist(), bars.tolist(), strict=True):
        now = offer if ratios[now] < bar else now
        path.append(now)
    return path


def _independent(
    posterior: Posterior, weighted: Weighted, rng: np.random.Generator, lengths: Lengths, num_warmup: int
) -> tuple[Draws, Stats]:
    """Independence Metropolis-Hastings (Tierney 1994), with several proposals to a step."""
    stride = math.ceil(STRIDE_FACTOR / weighted.efficiency**2)
    shape = ((num_warmup + lengths.num_steps) * stride, lengths.num_chains)
    # The chains' starts come after the proposals.
    points = np.r_[
        proposals(weighted.moments, math.prod(shape), rng), weighted.resample(lengths.num_chains, rng)
    ]
    log_probs = posterior.log_prob(points)
    log_ratios = log_probs - log_proposal(weighted.moments, points)
    starts, offers = (
        math.prod(shape) + np.arange(lengths.num_chains),
        np.arange(math.prod(shape)).reshape(shape),
    )
    bars = log_ratios[offers] - np.log(rng.random(shape))
    path = np.transpose(
        [_path(log_ratios, *chain) for chain in zip(starts.tolist(), offers.T, bars.T, strict=True)]
    )
    rates = np.exp(np.minimum(log_ratios[offers] - log_ratios[np.r_[starts[None], path[:-1]]], 0))
    kept = path[stride - 1 :: stride].T
    stats = {
        "diverging": np.zeros(kept.shape, bool),
        "acceptance_rate": rates.reshape(-1, stride, lengths.num_chains).mean(1).T,
        "lp": log_probs[kept],
    }
    return points[kept], stats


def _nuts_chain(num_warmup: int, num_steps: int, target: Target, start: Array, seed: UInt[Array, "2"]) -> Any:
    from numpyro.infer.hmc import hmc

    init, step = hmc(target.energy, algo="NUTS")
    # The coordinates are standardised already, which leaves the step size to learn.
    state = init(
        start,
        num_warmup,
        step_size=FIRST_STEP_SIZE,
        adapt_mass_matrix=False,
        target_accept_prob=NUTS_ACCEPTANCE,
        max_tree_depth=MAX_TREE_DEPTH,
        rng_key=as_key(seed),
    )

    def advance(state: Any, _: None) -> tuple[Any, Any]:
        state = step(state)
        stats = {"diverging": state.diverging, "acceptance_rate": state.accept_prob}
        return state, (target.coefficients(state.z)[0], stats)

    return lax.scan(advance, state, length=num_warmup + num_steps)[1]


def _nuts(
    posterior: Posterior, weighted: Weighted, rng: np.random.Generator, lengths: Lengths, num_warmup: int
) -> tuple[Draws, Stats]:
    """NumPyro's NUTS, with chains started at points of the importance sample."""
    (target, free), count = target_of(posterior, weighted, rng), lengths.num_chains
    starts = free.standardise(posterior.prior.density.unconstrain(weighted.resample(count, rng)))
    chain = partial(compiled(_nuts_chain, num_warmup, lengths.num_steps), target)
    own = zip(padded(starts, count, len(target.mean)), raw_keys(rng, count), strict=True)
    draws, stats = jax.tree.map(lambda *parts: np.stack(parts), *on_cores(lambda each: chain(*each), own))
    draws = draws[..., : posterior.prior.size].astype(float)
    # Not from NUTS's own energy, which counts the padding and the change of coordinates.
    return draws, stats | {"lp": np.stack([posterior.log_prob(chain) for chain in draws])}


def _from_guide(num_steps: int, count: int, target: Target, seed: UInt[Array, "2"]) -> Array:
    import numpyro
    import optax
    from numpyro.distributions import ImproperUniform, constraints
    from numpyro.infer import SVI, Trace_ELBO, init_to_value
    from numpyro.infer.autoguide import AutoMultivariateNormal

    def model() -> None:
        z = numpyro.sample("z", ImproperUniform(constraints.real_vector, (), target.mean.shape))
        numpyro.factor("posterior", -target.energy(z))

    start = init_to_value(values={"z": jnp.zeros(target.mean.shape)})
    guide = AutoMultivariateNormal(model, init_loc_fn=start, init_scale=1.0)
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, max(num_steps, 1)))
    svi = SVI(model, guide, optimiser, Trace_ELBO(NUM_PARTICLES))
    fitting, drawing = jax.random.split(as_key(seed))
    state, _ = lax.scan(lambda state, _: svi.stable_update(state), svi.init(fitting), length=num_steps)
    return jax.vmap(target.coefficients)(
        guide.get_posterior(svi.get_params(state)).sample(drawing, (count,))
    )[0]


def variational(
    posterior: Posterior, weighted: Weighted, rng: np.random.Generator, lengths: Lengths
) -> Draws:
    """Independent draws from the full-rank Gaussian that maximises the evidence lower bound."""
    target, _ = target_of(posterior, weighted, rng)
    num_steps = OPTIMISER_STEPS if lengths.num_warmup is None else lengths.num_warmup
    draws = compiled(_from_guide, num_steps, lengths.num_chains * lengths.num_steps)(target, raw_keys(rng))
    draws = np.asarray(draws, float).reshape(lengths.num_chains, lengths.num_steps, -1)
    return draws[:, :: lengths.thin, : posterior.prior.size]
