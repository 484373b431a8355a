"""The approximate exchange algorithm (Algorithm 1 of Caimo and Gollini), for a population of chains.

Warm-up uses adaptive direction sampling, then Haario's adaptive Metropolis proposal pooled over the
chains. The proposal is frozen before the first kept draw.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from b2l_jax.inference.auxiliary import long_enough
from b2l_jax.inference.block import Block
from b2l_jax.inference.loglik import Normal, Points
from b2l_jax.runtime.seeds import generator
from b2l_jax.sampling.sampler import BATCH

TARGET_ACCEPTANCE = 0.23


@dataclass(frozen=True)
class Plan:
    """A run's settings. Each step's random numbers follow from these and its number, so a run can resume."""

    seed: int
    num_chains: int
    num_warmup: int
    aux_sweeps: int | None  # None for "auto"


@dataclass(frozen=True)
class State:
    step: int
    theta: Points
    aux_sweeps: int
    log_scale: float
    cov: Float[np.ndarray, "term term"]
    recent: Float[np.ndarray, "step chain term"]  # the warm-up that the proposal learns from
    accepted: Float[np.ndarray, " chain"]  # the last step's acceptance probabilities


def init(block: Block, plan: Plan) -> State:
    """Chains around the pseudo-likelihood fit. A batch is filled up, as its spare chains cost nothing."""
    guess, count = block.pseudo_fit, -(-plan.num_chains // BATCH) * BATCH
    theta = block.prior.inside(guess.sample(count, generator(plan.seed, block.name, "start")))
    return State(0, theta, plan.aux_sweeps or 4, 0.0, guess.cov, theta[None], np.zeros(count))


def log_likelihood_ratio(
    block: Block, theta: Points, proposed: Points, aux_sweeps: int, rng: np.random.Generator
) -> Float[np.ndarray, " chain"]:
    """The exchange estimate of the log of L(proposed) / L(theta), from networks simulated at `proposed`."""
    total = np.zeros(len(theta))
    for name, sampler in block.samplers.items():
        old, new = theta[:, block.prior.slices[name]], proposed[:, block.prior.slices[name]]
        if not sampler.num_free or not sampler.design.names:
            continue
        # One sweep is an exact draw where the dyads are independent.
        at_new = sampler.run(new, rng, 1, aux_sweeps if name in block.simulated else 1)
        at_old = sampler.run(old, rng, 1, 0, previous=at_new) if sampler.design.is_curved else at_new
        total += (old * at_old.differences.sum((0, 1)) - new * at_new.differences.sum((0, 1))).sum(1)
    return total


def _propose(state: State, by_direction: bool, rng: np.random.Generator) -> Points:
    count, size = state.theta.shape
    scale = np.exp(state.log_scale) * 1.7 / np.sqrt(size)
    normal = Normal(np.zeros(size), state.cov).sample(count, rng)
    if not by_direction:
        return state.theta + scale * normal
    pairs = np.argsort(rng.random((count, count)) + np.eye(count), axis=1)
    direction = (state.theta[pairs[:, 0]] - state.theta[pairs[:, 1]]) / np.sqrt(2)
    return state.theta + scale * (direction + 0.1 * normal)


def _adapt(block: Block, plan: Plan, state: State, rng: np.random.Generator) -> State:
    recent = np.concatenate([state.recent, state.theta[None]])[-max(state.step // 2, 1) :]
    draws = recent.reshape(-1, block.prior.size)
    log_scale = state.log_scale + (state.accepted.mean() - TARGET_ACCEPTANCE) * min(
        1.0, 10 / np.sqrt(state.step * 10)
    )
    cov = state.cov
    if state.step >= plan.num_warmup // 2:
        cov = Normal.of(draws).cov + 1e-4 * block.pseudo_fit.cov
    aux_sweeps = state.aux_sweeps
    if plan.aux_sweeps is None and state.step in (max(plan.num_warmup * part // 10, 1) for part in (4, 7)):
        own = block.split(draws)
        lengths = [
            long_enough(sampler, own[name], rng, aux_sweeps // 2) for name, sampler in block.simulated.items()
        ]
        aux_sweeps = max([aux_sweeps, *lengths])
    return replace(
        state, recent=recent, log_scale=float(np.clip(log_scale, -3, 1)), cov=cov, aux_sweeps=aux_sweeps
    )


def step(block: Block, plan: Plan, state: State) -> State:
    rng = generator(plan.seed, block.name, f"step {state.step}")
    proposed = _propose(state, state.step < plan.num_warmup // 2, rng)
    log_ratio = block.prior.log_prob(proposed) - block.prior.log_prob(state.theta)
    proposed = np.where(np.isfinite(log_ratio)[:, None], proposed, state.theta)
    # Short runs at first: they are cheap, and lead the chains out of regions where networks degenerate.
    ramp = min(1.0, (state.step + 1) / max(0.4 * plan.num_warmup, 1)) ** 2
    log_ratio += log_likelihood_ratio(
        block, state.theta, proposed, int(np.ceil(state.aux_sweeps * ramp)), rng
    )
    accepted = np.exp(np.minimum(np.nan_to_num(log_ratio, nan=-np.inf), 0))
    theta = np.where((rng.random(len(accepted)) < accepted)[:, None], proposed, state.theta)
    state = replace(state, step=state.step + 1, theta=theta, accepted=accepted)
    return _adapt(block, plan, state, rng) if state.step <= plan.num_warmup else state
