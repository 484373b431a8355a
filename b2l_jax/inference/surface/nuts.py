"""NumPyro's NUTS on a posterior whose likelihoods are known functions, in rounds so that it can stop."""

from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt

from b2l_jax.inference.posterior import Posterior
from b2l_jax.inference.surface.importance import Weighted
from b2l_jax.inference.surface.target import Target, target_of
from b2l_jax.runtime import progress
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.seeds import as_key, raw_keys
from b2l_jax.runtime.sizes import padded
from b2l_jax.runtime.threads import on_cores

# The usual aim of NUTS is 0.8. It gets only the awkward posteriors, whose steep edges need shorter steps.
ACCEPTANCE, FIRST_STEP_SIZE, MAX_TREE_DEPTH = 0.95, 0.5, 8
# With a thousand coefficients, a round of so many steps takes about a second.
ROUND = 20

Draws = Float[np.ndarray, "chain draw term"]
Stats = dict[str, Float[np.ndarray, "chain draw"]]


def _kernel(num_warmup: int, target: Target, start: Array, seed: UInt[Array, "2"]) -> tuple[Any, Any]:
    """The first state, and the step. In standardised coordinates there is only a step size to learn."""
    from numpyro import infer

    init, step = infer.hmc.hmc(target.energy, algo="NUTS")
    state = init(
        start,
        num_warmup,
        step_size=FIRST_STEP_SIZE,
        adapt_mass_matrix=False,
        target_accept_prob=ACCEPTANCE,
        max_tree_depth=MAX_TREE_DEPTH,
        rng_key=as_key(seed),
    )
    return state, step


def _begun(num_warmup: int, target: Target, start: Array, seed: UInt[Array, "2"]) -> list[Array]:
    """The state's leaves. Without NumPyro's classes around them, the cache knows a program by its name."""
    return jax.tree.leaves(_kernel(num_warmup, target, start, seed)[0])


def _round(num_warmup: int, target: Target, start: Array, seed: UInt[Array, "2"], leaves: list[Array]) -> Any:
    first, step = _kernel(num_warmup, target, start, seed)

    def advance(state: Any, _: None) -> tuple[Any, Any]:
        state = step(state)
        stats = {"diverging": state.diverging, "acceptance_rate": state.accept_prob}
        return state, (target.coefficients(state.z)[0], stats)

    state, path = lax.scan(advance, jax.tree.unflatten(jax.tree.structure(first), leaves), length=ROUND)
    return jax.tree.leaves(state), path


def nuts(
    posterior: Posterior,
    weighted: Weighted,
    rng: np.random.Generator,
    num_chains: int,
    num_warmup: int,
    num_steps: int,
) -> tuple[Draws, Stats]:
    """The chains with their warm-up, from points of the sample. If it is halted, those that there are."""
    (target, free), starts = target_of(posterior, weighted, rng), weighted.resample(num_chains, rng)
    standard = free.standardise(posterior.prior.density.unconstrain(starts))
    chains = list(zip(padded(standard, num_chains, len(target.mean)), raw_keys(rng, num_chains), strict=True))
    begin, advance = (partial(compiled(each, num_warmup), target) for each in (_begun, _round))
    length, rounds = num_warmup + num_steps, list[Any]()
    with suppress(progress.Halted):
        states = on_cores(lambda chain: begin(*chain), chains)
        while len(rounds) * ROUND < length:
            progress.check_time()
            done = on_cores(lambda both: advance(*both[0], both[1]), zip(chains, states, strict=True))
            states, paths = map(list, zip(*done, strict=True))
            rounds.append(jax.tree.map(lambda *parts: np.stack(parts), *paths))
            progress.spend(0)  # Its work is in no unit that sweeps share, so only the clock moves.
    if not rounds:
        return starts[:, None], {}
    draws, stats = jax.tree.map(lambda *parts: np.hstack(parts)[:, :length], *rounds)
    draws = draws[..., : posterior.prior.size].astype(float)
    # Not from NUTS's own energy, which counts the padding and the change of coordinates.
    return draws, stats | {"lp": np.stack([posterior.log_prob(chain) for chain in draws])}
