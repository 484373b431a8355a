"""The methods: each turns a block into draws, with the findings that are its own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from b2l_jax.findings import Finding
from b2l_jax.inference import checks, draws, exchange
from b2l_jax.inference.block import Block, Outcome
from b2l_jax.inference.loglik import Normal, Points
from b2l_jax.inference.population import Population, Trace, default_samples, default_warmup
from b2l_jax.inference.surfaces import MAX_WORK, Surfaces, locate, refine, without_simulation
from b2l_jax.results.fit import APPROXIMATE
from b2l_jax.runtime.seeds import generator
from b2l_jax.runtime.threads import concurrently
from b2l_jax.sampling.sampler import BATCH

Report = Callable[[float], None]


@dataclass(frozen=True)
class Options:
    method: str
    seed: int
    num_chains: int | None
    num_warmup: int | None
    num_samples: int | None
    aux_sweeps: int | None  # None for "auto"
    thin: int

    @property
    def shape(self) -> tuple[int, int]:
        """The chains and draws of every method but exchange."""
        return self.num_chains or draws.NUM_CHAINS, self.num_samples or draws.NUM_SAMPLES


def degenerate(
    block: Block, points: Points, rng: np.random.Generator, suspect: bool = False
) -> list[Finding]:
    own = block.split(points)
    return [
        found
        for name, each in block.simulated.items()
        for found in checks.degeneracy(each, own[name], rng, suspect)
    ]


def exchange_findings(
    block: Block, points: Points, aux_sweeps: int, rng: np.random.Generator
) -> list[Finding]:
    found = degenerate(block, points, rng)
    for name, sampler in block.simulated.items():
        found += checks.aux_length(sampler, block.split(points)[name], aux_sweeps, rng)
    return found


def _nuts(
    surfaces: Surfaces, options: Options, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    num_chains, num_samples = options.shape
    num_warmup = draws.NUM_WARMUP if options.num_warmup is None else options.num_warmup
    kept, stats = draws.nuts(
        surfaces.posterior, surfaces.weighted, rng, num_chains, num_warmup, num_samples * options.thin
    )
    return kept[:, :: options.thin], {name: values[:, :: options.thin] for name, values in stats.items()}


def _guessed(block: Block, surfaces: Surfaces, options: Options, rng: np.random.Generator) -> np.ndarray:
    """Draws from the last guess. A surface that never settled has no posterior worth sampling."""
    points = surfaces.weighted.moments.sample(math.prod(options.shape), rng)
    return block.prior.inside(points).reshape(*options.shape, -1)


def _adjusted(block: Block, surfaces: Surfaces, options: Options, rng: np.random.Generator) -> Outcome:
    """The pseudo-posterior, moved and stretched to the true mode and curvature (Bouranis et al. 2017)."""
    pseudo, true = block.pseudo_fit, surfaces.posterior.laplace(surfaces.weighted.moments.mean)
    kept, stats = _nuts(without_simulation(block, rng), options, rng)
    stretch = np.linalg.solve(_upper(true), _upper(pseudo))
    return Outcome(
        true.mean + (kept - pseudo.mean) @ stretch.T, "pseudo", "an approximation, as asked", stats
    )


def _upper(normal: Normal) -> np.ndarray:
    return np.linalg.cholesky(np.linalg.inv(normal.cov)).T


def checked_surfaces(
    block: Block, rng: np.random.Generator, rough: bool = False, report: Report = lambda done: None
) -> tuple[Surfaces, list[Finding]]:
    """A block's surfaces, and any degeneracy, which ends the work as soon as it is seen."""
    surfaces = locate(block, rng)
    report(0.2)
    found = degenerate(block, surfaces.weighted.resample(BATCH, rng), rng, not surfaces.settled)
    if surfaces.settled and not found and not rough:
        surfaces = refine(block, surfaces, rng, report=lambda done: report(0.2 + 0.6 * done))
        if not surfaces.trusted:
            found = degenerate(block, surfaces.weighted.resample(BATCH, rng), rng, not surfaces.settled)
    report(0.8)
    return surfaces, found


def by_surface(block: Block, options: Options, report: Report) -> Outcome:
    """Every method that needs no auxiliary runs. Under "auto" it may hand the block to exchange."""
    if block.is_curved:
        return _instead(block, options, report, "a decay is estimated")
    rng = generator(options.seed, block.name, "surface")
    surfaces, found = checked_surfaces(block, rng, options.method in APPROXIMATE, report)
    # Exchange takes some hundreds of thousands of sweeps.
    if not (found or surfaces.trusted) and options.method == "auto" and 500_000 * block.work < MAX_WORK:
        return _instead(block, options, report, "the surface could not be trusted")
    found = found or checks.surface_error(block, surfaces)

    if not surfaces.settled:
        outcome = Outcome(
            _guessed(block, surfaces, options, rng), "surface", "a rough guess: the surface did not settle"
        )
        outcome.surface_error = 1.0
    elif options.method == "variational":
        kept = draws.variational(surfaces.posterior, surfaces.weighted, rng, *options.shape)
        outcome = Outcome(kept, "variational", "an approximation, as asked")
    elif options.method == "pseudo" and block.simulated:
        outcome = _adjusted(block, surfaces, options, rng)
    else:
        kept, stats = _nuts(surfaces, options, rng)
        reason = "as asked" if options.method == "surface" else "its terms make dyads dependent"
        outcome = Outcome(kept, "surface", reason, stats)
    if surfaces.settled and block.simulated:
        outcome.surface_error = surfaces.measured(rng).mean_error
    outcome.findings = found
    return outcome


def _instead(block: Block, options: Options, report: Report, reason: str) -> Outcome:
    """Exchange, with its chains laid end to end and thinned to the shape that the other blocks have."""
    num_chains, num_samples = options.shape
    each = -(-BATCH // num_chains)
    own = replace(options, num_chains=num_chains * each, num_warmup=None, num_samples=None, thin=1)
    enough = default_samples([block], num_chains * each, 1) * each >= num_samples
    (outcome,) = by_exchange(
        [block], own if enough else replace(own, num_samples=-(-num_samples // each)), report
    )

    def joined(values: np.ndarray) -> np.ndarray:
        values = values.reshape(num_chains, -1, *values.shape[2:])
        return values[:, np.arange(num_samples) * values.shape[1] // num_samples]

    stats = {name: joined(values) for name, values in outcome.stats.items()}
    return replace(outcome, draws=joined(outcome.draws), stats=stats, reason=reason)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the draws that had been made."""

    def __init__(self, outcomes: list[Outcome]) -> None:
        self.outcomes = outcomes


def by_exchange(
    blocks: Sequence[Block], options: Options, report: Report, checkpoint: str | None = None
) -> list[Outcome]:
    num_warmup = default_warmup(blocks) if options.num_warmup is None else options.num_warmup
    plan = exchange.Plan(options.seed, options.num_chains or BATCH, num_warmup, options.aux_sweeps)
    population = Population(blocks, plan, options.thin, checkpoint)

    def outcome_of(trace: Trace, count: int | None = None) -> Outcome:
        stats = {"acceptance_rate": trace.acceptance[:, :count]}
        return Outcome(
            trace.draws[:, :count], "exchange", "as asked", stats, aux_sweeps=trace.state.aux_sweeps
        )

    def checked(block: Block, outcome: Outcome) -> Outcome:
        rng = generator(options.seed, block.name, "checks")
        points = outcome.draws.reshape(-1, block.prior.size)
        return replace(outcome, findings=exchange_findings(block, points, outcome.aux_sweeps, rng))

    try:
        count = population.run(options.num_samples, lambda done: report(0.9 * done))
        pairs = zip(blocks, population.traces, strict=True)
        return concurrently([partial(checked, block, outcome_of(trace, count)) for block, trace in pairs])
    except KeyboardInterrupt:
        if len(population.traces[0].kept) < 2:
            raise
        raise Interrupted([outcome_of(trace) for trace in population.traces]) from None
