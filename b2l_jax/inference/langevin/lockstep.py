"""Chains that go round by round, steered from the host: a mover for each block, on lasting networks."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from b2l_jax.component.loglik import Points
from b2l_jax.inference.langevin import adaptation
from b2l_jax.inference.langevin.adaptation import FIRST_STEP, ROUND
from b2l_jax.inference.langevin.lasting import Lasting
from b2l_jax.inference.langevin.memory import sweeps_for, sweeps_for_effects
from b2l_jax.inference.langevin.movers import Mover, Path
from b2l_jax.inference.varying.mover import VaryingMover
from b2l_jax.runtime import devices, progress
from b2l_jax.runtime.threads import on_one_core, side_by_side
from b2l_jax.samplers.moves.routes import Moves
from b2l_jax.simulation.choice import as_sweeper
from b2l_jax.simulation.simulator import Simulator
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.simulation.traps import are_slow, choose_moves, with_every_move
from b2l_jax.simulation.twins import Twins

# The first rounds simulate briefly and from the data, which no network can then run away from.
FIRST_ROUNDS, FIRST_SWEEPS = 3, 2
# The most sweeps of one simulation. A stand-in matters less, and must not hold the others up.
MOST_SWEEPS, MOST_SWEEPS_OF_A_STAND_IN = 64, 2
# Above so many, the moves of many dyads are tried. They cost two sweeps or so, and some seconds to compile.
MANY_SWEEPS = 8
# The work in which a run should end, which is from a quarter to three quarters of an hour of one core.
USUAL_WORK = 4 * 10**12
# Under this work of a step, handing its sweeps to other threads costs about as much as it saves.
LIGHT_WORK = 10**7


class Round(NamedTuple):
    paths: list[Path]  # of each mover
    weights: list[Int[np.ndarray, "gap chain"]]  # those of any gaps, after some of the steps
    scores: dict[str, Float[np.ndarray, "chain term"]]  # their means, for the components that were asked for


class Lockstep:
    """The parts that are not the model's `own` are stand-ins. Coefficients that no mover has are `held`."""

    most_memory = adaptation.MOST_MEMORY  # the correlation that may be left after one simulation
    is_alone = True  # whether a step does no more than move one block

    def __init__(
        self,
        parts: Mapping[str, Lasting],
        movers: Sequence[Mover | VaryingMover],
        own: Collection[str],
        rng: np.random.Generator,
    ) -> None:
        self.parts, self.movers, self.own, self.rng = parts, movers, own, rng
        # Each part draws its own numbers, so that they do not depend on which thread comes first.
        self.rngs = dict(zip(parts, rng.spawn(len(parts)), strict=True))
        self.width = devices.batch_width()
        self.held: Mapping[str, Points] = {}
        self.duration, self.num_steps, self.num_rounds = FIRST_STEP, 0, 0
        for part in parts.values():
            part.renew(1 if part.sampler.is_exact_in_one_sweep else FIRST_SWEEPS)

    @property
    def work(self) -> int:
        """Of one chain's step."""
        counts = {label: mover.num_scores for mover in self.movers for label in mover.prior.slices}
        return sum(
            counts.get(at, 1) * part.score_sweeps * part.sampler.work for at, part in self.parts.items()
        )

    @property
    def coef(self) -> dict[str, Points]:
        coef = dict.fromkeys(self.parts, np.zeros((self.width, 0))) | dict(self.held)
        return coef | {label: rows for mover in self.movers for label, rows in mover.coef.items()}

    def _scores(self, coef: Mapping[str, Points]) -> Points:
        return np.hstack([self.parts[label].score(rows, self.rngs[label]) for label, rows in coef.items()])

    def _begin_step(
        self, number: int, share: float | None, is_rough: bool
    ) -> list[Int[np.ndarray, "gap chain"]]:
        """What comes before the movers' steps, and any weights of gaps that are to be kept."""
        for part in self.parts.values() if is_rough else ():
            part.restart()
        return []

    def advance(
        self, share: float | None = None, scored: Sequence[str] = (), is_rough: bool = False
    ) -> Round:
        """One round, with the scores of the held components that are `scored`.

        An early round offers every chain this `share` of any gaps, and not the one that keeps the bias small.
        Without gaps, each step of a rough round starts its networks at the data.
        """
        kept, scores = [], dict.fromkeys(scored, np.zeros(()))
        with on_one_core() if self.work < LIGHT_WORK else nullcontext():
            for number in range(1, ROUND + 1):
                kept += self._begin_step(number, share, is_rough)
                scores = {
                    name: own + self._scores({name: self.held[name]}) / ROUND for name, own in scores.items()
                }
                side_by_side(
                    [
                        partial(mover.advance, self._scores, self.duration, share is not None)
                        for mover in self.movers
                    ]
                )
        paths = [mover.end_round(self.num_rounds) for mover in self.movers]
        self.num_steps, self.num_rounds = self.num_steps + ROUND, self.num_rounds + 1
        return Round(paths, kept, scores)

    def approach(self) -> None:
        """The first rounds, which take the chains from a guess to near the posterior."""
        progress.plan("first guess")
        for mover in self.movers:
            mover.approach()
        for _ in range(FIRST_ROUNDS):
            self.forget()
            self.advance(share=1, is_rough=True)
            for part in self.parts.values():
                part.restart()
        self.num_rounds = 0
        for mover in self.movers:
            mover.recentre()

    def forget(self) -> None:
        """Drop what was learnt of where the chains began."""

    def snapshot(self, label: str) -> Sweeper:
        """The sampler of a component on one set of data."""
        return self.parts[label].sampler

    def _length(self, label: str, sampler: Simulator, least: int, most: int) -> tuple[int, float]:
        return sweeps_for(
            as_sweeper(sampler), self.coef[label], least, most, self.most_memory, self.rngs[label]
        )

    def _tuned(self, label: str, twins: Twins, num_sweeps: int | None) -> Twins:
        """Measure the sweeps that a simulation needs. Where those are many, further moves may be cheaper.

        A few dyads can stay put for long, and hardly show in the memory of a score. That still widens the
        posterior, so moves that make slow twins meet are taken even where they cost more.
        """
        part, lengths = self.parts[label], (num_sweeps, num_sweeps) if num_sweeps else (1, MOST_SWEEPS)
        if not self.coef[label].size:  # It has only offsets, and so no score to measure.
            part.renew(twins.length)
            return twins
        tried = [(twins, *self._length(label, twins.sampler, *lengths))]
        if (tried[0][1] > MANY_SWEEPS or are_slow(twins)) and not num_sweeps:
            other = with_every_move(twins, self.rngs[label])
            tried.append((other, *self._length(label, other.sampler, *lengths)))
        twins, count, memory = min(
            tried,
            key=lambda own: (own[2] >= self.most_memory, are_slow(own[0]), own[1] * own[0].sampler.work),
        )
        part.renew(count, memory)
        return twins

    def _tune(self, label: str, num_sweeps: int | None) -> Twins | None:
        part, rng = self.parts[label], self.rngs[label]
        if part.sampler.is_exact_in_one_sweep or not part.sampler.num_free:
            return None
        coef, sampler = self.coef[label], self.snapshot(label)
        if label not in self.own:
            part.renew(self._length(label, sampler, 1, MOST_SWEEPS_OF_A_STAND_IN)[0])
            return None
        twins = self._tuned(label, choose_moves(sampler, coef, rng), num_sweeps)
        given = sampler.given and choose_moves(sampler.given, coef, rng).sampler
        part.take_moves(as_sweeper(twins.sampler).with_given(given))
        return twins

    def _tune_for_effects(self, mover: VaryingMover) -> None:
        """The moves of many dyads are tried where the sweeps have become many, or the run will be long."""
        label, part = mover.name, self.parts[mover.name]
        if part.memory is None or part.memory >= self.most_memory:
            return
        step, plain = mover.step_for(self.duration) / mover.num_steps, part.sampler
        needs = partial(
            sweeps_for_effects, coef=mover.theta, lasting=part.run, step=step, rng=self.rngs[label]
        )
        count, brisk = needs(plain, least=part.num_sweeps)
        if count > MANY_SWEEPS / mover.slowness and not plain.moves:
            other = plain.with_moves([Moves()] * len(plain.cells))
            most, tried = (count * plain.work - 1) // other.work, needs(other, least=1)
            if tried[0] <= most:
                length, memory = self._length(label, other, 1, most)
                if memory < self.most_memory:
                    part.take_moves(other)
                    part.renew(length, memory)
                    count, brisk = max(tried, (length, False))
        part.score_sweeps, part.has_brisk_scores = count, brisk

    def tune_for_effects(self) -> None:
        """Give each component whose coefficients vary the further sweeps that its scores need here."""
        side_by_side(
            [partial(self._tune_for_effects, own) for own in self.movers if isinstance(own, VaryingMover)]
        )

    def tune(self, num_sweeps: int | None = None) -> dict[str, Twins]:
        """Give each component the moves and the sweeps that it needs here. Returns the model's twins."""
        found = side_by_side([partial(self._tune, label, num_sweeps) for label in self.parts])
        return {label: twins for label, twins in zip(self.parts, found, strict=True) if twins}
