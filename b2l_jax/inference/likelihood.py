"""`likelihood`: each component's log-likelihood as a function that JAX can differentiate."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from b2l_jax.data import Panel
from b2l_jax.errors import ModelError
from b2l_jax.findings import Finding, finding, warn
from b2l_jax.inference import checks, importance
from b2l_jax.inference.block import Block, blocks_of, refuse_curved, with_terms
from b2l_jax.inference.methods import checked_surfaces
from b2l_jax.inference.surfaces import TOLERANCE, Surfaces
from b2l_jax.model.model import Model
from b2l_jax.runtime.seeds import generator
from b2l_jax.runtime.threads import concurrently, single_threaded_blas


class Surface:
    """One component's log-likelihood, up to a constant. It works under `jit`, `grad` and `vmap`.

    A simulated surface is good only near the posterior that it was built for. After sampling it in a model
    of your own, pass the draws to `check`.

    Attributes:
        component: The component's name.
        terms: The names of the coefficients, in order.
        transitions: The later wave of each transition.
        findings: What was found while building it.
    """

    def __init__(self, name: str, block: Block, surfaces: Surfaces, findings: list[Finding]) -> None:
        self.component, self._sampler = name, block.samplers[name]
        self.terms = tuple(self._sampler.design.names)
        self.transitions = tuple(self._sampler.component.labels)
        self.findings = [found for found in findings if found.component == name]
        centre = surfaces.weighted.moments.mean[block.prior.slices[name]]
        self._function, self._pool = (
            surfaces.posterior.parts[name].centred(centre).differentiable(),
            surfaces.pools.get(name),
        )

    def __call__(self, theta: Float[ArrayLike, " term"]) -> Float[Array, ""]:
        """The log-likelihood at one vector of coefficients."""
        theta = jnp.asarray(theta)
        if theta.shape != (len(self.terms),):
            raise ModelError(
                f"{self.component} takes a vector for {', '.join(self.terms)}, not the shape {theta.shape}. "
                "Use jax.vmap for many."
            )
        return self._function(theta)

    def check(self, draws: Float[ArrayLike, "*draw term"]) -> list[Finding]:
        """Whether the surface is good at these draws. Each finding is also raised as a warning."""
        points = np.asarray(draws, float)
        if points.shape[-1:] != (len(self.terms),) or not points.size or not np.isfinite(points).all():
            raise ModelError(
                f"draws must be finite, with a last axis for {', '.join(self.terms)}; not {points.shape}."
            )
        if self._pool is None:
            return []
        points, rng = points.reshape(-1, len(self.terms)), generator(0, "check")
        points = rng.permutation(points)[:1000]
        pools, slices = {self.component: self._pool}, {self.component: slice(None)}
        error = importance.accuracy(pools, slices, importance.Weighted(points, np.zeros(len(points))), rng)
        if error.within(2 * TOLERANCE):
            return []
        advice = (
            "Build it again with a prior that covers these draws: b2l.likelihood(model, panel, prior=...)."
        )
        found = [finding("surface_inaccurate", self.component, self.terms, error.described(), advice)]
        warn(found)
        return found

    def __repr__(self) -> str:
        kind = "exact" if self._pool is None else "simulated"
        return f"Surface({self.component}: {kind} log-likelihood of {', '.join(self.terms)})"


def likelihood(model: Model, panel: Panel, prior: Any = None, seed: int = 0) -> dict[str, Surface]:
    """The log-likelihood of each component, as a smooth function.

    Args:
        model: The model.
        panel: The data.
        prior: As for `fit`. It only says where the surface must be good, and is not part of its value.
        seed: Fixes the simulations.

    Returns:
        A `Surface` for each component that has coefficients. Its findings are also raised as warnings.
    """
    blocks = with_terms(blocks_of(model, panel, prior))
    refuse_curved(blocks, "a likelihood surface")

    def build(block: Block) -> dict[str, Surface]:
        block, early = checks.screen(block, generator(seed, block.name, "screen"))
        rng = generator(seed, block.name, "surface")
        surfaces, found = checked_surfaces(block, rng)
        found = early + (found or checks.surface_error(block, surfaces))
        found += checks.identification(block, surfaces.weighted.resample(1000, rng), found)
        return {
            name: Surface(name, block, surfaces, found)
            for name, each in block.samplers.items()
            if each.design.names
        }

    with single_threaded_blas:
        built = {
            name: one
            for part in concurrently([partial(build, block) for block in blocks])
            for name, one in part.items()
        }
    warn(found for surface in built.values() for found in surface.findings)
    return {name: built[name] for name in model.formulas if name in built}
