"""Building likelihood surfaces: moving replicas to the posterior, then running until it holds still."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from b2l_jax.findings import REPAIR, Finding, finding
from b2l_jax.inference.block import Block
from b2l_jax.inference.checks.convergence import halted
from b2l_jax.inference.checks.degeneracy import degeneracy
from b2l_jax.inference.posterior import Normal, Posterior
from b2l_jax.inference.surface.importance import Accuracy, Weighted, accuracy, approximate, unsupported
from b2l_jax.inference.surface.mbar import Pool
from b2l_jax.inference.surface.replicas import FIRST_RECORDS, Replicas, num_replicas
from b2l_jax.inference.surface.start import starting_guess
from b2l_jax.runtime import progress
from b2l_jax.sampling.simulator import NUM_PROBES

# The error that a surface aims at, in posterior sds. With that of the draws it keeps each mean within 0.05
# sd. A run that ends short of its aim is usable up to the second figure, and its mcse says by how much.
TOLERANCE, USABLE_ERROR = 0.04, 0.08
# The rows that a block's sweeps may read in all: about six minutes of one core. The bound on the sweeps of
# one run is for small networks, where a sweep costs more than its rows.
MAX_WORK, MAX_SWEEPS = 3 * 10**11, 8192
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
# For the time left: the sweeps of each replica that a first guess and rough surfaces usually take, and
# those of the shortest refinement.
USUAL_START, USUAL_REFINEMENT = 48, 96
# The points that stand for a normal guess, for each replica.
CLOUD_FACTOR = 10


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
    return length <= MAX_SWEEPS and spent + num_replicas() * length * block.work <= MAX_WORK


def _plan(block: Block, stage: str, num_sweeps: float) -> None:
    progress.plan(stage, min(num_sweeps * num_replicas() * block.work, MAX_WORK))


def _ignore(latest: SimulatedPosterior) -> None:
    """For a caller that has no use for results along the way."""


def _cloud(block: Block, guess: Normal, rng: np.random.Generator) -> Weighted:
    points = guess.sample(CLOUD_FACTOR * num_replicas(), rng)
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
        points = weighted.resample(num_replicas(), rng)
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
    weighted = _cloud(block, start or starting_guess(block, rng), rng)
    for move in range(MAX_MOVES):
        # Each round starts again from the data, so that a network that ran away is not carried along.
        replicas, length = Replicas(block, weighted, rng), SHORT_RUN * 2 ** (move // MOVES_AT_A_LENGTH)
        _plan(block, "placing replicas", 2 * length + USUAL_REFINEMENT)
        replicas.advance(1, length // 2)
        replicas.record(length)
        keep(rough := _read(replicas, rng))
        weighted = rough.weighted
        if rough.settled or (move + 1 >= MOVES_AT_A_LENGTH and not _affordable(block, 2 * length)):
            break
    return rough


def _burnt_in(
    block: Block, weighted: Weighted, rng: np.random.Generator, longest: int = MAX_SWEEPS
) -> tuple[Replicas, int, bool]:
    """Replicas after ever longer runs, the length of the last, and whether they forgot their start in it."""
    replicas, length = None, SHORT_RUN
    while True:
        # Short runs misplace a model that mixes slowly, so its replicas move while they burn in.
        replicas = Replicas(block, weighted, rng, replicas)
        _plan(block, "burn-in", RECORDING_FACTOR * length)
        mixed = replicas.burn_in(length)
        if mixed or length >= longest or not _affordable(block, RECORDING_FACTOR * length):
            return replicas, length, mixed
        weighted, length = _read(replicas, rng).weighted, 2 * length


def _moved(replicas: Replicas, weighted: Weighted, burn_in: int, rng: np.random.Generator) -> Replicas:
    """New replicas at `weighted`, which go on from the old ones' networks and record twice as long."""
    moved = Replicas(replicas.block, weighted, rng, replicas)
    moved.advance(1, burn_in // 2)
    moved.record(2 * replicas.length)
    return moved


def _is_futile(block: Block, length: int, errors: list[float]) -> bool:
    """Whether longer runs are no use: the error has stopped falling, or the work left cannot make it usable."""
    has_stalled = len(errors) > 2 and errors[-1] > LEAST_GAIN * errors[-3]
    # An error is itself uncertain, so this gives up only where half the length needed is out of reach.
    needed = length * (errors[-1] / USABLE_ERROR) ** 2
    return (has_stalled and errors[-1] > TOLERANCE) or (
        needed > length and not _affordable(block, int(needed / 2))
    )


def refine(
    block: Block, rough: SimulatedPosterior, rng: np.random.Generator, keep: Keep = _ignore
) -> SimulatedPosterior:
    """Double the runs, and move the replicas when they no longer fit, until the measured error is small."""
    if not block.simulated or not rough.settled:
        return rough
    replicas, burn_in, mixed = _burnt_in(block, rough.weighted, rng)
    if not mixed:  # Records from chains that still drift could not be trusted, however many.
        return replace(_read(replicas, rng), mixed=False, burn_in=burn_in)
    length = max(2 * burn_in, FIRST_RECORDS)
    _plan(block, "recording", length)
    replicas.record(length)
    moves_left, errors = MAX_LATE_MOVES, []
    while True:
        current = replace(_read(replicas, rng), burn_in=burn_in)
        if current.settled:
            error = current.measured(rng)
            current = replace(current, accuracy=error)
            errors.append(error.worst)
            if error.within(TOLERANCE) or _is_futile(block, replicas.length, errors):
                return current
            # The error falls as the root of the length.
            _plan(block, "recording", replicas.length * max((error.worst / TOLERANCE) ** 2 - 1, 1))
        keep(current)
        is_stuck = not (current.settled or moves_left)
        if is_stuck or not _affordable(block, 2 * replicas.length):
            return current
        if current.gap < CLOSE_GAP or not moves_left:
            replicas.double()
        else:
            replicas, moves_left = _moved(replicas, current.weighted, burn_in, rng), moves_left - 1


def second_look(block: Block, rough: SimulatedPosterior, rng: np.random.Generator) -> SimulatedPosterior:
    """New surfaces after a short burn-in, against which an approximation can be measured."""
    if not block.simulated:
        return rough
    replicas, _, mixed = _burnt_in(block, rough.weighted, rng, FIRST_RECORDS)
    replicas.record(FIRST_RECORDS)
    return replace(_read(replicas, rng), mixed=mixed)


def inaccuracy(block: Block, simulated: SimulatedPosterior) -> list[Finding]:
    if simulated.trusted:
        return []
    seen = "the simulations never settled where the posterior lies."
    if not simulated.mixed:
        seen = "the simulated networks were still drifting when the work allowed was spent."
    elif simulated.settled and simulated.accuracy is not None:
        seen = simulated.accuracy.described()
    advice = f"Try fewer terms or a tighter prior. {REPAIR}"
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
