"""Running chains in lockstep until their draws are enough, and with shorter steps if they are biased."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from b2l_jax.component.loglik import Points
from b2l_jax.findings import REPAIR, Finding, finding
from b2l_jax.inference.block import Block, Outcome
from b2l_jax.inference.checks.convergence import MAX_R_HAT, effective_size, halted, r_hat
from b2l_jax.inference.checks.degeneracy import degeneracy, is_premature
from b2l_jax.inference.checks.mixing import trapped
from b2l_jax.inference.exchange.population import TARGET_ESS
from b2l_jax.inference.langevin import steered
from b2l_jax.inference.langevin.adaptation import FIRST_STEP, MOST_SLOWNESS, ROUND, USUAL_STEEPNESS
from b2l_jax.inference.langevin.lockstep import USUAL_WORK, Lockstep, Round
from b2l_jax.inference.langevin.moments import Bias, Moments
from b2l_jax.inference.langevin.step import num_fine
from b2l_jax.inference.surface.draws import Lengths
from b2l_jax.runtime import heap, progress
from b2l_jax.runtime.compiler import compiled
from b2l_jax.simulation.twins import Twins

# The steps before the first draw. In a long run they are at least this share of it.
NUM_WARMUP, WARMUP_SHARE = 60, 0.15
# A silent respondent's gaps can take a dozen turns each to settle, so most of a warm-up offers this share.
EARLY_SHARE = 0.5
# The run goes on until this share of the draws asked for is effective, which by default is 400. It ends after
# so many steps, or at the limit on its work. A look at the draws is taken every few rounds.
EFFECTIVE_SHARE, MOST_STEPS, ROUNDS_TO_A_LOOK = 0.1, 12_000, 2
# The bias that is allowed, in sds; the size that it is taken to have before it is measured; and the chance
# that one look sees a bias where there is none.
ALLOWED_BIAS, USUAL_BIAS, FALSE_ALARM = 0.04, 0.015, 0.001
# A likely bias can be too large for the aim, and yet never be beyond doubt. So a run waits only until it has
# this multiple of the effective draws aimed at. It then ends if they are worth so many, which is safely more
# than a finding asks for, and the bias counts in its `mcse`.
PATIENCE, LEAST_WORTH = 3, TARGET_ESS / 3
# A run that is past its usual work settles for that worth too. It may take so many times as much for that.
OVERTIME = 4
# A run starts again at most so many times, and a block takes at most so many steps to one of the whole.
# Beside others, a block that shows a bias first multiplies them by the third number, which is cheaper than a
# slower whole.
MOST_ATTEMPTS, MOST_OWN_STEPS, OWN_STEPS_FACTOR = 6, 16, 4
# An attempt keeps all its steps, and ends when they take this many bytes.
MOST_BYTES = 15 * 10**8
# The looks lie at least this share of the run apart, so that their cost does not grow with its square.
SHARE_TO_A_LOOK = 0.05


def _measured(moments: Moments) -> tuple[Bias, Array, Array]:
    return moments.bias, moments.bias.likely_size(USUAL_BIAS)[0], moments.steepness


class Look(NamedTuple):
    """What a run shows of one block."""

    sizes: Float[np.ndarray, " term"]  # the effective draws
    r_hat: float  # the highest
    error: Float[np.ndarray, " term"]  # the likely size of each mean's bias, in sds
    is_biased: bool  # beyond doubt
    steps_needed: float  # to one of the whole, as a longer step overshoots where the posterior is steep

    @property
    def worth(self) -> float:
        """The independent draws without a bias that would give the worst mean as well."""
        return float(1 / (1 / self.sizes + self.error**2).max())


class Attempt:
    """The rounds that were run with the steps as they are. The first movers are the model's blocks."""

    def __init__(self, chains: Lockstep, lengths: Lengths, num_blocks: int) -> None:
        self.chains, self.lengths, self.num_blocks = chains, lengths, num_blocks
        self.rounds: list[Round] = []
        self.fine, self.count = num_fine(chains.width), lengths.num_chains * lengths.num_samples
        self.aim = self.count * min(EFFECTIVE_SHARE * lengths.thin, 1 / 2)
        usual = NUM_WARMUP * FIRST_STEP / chains.duration
        self.least_warmup = math.ceil((usual if lengths.num_warmup is None else lengths.num_warmup) / ROUND)
        self.least_rounds = math.ceil(math.ceil(self.count / self.fine) * lengths.thin / ROUND)

    @property
    def is_long_enough(self) -> bool:
        return len(self.rounds) >= self.least_warmup + self.least_rounds

    @property
    def kept(self) -> list[Round]:
        """The rounds after the warm-up; or the later half, of a run that is still too short."""
        spare = len(self.rounds) - self.least_rounds
        first = max(self.least_warmup, min(int(WARMUP_SHARE * len(self.rounds)), spare))
        return self.rounds[first if spare >= first else len(self.rounds) // 2 :]

    def shaped(self, by_round: Sequence[np.ndarray]) -> np.ndarray:
        """The fine chains' values at even steps, laid end to end, and cut into the chains asked for."""
        steps, length = list(chain.from_iterable(by_round)), math.ceil(self.count / self.fine)
        values = np.stack([steps[at * len(steps) // length][: self.fine] for at in range(length)], axis=1)
        flat = values.reshape(-1, *values.shape[2:])[: self.count]
        return flat.reshape(self.lengths.num_chains, self.lengths.num_samples, *values.shape[2:])

    def look(self, place: int) -> Look:
        paths, mover = [own.paths[place] for own in self.kept], self.chains.movers[place]
        draws = self.shaped([own.theta[..., : mover.num_reported] for own in paths]).astype(float)
        sizes, highest = effective_size(draws), float(r_hat(draws).max())
        if not (moments := [own.moments for own in paths if own.moments]):
            return Look(sizes, highest, np.zeros_like(sizes), False, 0.0)
        total = jax.tree.map(np.float32, reduce(Moments.joined, moments))
        bias, likely, steepness = jax.device_get(compiled(_measured)(total))
        errors = NormalDist().inv_cdf(1 - FALSE_ALARM / 2 / bias.value.size / self.num_blocks)
        return Look(
            sizes,
            highest,
            likely.astype(float),
            bool((abs(bias.value) - errors * bias.error).max() > ALLOWED_BIAS),
            float(steepness * mover.step_for(self.chains.duration) / (FIRST_STEP * USUAL_STEEPNESS)),
        )

    def done(self, looks: Sequence[Look], is_dear: bool) -> float:
        """The share that it has of the effective draws aimed at; or of its least length, if that is less."""
        # Past the default length the bias is no longer small beside the error, and only the draws count.
        size = min(own.worth if self.aim <= TARGET_ESS else own.sizes.min() for own in looks)
        share = size / (min(self.aim, LEAST_WORTH) if is_dear or self._is_overdue(looks) else self.aim)
        if self.aim >= LEAST_WORTH:  # So few draws can leave R-hat too high by chance.
            share = min(share, (MAX_R_HAT - 1) / (max(MAX_R_HAT, *(own.r_hat for own in looks)) - 1))
        return min(share, len(self.rounds) / (self.least_warmup + self.least_rounds))

    def _is_overdue(self, looks: Sequence[Look]) -> bool:
        return min(own.sizes.min() for own in looks) > PATIENCE * self.aim

    def is_held_back(self, looks: Sequence[Look], place: int) -> bool:
        """Whether a block's likely bias is all that keeps the run from its end."""
        return self._is_overdue(looks) and looks[place].worth < min(self.aim, LEAST_WORTH)


class Attempts:
    """A run from its tuning to its checks. If it is halted at any point, it still has `outcomes`."""

    def __init__(self, chains: Lockstep, blocks: Sequence[Block], lengths: Lengths) -> None:
        self.chains, self.blocks, self.lengths = chains, blocks, lengths
        self.last = Attempt(chains, lengths, len(blocks))
        self.findings: dict[Block, list[Finding]] | None = None
        self._tried: set[int] = set()  # The blocks that have met a bias with shorter steps.

    def _at_the_chains(self, block: Block) -> tuple[Block, Points]:
        """The block on one set of data, and the chains' points."""
        samplers = {name: self.chains.snapshot(name) for name in block.samplers}
        return replace(block, samplers=samplers), np.hstack([self.chains.coef[name] for name in samplers])  # type: ignore[arg-type]

    def early_findings(self, block: Block) -> list[Finding]:
        progress.plan("looking for traps")
        (own, points), rng = self._at_the_chains(block), self.chains.rng
        found = degeneracy(own, points, rng)
        return [] if found and is_premature(found, own, points, rng) else found

    def _shortened(self, looks: Sequence[Look]) -> Lengths | None:
        """Shorten the steps that prove too long. If there are any, returns the lengths of another attempt."""
        chains, attempt, lengths = self.chains, self.last, None
        for place, (mover, look) in enumerate(zip(chains.movers, looks, strict=False)):
            # A doubtful bias may be chance, which shorter steps would not lessen. It is acted on only once.
            is_doubted = place not in self._tried and attempt.is_held_back(looks, place)
            is_biased, needed = attempt.is_long_enough and (look.is_biased or is_doubted), look.steps_needed
            if is_biased:
                is_first = place not in self._tried
                self._tried.add(place)
                if chains.is_alone or not is_first:
                    chains.duration /= 2
                    return attempt.lengths._replace(num_warmup=None)
                needed = max(needed, OWN_STEPS_FACTOR * mover.num_steps)
            needed = min(needed, MOST_OWN_STEPS)
            if is_biased or needed > MOST_SLOWNESS * mover.num_steps:
                mover.num_steps = math.ceil(needed)
                # That needs no warm-up beyond what is still due.
                due = max(attempt.least_warmup - len(attempt.rounds), 1)
                lengths = attempt.lengths._replace(num_warmup=due * ROUND)
        return lengths

    def draw(self, aux_sweeps: int | None) -> None:
        chains, done, count = self.chains, 0.0, 1
        twins = chains.tune(aux_sweeps)
        chains.forget()
        work, spent = 0, 0.0
        most_rounds = MOST_BYTES / (
            ROUND * sum(np.float32().nbytes * mover.theta.size for mover in chains.movers)
        )
        while not (last := self.last).is_long_enough or (
            done < 1 and spent < 1 and len(last.rounds) < most_rounds
        ):
            # The effects grow on their way from the first guess, and the networks' memory grows with them.
            if len(last.rounds) <= last.least_warmup and not aux_sweeps:
                chains.tune_for_effects()
            heap.give_back()
            per_round = ROUND * chains.width * chains.work
            progress.plan("drawing", len(last.rounds) * (1 / done - 1) * per_round if done else None)
            for _ in range(max(ROUNDS_TO_A_LOOK, int(SHARE_TO_A_LOOK * len(last.rounds)))):
                is_early = len(last.rounds) + 1 < last.least_warmup
                last.rounds.append(chains.advance(EARLY_SHARE if is_early else None))
                work += per_round
            if not progress.has_deadline():
                spent = max(work / (OVERTIME * USUAL_WORK), chains.num_steps / MOST_STEPS)
            looks = list(map(last.look, range(last.num_blocks)))
            is_dear = work > USUAL_WORK and not progress.has_deadline()
            done, can_restart = last.done(looks, is_dear), count < MOST_ATTEMPTS and spent < 1 / 2
            if can_restart and (lengths := self._shortened(looks)):
                self.last, count = Attempt(chains, lengths, last.num_blocks), count + 1
        progress.plan("checking")
        self.findings = {
            block: self._late_findings(block, twins, last.look(place).is_biased)
            for place, block in enumerate(self.blocks)
        }

    def _late_findings(self, block: Block, twins: dict[str, Twins], is_biased: bool) -> list[Finding]:
        chains, (own, points) = self.chains, self._at_the_chains(block)
        found = degeneracy(own, points, chains.rng)
        for name in (name for name in own.samplers if not found):
            part, design = chains.parts[name], own.samplers[name].design
            if (memory := part.memory or 0) >= chains.most_memory:
                seen = f"networks {part.num_sweeps} sweep(s) apart still correlate by {memory:.2f}."
                advice = f"Give a larger aux_sweeps. {REPAIR}"
                found.append(finding("aux_too_short", name, design.dependent_terms, seen, advice))
            elif name in twins:
                found += trapped([twins[name]], chains.rng, ROUND * part.score_sweeps)
        return found or (
            steered.unsettled(own, "its posterior needs a smaller step than the work allows.") * is_biased
        )

    def rough(self, block: Block, found: list[Finding]) -> Outcome:
        """From where the chains are now."""
        points, rng = np.hstack([self.chains.coef[name] for name in block.samplers]), self.chains.rng
        guess = replace(block.pseudo_fit, mean=points[:, : block.prior.size].mean(0))
        outcome = steered.rough(block, guess, self.lengths, found, rng)
        rest = points[rng.integers(len(points), size=outcome.draws.shape[:2]), block.prior.size :]
        return _with_rows(outcome, block, np.dstack([outcome.draws, rest]))

    def _outcome(self, place: int, block: Block, method: str, reason: str) -> Outcome:
        chains, attempt, mover = self.chains, self.last, self.chains.movers[place]
        paths = [own.paths[place] for own in attempt.kept]
        rows = attempt.shaped([own.theta for own in paths])
        parts, stats = [chains.parts[name] for name in block.samplers], {}
        if paths[0].moments:
            stats["diverging"] = attempt.shaped([own.is_diverging for own in paths])
            stats["step_size"] = np.full(rows.shape[:2], mover.step_for(chains.duration) / mover.num_steps)
        for sampler, part in zip(block.samplers.values(), parts, strict=True):
            sampler.meter.sweeps += part.sampler.meter.sweeps * (sampler.meter is not part.sampler.meter)
            sampler.meter.fallbacks |= part.sampler.meter.fallbacks
        num_sweeps = max(own.score_sweeps for own in parts) if paths[0].moments else 0
        return _with_rows(
            Outcome(rows, method, reason, stats, attempt.look(place).error, num_sweeps), block, rows
        )

    def outcomes(self, method: str, reason: str) -> dict[Block, Outcome]:
        seen = "before its chains were finished and checked. The draws are only a rough guide."
        findings = self.findings or {
            own: halted(own, seen, "Fit again with more time.") for own in self.blocks
        }
        if not self.last.rounds:
            return {block: self.rough(block, findings[block]) for block in self.blocks}
        with progress.unhurried():
            return {
                block: replace(self._outcome(place, block, method, reason), findings=findings[block])
                for place, block in enumerate(self.blocks)
            }


def _with_rows(outcome: Outcome, block: Block, rows: Float[np.ndarray, "chain draw parameter"]) -> Outcome:
    reported, effects = np.split(rows, [block.num_reported], axis=2)
    return replace(outcome, draws=reported.astype(float), effects=effects if block.varies else None)
