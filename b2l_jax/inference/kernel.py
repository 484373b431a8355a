"""Exchange as a NumPyro kernel, for priors that are written as NumPyro models."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.infer import init_to_median
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy
from numpyro.util import is_prng_key

from b2l_jax.data import Panel
from b2l_jax.errors import ModelError
from b2l_jax.findings import Finding, warn
from b2l_jax.inference.block import blocks_of, refuse_curved, with_terms
from b2l_jax.inference.exchange import TARGET_ACCEPTANCE
from b2l_jax.inference.methods import exchange_findings
from b2l_jax.model.model import Model
from b2l_jax.network import Decays
from b2l_jax.runtime.arguments import whole
from b2l_jax.runtime.seeds import generator
from b2l_jax.sampling import sweep
from b2l_jax.sampling.sampler import Sampler


class ExchangeState(NamedTuple):
    i: Int[Array, ""]
    z: dict[str, Array]  # the prior's sites, unconstrained
    accept_prob: Float[Array, ""]
    num_warmup: Int[Array, ""]
    mean: Float[Array, " site"]
    cov: Float[Array, "site site"]
    log_scale: Float[Array, ""]
    rng_key: PRNGKeyArray


def _simulated(
    sampler: Sampler, coef: Float[Array, "transition term"], length: int, key: PRNGKeyArray
) -> Array:
    """Each transition's statistics less the observed ones, after `length` sweeps from the data."""
    networks = jax.tree.map(lambda *leaves: jnp.stack(leaves), *sampler.networks)
    schedule = sweep.Schedule.covering([sampler.schedule(at, 0, length, length) for at in range(len(coef))])
    decays, pull = (
        Decays.of(sampler.design.decays[:, None]),
        jnp.zeros((len(sampler.kernel.states), 1), jnp.float32),
    )

    def one(network: Any, loadings: Array, coef: Array, seed: Array) -> Array:
        natural = jnp.float32(coef @ loadings[:-2] + loadings[-2:].sum(0))[:, None]
        _, records = sweep.run(
            sampler.kernel, schedule, network, sweep.Chains(network.words, natural, decays, pull), seed
        )
        return loadings[:-2] @ records[0, :, 0]

    return jax.vmap(one)(
        networks, jnp.asarray(sampler.loadings), coef, jax.random.bits(key, (len(coef), 2), jnp.uint32)
    )


class ExchangeKernel(MCMCKernel):
    """The exchange algorithm, for `numpyro.infer.MCMC`, under any `chain_method`.

    Each chain makes random-walk proposals on the prior's unconstrained sites, and adapts them in warm-up.

    Args:
        model: The network model.
        panel: The data.
        prior: A NumPyro model with a sample or deterministic site named after each component. A site holds
            the coefficients as `[term]`, or as `[transition, term]` if they vary by transition. Arguments
            of `MCMC.run` are passed to it.
        aux_sweeps: The length of the auxiliary runs. Test it afterwards with `check`.
    """

    sample_field = "z"
    default_fields = ("z", "accept_prob")

    def __init__(self, model: Model, panel: Panel, prior: Callable[..., Any], aux_sweeps: int = 100) -> None:
        if not callable(prior) or hasattr(prior, "log_prob"):
            raise ModelError("prior must be a NumPyro model: a function with a site for each component.")
        self._blocks = with_terms(blocks_of(model, panel, None))
        refuse_curved(self._blocks, "ExchangeKernel")
        self._samplers = {block.name: block.samplers[block.name] for block in self._blocks}
        self._pseudo = {block.name: block.pseudo.parts[block.name].differentiable() for block in self._blocks}
        self._prior, self._aux_sweeps = prior, whole("aux_sweeps", aux_sweeps, 1)

    @property
    def model(self) -> Callable[..., Any]:
        """The prior, where ArviZ looks for it."""
        return self._prior

    def postprocess_fn(
        self, model_args: Any, model_kwargs: Any
    ) -> Callable[[dict[str, Array]], dict[str, Array]]:
        return partial(constrain_fn, self._prior, model_args, model_kwargs or {}, return_deterministic=True)

    def get_diagnostics_str(self, state: ExchangeState) -> str:
        return f"acc. prob={state.accept_prob:.2f}"

    def _coefficients(
        self, z: dict[str, Array], args: Any, kwargs: Any
    ) -> dict[str, Float[Array, "transition term"]]:
        sites = self.postprocess_fn(args, kwargs)(z)
        found = {}
        for name, sampler in self._samplers.items():
            shape = (len(sampler.networks), len(sampler.design.names))
            if name not in sites or jnp.shape(sites[name]) not in (shape, shape[1:]):
                raise ModelError(
                    f"The prior needs a site {name!r} of shape {shape[1:]} or {shape}, for "
                    f"{', '.join(sampler.design.names)}. It has {jax.tree.map(jnp.shape, sites)}."
                )
            found[name] = jnp.broadcast_to(sites[name], shape)
        return found

    def init(
        self, rng_key: PRNGKeyArray, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> ExchangeState:
        """Start at the pseudo-posterior's mode, with its curvature as the first proposal."""
        one_key = rng_key if is_prng_key(rng_key) else rng_key[0]
        prior = handlers.seed(self._prior, one_key)
        info = initialize_model(
            one_key, prior, init_strategy=init_to_median, model_args=model_args, model_kwargs=model_kwargs
        )
        start, unravel = ravel_pytree(info.param_info.z)
        self._coefficients(info.param_info.z, model_args, model_kwargs)

        def pseudo_energy(flat: Array) -> Array:
            coef = self._coefficients(unravel(flat), model_args, model_kwargs)
            fit = sum(pseudo(coef[name].mean(0)) for name, pseudo in self._pseudo.items())
            return info.potential_fn(unravel(flat)) - fit

        def newton(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            flat, _ = carry
            values, vectors = jnp.linalg.eigh(jax.hessian(pseudo_energy)(flat))
            cov = vectors / jnp.maximum(abs(values), 0.1) @ vectors.T
            step = cov @ jax.grad(pseudo_energy)(flat)
            # Few, short steps: a hierarchical prior has a funnel, whose mode is no place to start.
            return flat - step / jnp.maximum(1, abs(step).max()), cov

        mode, cov = jax.lax.fori_loop(0, 12, newton, (start, jnp.eye(len(start))))

        def chain(key: PRNGKeyArray, given: Any) -> ExchangeState:
            key, own = jax.random.split(key)
            flat = mode + jnp.linalg.cholesky(cov) @ jax.random.normal(own, mode.shape) / 2
            z = unravel(flat) if given is None else given
            return ExchangeState(
                jnp.array(0), z, jnp.zeros(()), jnp.array(num_warmup), mode, cov, jnp.zeros(()), key
            )

        return chain(rng_key, init_params) if is_prng_key(rng_key) else jax.vmap(chain)(rng_key, init_params)

    def sample(self, state: ExchangeState, model_args: Any, model_kwargs: Any) -> ExchangeState:
        step = partial(self._step, model_args, model_kwargs or {})
        return jax.vmap(step)(state) if state.i.ndim else step(state)

    def _step(self, args: Any, kwargs: Any, state: ExchangeState) -> ExchangeState:
        key, move, decide, *simulate = jax.random.split(state.rng_key, 3 + len(self._samplers))
        flat, unravel = ravel_pytree(state.z)
        root = jnp.linalg.cholesky(state.cov + 1e-5 * jnp.diag(jnp.diag(state.cov)))
        proposed = flat + jnp.exp(state.log_scale) * 1.7 / len(flat) ** 0.5 * root @ jax.random.normal(
            move, flat.shape
        )
        old, new = (self._coefficients(unravel(point), args, kwargs) for point in (flat, proposed))
        energy = partial(potential_energy, self._prior, args, kwargs)
        log_ratio = energy(state.z) - energy(unravel(proposed))
        for (name, sampler), own in zip(self._samplers.items(), simulate, strict=True):
            length = 1 if sampler.design.is_dyad_independent else self._aux_sweeps
            log_ratio += ((old[name] - new[name]) * _simulated(sampler, new[name], length, own)).sum()
        accept_prob = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
        flat = jnp.where(jax.random.uniform(decide) < accept_prob, proposed, flat)

        # Haario's running moments, which forget the start and stop at the end of warm-up.
        rate = jnp.where(state.i < state.num_warmup, 2 / (state.i + 20 * len(flat)), 0.0)
        away = flat - state.mean
        return state._replace(
            i=state.i + 1,
            z=unravel(flat),
            accept_prob=accept_prob,
            mean=state.mean + rate * away,
            cov=state.cov + rate * (jnp.outer(away, away) - state.cov),
            log_scale=state.log_scale + 0.5 * jnp.sqrt(rate) * (accept_prob - TARGET_ACCEPTANCE),
            rng_key=key,
        )

    def check(self, samples: dict[str, Array], seed: int = 0) -> list[Finding]:
        """Whether `aux_sweeps` was enough at `MCMC.get_samples()`, and the model is not degenerate there."""
        found = []
        for block in self._blocks:
            if block.simulated:
                points = np.asarray(samples[block.name], float).reshape(-1, block.prior.size)
                found += exchange_findings(block, points, self._aux_sweeps, generator(seed, block.name))
        warn(found)
        return found
