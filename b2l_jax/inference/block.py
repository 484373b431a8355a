"""A block: the components that a prior ties together, and that are therefore fitted together."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from b2l_jax.component.component import Component
from b2l_jax.data import Panel
from b2l_jax.errors import ModelError
from b2l_jax.findings import Finding
from b2l_jax.inference.posterior import Normal, Posterior
from b2l_jax.model.components import cut
from b2l_jax.model.given_priors import resolve
from b2l_jax.model.model import Model
from b2l_jax.model.priors import Prior
from b2l_jax.model.standard import standard_of
from b2l_jax.runtime import devices
from b2l_jax.runtime.threads import cached_property
from b2l_jax.samplers.layout import Shape
from b2l_jax.simulation.choice import as_sweeper, shapes_for, simulator_for
from b2l_jax.simulation.focus import focused
from b2l_jax.simulation.pacing import paced
from b2l_jax.simulation.simulator import Run, Simulator
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.simulation.traps import choose_moves
from b2l_jax.simulation.twins import Twins
from b2l_jax.simulation.walker import Walker

# The pseudo-likelihood is taken at an estimated decay's start, and so says nothing on it. The first guess
# gives it this share of its value as an sd: over that range a geometric statistic is nearly linear in it.
FIRST_DECAY_SPREAD = 0.1
# Each walker pays for its own burn-in, so they are only as many as it takes to surround a posterior.
LEAST_WALKERS, WALKERS_PER_TERM = 16, 4
# One batch of replicas surrounds a posterior of so many terms, with half the burn-in of two and a quarter of
# their pooling. Past this work a second batch pays all the same, as it can run on another core.
FEW_TERMS, LIGHT_WORK = 8, 10**6
# New moves that raise a sweep's work by less than this factor move too few dyads to call for a new start.
CHANGED_WORK = 1.1
# The shape of the prior LKJ(2), as that of a beta distribution on half of a correlation plus one.
CORRELATION_SHAPE = 2


@dataclass(frozen=True, eq=False)
class Block:
    """A prior, and a sampler for each component that it covers."""

    prior: Prior
    samplers: dict[str, Simulator]
    integrates: bool = False  # whether the panel's missing dyads are summed over, and not just filled

    @property
    def name(self) -> str:
        return "+".join(self.samplers)

    @property
    def simulated(self) -> dict[str, Simulator]:
        """The components whose likelihood has no closed form."""
        return {
            name: sampler
            for name, sampler in self.samplers.items()
            if sampler.num_free and sampler.design.names and not sampler.design.is_dyad_independent
        }

    @cached_property
    def with_sweeps(self) -> "Block":
        """This block with Gibbs sweeps for every component, as exchange needs."""
        swept: dict[str, Simulator] = {name: as_sweeper(each) for name, each in self.samplers.items()}
        return self if swept == self.samplers else replace(self, samplers=swept)

    @cached_property
    def components(self) -> dict[str, Component]:
        """As pytrees, the components whose likelihood depends on the coefficients."""
        moving = {name: each for name, each in self.samplers.items() if each.num_free and each.design.names}
        return {name: devices.put(as_sweeper(each).component) for name, each in moving.items()}

    @property
    def varies(self) -> bool:
        """Whether coefficients vary. Such a block is one component, whose points are whole rows."""
        return bool(self.prior.sds)

    @property
    def reported(self) -> dict[str, slice]:
        """Each component's place among the draws, with any sds and correlations."""
        return {
            name: slice(at.start, at.start + len(self.samplers[name].design.reported))
            for name, at in self.prior.slices.items()
        }

    @property
    def num_reported(self) -> int:
        return sum(len(sampler.design.reported) for sampler in self.samplers.values())

    def log_prior(self, rows: Mapping[str, np.ndarray]) -> Float[np.ndarray, " draw"]:
        """Of the coefficients, the sds and the correlations. That of the effects belongs to the model."""
        own = np.hstack([rows[name] for name in self.samplers])
        correlations = own[:, self.prior.size + len(self.prior.sds) : self.num_reported]
        of_correlations = (CORRELATION_SHAPE - 1) * np.log1p(-(correlations**2)).sum(1)
        return self.prior.log_prob_with_sds(own) + of_correlations

    @property
    def is_curved(self) -> bool:
        return bool(self.prior.is_decay.any())

    @property
    def is_walked(self) -> bool:
        """Whether every chain costs its own time, where a sweep serves a whole batch at once."""
        return bool(self.simulated) and all(isinstance(each, Walker) for each in self.simulated.values())

    @property
    def num_replicas(self) -> int:
        """They run in two halves, within which networks are traded. A light block's share one batch."""
        width, size = devices.batch_width(), self.prior.size
        if self.is_walked:
            return min(max(LEAST_WALKERS, WALKERS_PER_TERM * size), 2 * width)
        return width if self.work <= LIGHT_WORK and size <= FEW_TERMS else 2 * width

    @property
    def work(self) -> int:
        return sum(sampler.work for sampler in self.simulated.values())

    @cached_property
    def pseudo(self) -> Posterior:
        """The pseudo-posterior, with any estimated decay held at its start."""
        return Posterior(self.prior, {name: sampler.pseudo for name, sampler in self.samplers.items()})

    @cached_property
    def pseudo_fit(self) -> Normal:
        start = np.concatenate([sampler.design.start for sampler in self.samplers.values()])
        fit = self.pseudo.laplace(start)
        scale = np.where(self.prior.is_decay, FIRST_DECAY_SPREAD * start / fit.sd, 1.0)
        return Normal(np.where(self.prior.is_decay, start, fit.mean), fit.cov * np.outer(scale, scale))

    def choose_moves(
        self, points: Float[np.ndarray, "row term"], rng: np.random.Generator, is_quick: bool = False
    ) -> tuple[list[Twins], bool]:
        """Take the samplers with the moves that are needed here. Returns twins, and whether any changed."""
        own, tried, has_changed = self.split(self.prior.with_valid_decays(points)), [], False
        for name, old in self.simulated.items():
            tried.append(choose_moves(old, own[name], rng, is_quick))
            new = tried[-1].sampler
            if isinstance(new.given, Sweeper):
                tried.append(choose_moves(given := new.given, own[name], rng, is_quick))
                new = new.with_given(tried[-1].sampler)
                has_changed |= tried[-1].sampler.work > CHANGED_WORK * given.work
            has_changed |= type(new) is not type(old) or new.work > CHANGED_WORK * old.work
            self.samplers[name] = new
        return tried, has_changed

    def pace(self, points: Float[np.ndarray, "row term"], rng: np.random.Generator) -> None:
        """Take samplers whose matrix steps, if they make any, are tuned to these points."""
        own = self.split(points)
        self.samplers.update({name: paced(each, own[name], rng) for name, each in self.simulated.items()})

    def focus(self, runs: Mapping[str, Run], rng: np.random.Generator) -> None:
        """Take samplers whose tours fit where these runs ended."""
        self.samplers.update({name: focused(self.samplers[name], run, rng) for name, run in runs.items()})

    def split(
        self, values: Float[np.ndarray, "*shape term"]
    ) -> dict[str, Float[np.ndarray, "*shape own_term"]]:
        return {name: values if self.varies else values[..., at] for name, at in self.prior.slices.items()}


def blocks_of(
    model: Model,
    panel: Panel,
    prior: Any,
    shapes: Mapping[str, Shape] | None = None,
    only: Collection[str] | None = None,
    integrate: bool = False,
    scales_prior: bool = True,
) -> list[Block]:
    """Check the model, the data and the prior, and lay the networks out. Nothing compiles yet.

    With `only`, the blocks are those that hold one of these components. `scales_prior` is false for stored
    work that was done under a default prior which did not follow numeric covariates.
    """
    components = cut(model, panel, integrate)
    for name, own in components.items():
        own.design.varying.check_estimable(name)
    standards = {name: standard_of(component) for name, component in components.items()}
    priors = resolve(prior, {name: own.design for name, own in components.items()}, standards, scales_prior)
    priors = [prior for prior in priors if only is None or prior.slices.keys() & only]
    needed = {name for prior in priors for name in prior.slices}
    shapes = shapes or shapes_for(components)
    samplers = {
        name: simulator_for(own, shapes.get(name)) for name, own in components.items() if name in needed
    }
    return [Block(prior, {name: samplers[name] for name in prior.slices}, integrate) for prior in priors]


def with_terms(blocks: Sequence[Block]) -> list[Block]:
    """The blocks that have something to estimate."""
    if not any(block.prior.size for block in blocks):
        raise ModelError("Every term is an offset, so there is nothing to estimate. Add a term.")
    return [block for block in blocks if block.prior.size]


def refuse_curved(blocks: Sequence[Block], what: str) -> None:
    for block in blocks:
        if block.is_curved:
            raise ModelError(
                f"{block.name} estimates a decay, which {what} cannot do. "
                "Fix the decay, or use b2l.fit with method 'auto', 'surface' or 'exchange'."
            )


@dataclass
class Outcome:
    """What a method made of a block."""

    draws: Float[np.ndarray, "chain draw term"]
    method: str
    reason: str
    stats: dict[str, Float[np.ndarray, "chain draw"]] = field(default_factory=dict)
    error: Float[np.ndarray, " term"] | float = 0.0  # of the means, in sds, beyond that of the draws
    aux_sweeps: int = 0
    is_imputed: bool = False  # as in a checkpoint of a release before 0.5
    effects: Float[np.ndarray, "chain draw effect"] | None = None  # the rest of each row, if any
    findings: list[Finding] = field(default_factory=list)
