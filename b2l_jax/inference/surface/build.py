"""Building likelihood surfaces: moving replicas to the posterior, then running until it holds still."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from b2l_jax.findings import REPAIR, Finding, finding
from b2l_jax.inference.block import Block
from b2l_jax.inference.checks.convergence import halted
from b2l_jax.inference.checks.degeneracy import degeneracy
from b2l_jax.inference.posterior import Normal, Posterior
from b2l_jax.inference.surface.importance import Accuracy, Weighted, accuracy, approximate, unsupported, weigh
from b2l_jax.inference.surface.mbar import Pool
from b2l_jax.inference.surface.parts import PoolOfParts
from b2l_jax.inference.surface.replicas import FIRST_RECORDS, Replicas
from b2l_jax.inference.surface.scouts import Correction, scouted
from b2l_jax.inference.surface.start import followed, starting_guess
from b2l_jax.runtime import progress
from b2l_jax.sampling.dense.barriers import SETTLING_SWEEPS
from b2l_jax.sampling.simulator import NUM_PROBES, Run

# The error that a surface aims at, in posterior sds. With that of the draws it keeps each mean within 0.05
# sd. A run that ends short of its aim is usable up to the second figure, and its mcse says by how much.
TOLERANCE, USABLE_ERROR = 0.04, 0.08
# The work that a block may do: about two minutes of one core, or for a large network the sweeps of each
# replica that a slowly mixing fit takes, up to twenty minutes. `max_seconds` replaces these.
USUAL_WORK, SLOW_FIT, MAX_WORK = 15 * 10**10, 1024, 10**12
# The sweeps of one run. It bounds small networks, where a sweep costs more than its rows.
MAX_SWEEPS = 8192
# Between two readings a mean moves by under this many of its errors, unless the chains are still drifting.
STEADY_ERRORS = 5
# Rough runs have so many sweeps, and double after every few moves that do not settle.
SHORT_RUN, MOVES_AT_A_LENGTH, MAX_MOVES = 16, 4, 12
# Once the replicas have mixed, they are placed again at most so often.
MAX_LATE_MOVES = 4
# Two doublings halve an error that is noise. If they leave over this share of it, the chains are stuck apart.
LEAST_GAIN = 0.9
# Replicas fit a posterior if the gap is under 1, and well enough to stay where they are if it is under this.
CLOSE_GAP = 0.7
# A gap of 1 is a posterior twice as wide as the replicas, which leaves its tails unseen, or four times as
# narrow, which only wastes effort.
WIDER_WEIGHT, NARROWER_WEIGHT = 1.5, 0.7
# Where the mode lies past the records, a normal around the replicas holds it back. These multiples of their
# covariance are tried in turn.
HOLDS = (64.0, 16.0, 4.0, 1.0, 0.25, 0.05)
# Past the records a surface has no curvature, so a guess's variance may grow only by this factor in a move.
MAX_GROWTH = 4
# A burn-in goes on only if the work left also pays for the recording after it, which is this much longer.
RECORDING_FACTOR = 6
# Each scout is a chain of its own, so they aim at an error between the two above, in a bounded number of
# batches. They are drawn from an importance sample of so many points.
SCOUTED_ERROR, MAX_SCOUTINGS, SCOUTED_POINTS = 0.06, 12, 8000
# For the time left: the sweeps of each replica that a first guess and rough surfaces usually take, and
# those of the shortest refinement.
USUAL_START, USUAL_REFINEMENT = 48, 96
# The points that stand for a normal guess, and those at which a surface's support is tried.
CLOUD_POINTS, TRIED_POINTS = 640, 64


@dataclass(frozen=True, eq=False)
class SimulatedPosterior:
    """A block's posterior as its surfaces give it, and how far that can be trusted."""

    pools: dict[str, Pool]
    posterior: Posterior
    weighted: Weighted
    gap: float = 0.0  # how ill the replicas fit that posterior
    accuracy: Accuracy | None = None
    mixed: bool = True  # false if the burn-in had to end while the chains still drifted
    burn_in: int = SHORT_RUN
    origin: Mapping[str, Run] = field(default_factory=dict)  # where new replicas start, if not at the data

    @property
    def settled(self) -> bool:
        return self.gap < 1

    @property
    def trusted(self) -> bool:
        return self.settled and self.mixed and (self.accuracy is None or self.accuracy.within(USABLE_ERROR))

    def measured(self, rng: np.random.Generator) -> Accuracy:
        return self.accuracy or accuracy(self.pools, self.posterior.prior.slices, self.weighted, rng)


Keep = Callable[[SimulatedPosterior], None]


def without_simulation(block: Block, rng: np.random.Generator) -> SimulatedPosterior:
    """The pseudo-posterior, which is the posterior where the dyads are independent."""
    return SimulatedPosterior({}, block.pseudo, approximate(block.pseudo, block.pseudo_fit, rng))


def _affordable(block: Block, length: int) -> bool:
    """Whether the replicas can run this many sweeps more."""
    spent = sum(sampler.sweeps_run * sampler.work for sampler in block.simulated.values())
    allowed = np.clip(SLOW_FIT * block.num_replicas * block.work, USUAL_WORK, MAX_WORK)
    fits = spent + block.num_replicas * length * block.work <= allowed
    return length <= MAX_SWEEPS and (fits or progress.has_deadline())


def _plan(block: Block, stage: str, num_sweeps: float) -> None:
    progress.plan(stage, min(num_sweeps * block.num_replicas * block.work, MAX_WORK))


def _ignore(latest: SimulatedPosterior) -> None:
    """For a caller that has no use for results along the way."""


def _cloud(block: Block, guess: Normal, rng: np.random.Generator) -> Weighted:
    points = guess.sample(CLOUD_POINTS, rng)
    return Weighted(block.prior.inside(points), np.zeros(len(points)))


def _gap(placed: Normal, found: Normal) -> float:
    """The posterior's shift in the replicas' sds, or the log of a ratio of their widths."""
    shift = np.linalg.norm(placed.standardise(found.mean[None])) / len(placed.mean) ** 0.25
    with np.errstate(divide="ignore"):
        log_widths = np.log(np.linalg.svd(np.linalg.solve(placed.root, found.root), compute_uv=False))
    return float(max(shift, WIDER_WEIGHT * log_widths.max(), -NARROWER_WEIGHT * log_widths.min()))


def _read(replicas: Replicas, rng: np.random.Generator) -> SimulatedPosterior:
    """The posterior as far as the records can support it. Past them, a step towards it."""
    (pools, posterior), placed = replicas.pooled(), replicas.placed
    slices = posterior.prior.slices

    def is_supported(normal: Normal) -> bool:
        return not unsupported(pools, slices, posterior.prior.inside(normal.mean[None]))

    found = posterior.laplace(placed.mean)
    if is_supported(found):
        weighted = approximate(posterior, found, rng)
        points = weighted.resample(TRIED_POINTS, rng)
        if weighted.ess > NUM_PROBES and unsupported(pools, slices, points) < 1 / 2:
            return SimulatedPosterior(pools, posterior, weighted, _gap(placed, weighted.moments))
    else:
        for hold in HOLDS:
            found = posterior.laplace(placed.mean, Normal(placed.mean, hold * placed.cov))
            if is_supported(found):
                break
    width = np.linalg.inv(posterior.derivatives(found.mean, Normal(found.mean, MAX_GROWTH * placed.cov))[2])
    return SimulatedPosterior(
        pools, posterior, _cloud(replicas.block, Normal(found.mean, width), rng), np.inf
    )


def locate(
    block: Block, rng: np.random.Generator, start: Normal | None = None, keep: Keep = _ignore
) -> SimulatedPosterior:
    """Rough surfaces, from short runs that are moved until the posterior lies among them."""
    if not block.simulated:
        return without_simulation(block, rng)
    _plan(block, "first guess", USUAL_START + USUAL_REFINEMENT)
    if start:
        block.choose_moves(start.mean[None], rng)
    guess, origin = followed(block, start or starting_guess(block, rng), rng)
    weighted = _cloud(block, guess, rng)
    for move in range(MAX_MOVES):
        # Each round starts afresh, so that a network that ran away is not carried along.
        replicas, length = (
            Replicas(block, weighted, rng, origin),
            SHORT_RUN * 2 ** (move // MOVES_AT_A_LENGTH),
        )
        _plan(block, "placing replicas", 2 * length + USUAL_REFINEMENT)
        replicas.advance(1, length // 2)
        replicas.record(length)
        keep(rough := replace(_read(replicas, rng), origin=origin))
        weighted = rough.weighted
        if rough.settled and block.choose_moves(weighted.moments.mean[None], rng, SETTLING_SWEEPS):
            continue
        if rough.settled or (move + 1 >= MOVES_AT_A_LENGTH and not _affordable(block, 2 * length)):
            break
    return rough


def _burnt_in(
    block: Block, rough: SimulatedPosterior, rng: np.random.Generator, longest: int = MAX_SWEEPS
) -> tuple[Replicas, int, bool]:
    """Replicas after ever longer runs, the length of the last, and whether they forgot their start in it."""
    weighted, runs, length = rough.weighted, rough.origin, SHORT_RUN
    while True:
        # Short runs misplace a model that mixes slowly, so its replicas move while they burn in.
        replicas = Replicas(block, weighted, rng, runs)
        _plan(block, "burn-in", RECORDING_FACTOR * length)
        mixed = replicas.burn_in(length)
        if mixed or length >= longest or not _affordable(block, RECORDING_FACTOR * length):
            return replicas, length, mixed
        weighted, runs, length = _read(replicas, rng).weighted, replicas.runs, 2 * length


def _moved(replicas: Replicas, weighted: Weighted, burn_in: int, rng: np.random.Generator) -> Replicas:
    """New replicas at `weighted`, which go on from the old ones' networks and record twice as long."""
    moved = Replicas(replicas.block, weighted, rng, replicas.runs)
    moved.advance(1, burn_in // 2)
    moved.record(2 * replicas.length)
    return moved


def _measured(
    replicas: Replicas, before: SimulatedPosterior | None, burn_in: int, rng: np.random.Generator
) -> SimulatedPosterior:
    """The posterior with its error. Chains that drift alike agree with each other, but not with `before`."""
    current = replace(_read(replicas, rng), burn_in=burn_in, mixed=replicas.has_mixed)
    if not current.settled:
        return current
    error, now = current.measured(rng), current.weighted.moments
    if before and before.settled:
        drift = abs(now.mean - before.weighted.moments.mean) / now.unit
        # Each reading has the noise of its importance sample too.
        noise = np.hypot(current.weighted.ess**-0.5, before.weighted.ess**-0.5)
        error = replace(error, mean_error=np.maximum(error.mean_error, (drift - noise) / STEADY_ERRORS))
    return replace(current, accuracy=error)


def _is_futile(block: Block, length: int, errors: list[float]) -> bool:
    """Whether the error has stopped falling, or the work that is left cannot make it usable."""
    if len(errors) > 2 and errors[-1] >= LEAST_GAIN * errors[-3]:
        return True
    # An error is itself uncertain, so this gives up only where half the length needed is out of reach.
    needed = length * (errors[-1] / USABLE_ERROR) ** 2
    return length < needed < np.inf and not _affordable(block, int(needed / 2))


def _recorded(
    replicas: Replicas, burn_in: int, rng: np.random.Generator, keep: Keep
) -> tuple[Replicas, SimulatedPosterior]:
    """Double the runs, and move the replicas when they no longer fit, until the measured error is small."""
    block = replicas.block
    length = max(2 * burn_in, FIRST_RECORDS)
    _plan(block, "recording", length)
    replicas.record(length)
    moves_left, errors, current = MAX_LATE_MOVES, [], None
    while True:
        current = _measured(replicas, current, burn_in, rng)
        errors.append(current.accuracy.worst if current.accuracy and current.mixed else np.inf)
        keep(current)
        if current.trusted and errors[-1] <= TOLERANCE:
            return replicas, current
        is_stuck = not (current.settled or moves_left)
        if (
            is_stuck
            or _is_futile(block, replicas.length, errors)
            or not _affordable(block, 2 * replicas.length)
        ):
            return replicas, current
        # The error falls as the root of the length.
        _plan(
            block,
            "recording",
            replicas.length * np.clip((errors[-1] / TOLERANCE) ** 2 - 1, 1, RECORDING_FACTOR),
        )
        if current.trusted or (current.gap < CLOSE_GAP and current.mixed) or not moves_left:
            replicas.double()
        else:
            replicas, moves_left = _moved(replicas, current.weighted, burn_in, rng), moves_left - 1


def _corrected(replicas: Replicas, rough: SimulatedPosterior, rng: np.random.Generator) -> SimulatedPosterior:
    """Where surfaces are in parts, send scouts until their correction is known well enough."""
    pools = {name: pool for name, pool in rough.pools.items() if isinstance(pool, PoolOfParts)}
    if not pools:
        return rough
    block, noise, batches = replicas.block, rough.measured(rng), []
    # The correction is a difference from these moments, so they are taken from a larger sample.
    weighted = weigh(rough.posterior, rough.weighted.moments, SCOUTED_POINTS, rng)
    while True:
        _plan(block, "scouting", 4 * rough.burn_in)
        batches.append(scouted(replicas, pools, weighted, rough.burn_in, rng))
        scouts = Weighted(
            np.vstack([each.points for each in batches]), np.hstack([each.log_ratios for each in batches])
        )
        correction = Correction(weighted.moments, scouts)
        errors = map(np.hypot, (noise.mean_error, noise.sd_error), correction.errors)
        error = Accuracy(next(errors), next(errors), noise.unsupported)
        if (
            error.within(SCOUTED_ERROR)
            or len(batches) >= MAX_SCOUTINGS
            or not _affordable(block, 2 * rough.burn_in)
        ):
            break
    posterior = correction.applied(rough.posterior, list(pools))
    return replace(
        rough,
        posterior=posterior,
        weighted=approximate(posterior, rough.weighted.moments, rng),
        accuracy=error,
    )


def refine(
    block: Block, rough: SimulatedPosterior, rng: np.random.Generator, keep: Keep = _ignore
) -> SimulatedPosterior:
    """From rough surfaces to ones whose error is measured and, if the work allows, small."""
    if not block.simulated or not rough.settled:
        return rough
    replicas, burn_in, mixed = _burnt_in(block, rough, rng)
    if not mixed:  # Records from chains that still drift could not be trusted, however many.
        return replace(_read(replicas, rng), mixed=False, burn_in=burn_in)
    replicas, recorded = _recorded(replicas, burn_in, rng, keep)
    return _corrected(replicas, recorded, rng) if recorded.trusted else recorded


def second_look(block: Block, rough: SimulatedPosterior, rng: np.random.Generator) -> SimulatedPosterior:
    """New surfaces after a short burn-in, against which an approximation can be measured."""
    if not block.simulated:
        return rough
    replicas, _, mixed = _burnt_in(block, rough, rng, FIRST_RECORDS)
    replicas.record(FIRST_RECORDS)
    return replace(_read(replicas, rng), mixed=mixed)


def inaccuracy(block: Block, simulated: SimulatedPosterior) -> list[Finding]:
    if simulated.trusted:
        return []
    seen = "the simulations never settled where the posterior lies."
    if not simulated.mixed:
        seen = "the simulated networks were still drifting when the run ended."
    elif simulated.settled and simulated.accuracy is not None:
        seen = simulated.accuracy.described()
    advice = f"A large max_seconds lifts the limit on the work. {REPAIR}"
    return [
        finding("surface_inaccurate", name, each.design.names, seen, advice)
        for name, each in block.simulated.items()
    ]


def build(
    block: Block, rng: np.random.Generator, rough: bool = False
) -> tuple[SimulatedPosterior, list[Finding]]:
    """A block's surfaces and their findings. Degeneracy ends the work as soon as it is seen.

    If the work is halted, they are the latest that there were.
    """
    latest: list[SimulatedPosterior] = []

    def keep(simulated: SimulatedPosterior) -> None:
        latest[:] = [simulated]

    def degenerate(simulated: SimulatedPosterior) -> list[Finding]:
        keep(simulated)
        return degeneracy(block, simulated.weighted.resample(NUM_PROBES, rng), rng, not simulated.settled)

    try:
        simulated = locate(block, rng, keep=keep)
        found = degenerate(simulated)
        if simulated.settled and not found and not rough:
            simulated = refine(block, simulated, rng, keep)
            found = [] if simulated.trusted else degenerate(simulated)
    except progress.Halted:
        guess = SimulatedPosterior({}, block.pseudo, _cloud(block, block.pseudo_fit, rng), np.inf)
        seen = "before its surface was finished and checked. The draws are only a rough guide."
        return (latest or [guess])[0], halted(block, seen, "Fit again with more time.")
    return simulated, found or inaccuracy(block, simulated)
