"""How many sweeps a simulation needs to forget where it began."""

import numpy as np
from jaxtyping import Float

from b2l_jax.findings import Finding, finding
from b2l_jax.inference.replicas import memory
from b2l_jax.sampling.sampler import BATCH, Run, Sampler

SHORTEST, LONGEST = 2, 512
# A batch of chains cannot see a small gap, so a simulation runs this many times longer than the test did.
MARGIN = 3


def measure_sweeps(
    sampler: Sampler, coef: Float[np.ndarray, "chain term"], rng: np.random.Generator
) -> tuple[int, list[Finding]]:
    """Run each chain beside a twin that starts at a random network, until the two groups agree.

    Twins share their random numbers, so that what differs between them is due to the start.
    """
    design = sampler.design
    if design.is_dyad_independent or not sampler.num_free:
        return 1, []
    coef = coef[np.linspace(0, len(coef) - 1, BATCH).astype(int)]
    runs = [None, sampler.run(np.tile(design.start, (BATCH, 1)), rng, dependence=0.0)]
    done, length = 0, SHORTEST
    while True:
        seed = rng.integers(2**63)
        ended = [
            sampler.run(coef, np.random.default_rng(seed), thin=length - done, previous=run) for run in runs
        ]
        apart = _apart(*(_summaries(sampler, run) for run in ended))
        if not apart.any():
            return _past_slow_modes(sampler, ended[0], MARGIN * length, rng), []
        if length >= LONGEST:
            break
        runs, done, length = list(ended), length, 2 * length
    terms = [name for name, flag in zip([*design.names, "offsets", "ties"], apart, strict=True) if flag]
    seen = f"the simulation has not mixed: after {length} sweeps its networks still depend on their start."
    advice = (
        "The model is near degenerate at these coefficients. Use smaller decays or fewer dependent terms."
    )
    return length, [finding("not_converged", sampler.component.name, terms, seen, advice)]


def _past_slow_modes(sampler: Sampler, run: Run, length: int, rng: np.random.Generator) -> int:
    """Twins can meet while both still drift. So lengthen the run until a chain also forgets its own past."""
    while length < 2 * LONGEST:
        run = sampler.run(run.coef, rng, 16, -(-length // 16), previous=run)
        if memory(run.differences) < 1.2:
            break
        length = max(2 * length, 32)
    return length


def _summaries(sampler: Sampler, run: Run) -> Float[np.ndarray, "transition chain summary"]:
    """The statistics, and the distance from the start: equal statistics can hide unlike networks."""
    moved = [
        (sampler.networks_of(run, at) != transition.observed).sum((1, 2))
        for at, transition in enumerate(sampler.component.transitions)
    ]
    return np.dstack([run.differences[:, -1], run.offsets[:, -1], moved])


def _apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each summary, whether the groups differ by more than chance in any transition."""
    gap = first - second
    # The last two allow for gaps that are steady but trifling, and for rounding.
    allowed = 2.5 * gap.std(1, ddof=1) / np.sqrt(BATCH) + 0.02 * first.std(1) + 1e-3
    return (abs(gap.mean(1)) > allowed).any(0)
