"""The methods: each turns blocks into draws, with the findings that are its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from b2l_jax.findings import Finding, finding
from b2l_jax.inference.block import Block, Outcome
from b2l_jax.inference.checks.aux_length import too_short
from b2l_jax.inference.checks.degeneracy import degeneracy
from b2l_jax.inference.exchange.adaptation import Settings
from b2l_jax.inference.exchange.checkpoint import Trace
from b2l_jax.inference.exchange.population import Population, default_samples, default_warmup
from b2l_jax.inference.posterior import Normal
from b2l_jax.inference.surface import draws
from b2l_jax.inference.surface.build import (
    MAX_WORK,
    Report,
    SimulatedPosterior,
    build,
    inaccuracy,
    without_simulation,
)
from b2l_jax.results.fit import APPROXIMATE
from b2l_jax.runtime import devices
from b2l_jax.runtime.files import Location
from b2l_jax.runtime.seeds import generator
from b2l_jax.runtime.threads import concurrently
from b2l_jax.sampling.loglik import Points

# Exchange takes about so many sweeps. "auto" turns to it only if they fit the work that a surface is allowed.
EXCHANGE_SWEEPS = 500_000
# The share of an exchange fit that comes before its checks.
SAMPLING_SHARE = 0.9
# "pseudo" is another name for the first.
ADJUSTED = ("adjusted_pseudo", "pseudo")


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
    def lengths(self) -> draws.Lengths:
        """Those of every method but exchange."""
        chains, samples = self.num_chains or draws.NUM_CHAINS, self.num_samples or draws.NUM_SAMPLES
        return draws.Lengths(chains, self.num_warmup, samples, self.thin)


def exchange_findings(
    block: Block, points: Points, aux_sweeps: int, rng: np.random.Generator
) -> list[Finding]:
    found = degeneracy(block, points, rng)
    for name, sampler in block.simulated.items():
        found += too_short(sampler, block.split(points)[name], aux_sweeps, rng)
    return found


def _guessed(
    block: Block, simulated: SimulatedPosterior, lengths: draws.Lengths, rng: np.random.Generator
) -> Outcome:
    """Draws from the last guess. A surface that never settled has no posterior worth sampling."""
    points = simulated.weighted.moments.sample(lengths.num_chains * lengths.num_samples, rng)
    kept = block.prior.inside(points).reshape(lengths.num_chains, lengths.num_samples, -1)
    return Outcome(kept, "surface", "a rough guess: the surface did not settle", surface_error=1.0)


def _adjusted(
    block: Block, simulated: SimulatedPosterior, options: Options, rng: np.random.Generator
) -> Outcome:
    """The pseudo-posterior, moved and stretched to the true mode and curvature (Bouranis et al. 2017)."""
    pseudo, true = block.pseudo_fit, simulated.posterior.laplace(simulated.weighted.moments.mean)
    kept, stats = draws.markov_chains(
        block.pseudo, without_simulation(block, rng).weighted, rng, options.lengths
    )
    stretch = np.linalg.solve(_upper(true), _upper(pseudo))
    return Outcome(
        true.mean + (kept - pseudo.mean) @ stretch.T, options.method, "an approximation, as asked", stats
    )


def _upper(normal: Normal) -> np.ndarray:
    return np.linalg.cholesky(np.linalg.inv(normal.cov)).T


def _drawn(
    block: Block, simulated: SimulatedPosterior, options: Options, rng: np.random.Generator
) -> Outcome:
    if not simulated.settled:
        return _guessed(block, simulated, options.lengths, rng)
    if options.method == "variational":
        kept = draws.variational(simulated.posterior, simulated.weighted, rng, options.lengths)
        outcome = Outcome(kept, "variational", "an approximation, as asked")
    elif options.method in ADJUSTED and block.simulated:
        outcome = _adjusted(block, simulated, options, rng)
    else:
        kept, stats = draws.markov_chains(simulated.posterior, simulated.weighted, rng, options.lengths)
        reason = "as asked" if options.method == "surface" else "its terms make dyads dependent"
        outcome = Outcome(kept, "surface", reason, stats)
    return replace(outcome, surface_error=simulated.measured(rng).mean_error) if block.simulated else outcome


def _by_surface(block: Block, options: Options, report: Report) -> Outcome | str:
    """The outcome, or under "auto" the reason to hand the block to exchange."""
    if block.is_curved:
        return "a decay is estimated"
    rng = generator(options.seed, block.name, "surface")
    simulated, found = build(block, rng, options.method in APPROXIMATE, report)
    if (
        not (found or simulated.trusted)
        and options.method == "auto"
        and EXCHANGE_SWEEPS * block.work < MAX_WORK
    ):
        return "the surface could not be trusted"
    return replace(_drawn(block, simulated, options, rng), findings=found or inaccuracy(block, simulated))


def by_surface(
    blocks: Sequence[Block], options: Options, reports: Sequence[Report], checkpoint: Location | None
) -> list[Outcome]:
    """Every method that starts from a surface."""
    pairs = zip(blocks, reports, strict=True)
    results = concurrently([partial(_by_surface, block, options, report) for block, report in pairs])
    handed = [at for at, result in enumerate(results) if isinstance(result, str)]
    if handed:
        outcomes = _exchange_instead([blocks[at] for at in handed], options, reports[handed[0]], checkpoint)
        for at, outcome in zip(handed, outcomes, strict=True):
            results[at] = replace(outcome, reason=str(results[at]))
    return [result for result in results if isinstance(result, Outcome)]


def _exchange_instead(
    blocks: Sequence[Block], options: Options, report: Report, checkpoint: Location | None
) -> list[Outcome]:
    """Exchange, with its chains laid end to end and thinned to the shape that the other blocks have."""
    num_chains, _, num_samples, thin = options.lengths
    each = math.ceil(devices.batch_width() / num_chains)
    is_enough = default_samples(blocks, num_chains * each, thin) * each >= num_samples
    own = replace(
        options,
        num_chains=num_chains * each,
        num_samples=None if is_enough else math.ceil(num_samples / each),
    )

    def joined(values: np.ndarray) -> np.ndarray:
        values = values.reshape(num_chains, -1, *values.shape[2:])
        return values[:, np.arange(num_samples) * values.shape[1] // num_samples]

    return [
        replace(
            outcome,
            draws=joined(outcome.draws),
            stats={name: joined(own) for name, own in outcome.stats.items()},
        )
        for outcome in by_exchange(blocks, own, report, checkpoint)
    ]


def _stopped(block: Block, outcome: Outcome) -> Outcome:
    seen = (
        f"the run was stopped after {outcome.draws.shape[1]} draws, and its auxiliary length was not checked."
    )
    advice = "Fit again; with checkpoint= a run resumes where it stopped."
    found = [
        finding("not_converged", name, each.design.names, seen, advice)
        for name, each in block.samplers.items()
    ]
    return replace(outcome, findings=found)


def by_exchange(
    blocks: Sequence[Block], options: Options, report: Report, checkpoint: Location | None
) -> list[Outcome]:
    num_warmup = default_warmup(blocks) if options.num_warmup is None else options.num_warmup
    settings = Settings(
        options.seed, options.num_chains or devices.batch_width(), num_warmup, options.aux_sweeps
    )
    population = Population(blocks, settings, options.thin, checkpoint)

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
        count = population.run(options.num_samples, lambda done: report(SAMPLING_SHARE * done))
        pairs = zip(blocks, population.traces, strict=True)
        return concurrently([partial(checked, block, outcome_of(trace, count)) for block, trace in pairs])
    except KeyboardInterrupt:
        if len(population.traces[0].kept) < 2:
            raise
        return [
            _stopped(block, outcome_of(trace)) for block, trace in zip(blocks, population.traces, strict=True)
        ]
