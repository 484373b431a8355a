"""Simulating a component by Gibbs sweeps or matrix steps, in batches of chains."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from b2l_jax.network import Decays
from b2l_jax.runtime import devices, progress
from b2l_jax.runtime.compiler import compiled, noting
from b2l_jax.runtime.seeds import raw_keys
from b2l_jax.runtime.sizes import round_up
from b2l_jax.runtime.threads import cached_property
from b2l_jax.samplers import running
from b2l_jax.samplers.chains import IRRESISTIBLE, Chains
from b2l_jax.samplers.layout import words_of
from b2l_jax.samplers.taper import Penalty
from b2l_jax.simulation import jobs
from b2l_jax.simulation.laid_out import LaidOut
from b2l_jax.simulation.simulator import WORK_PER_CALL, Coef, Dependence, Run

# At 1 an even dyad would flip in every sweep, and never forget its start. This keeps most of the gain.
BOLDNESS = 0.8
# A CPU takes about so many times as long for a sweep of matrix steps as for one of Gibbs updates.
MATRIX_SLOWNESS = 30
# Odds at which a sweep never draws a state, and which an infinite offset still outweighs.
NEVER = 1e-8


class Sweeper(LaidOut):
    """Runs of chains on a laid-out component."""

    def run(
        self,
        coef: Coef,
        rng: np.random.Generator,
        num_records: int = 1,
        thin: int = 1,
        *,
        previous: Run | None = None,
        swap: bool = False,
        brisk: bool = False,
        pull: Int[np.ndarray, " chain"] | None = None,
        dependence: Dependence = 1.0,
        probes: Float[np.ndarray, " probe"] | None = None,
        first: int = 0,
    ) -> Run:
        pulls = np.zeros((len(self.recipe.states), len(coef)))
        if pull is not None:
            pulls[np.maximum(pull, 0), np.arange(len(coef))] = IRRESISTIBLE * (pull >= 0)
        chains, kept = self._start(coef, rng, previous, pulls, dependence), []
        probed = None if probes is None else self._decays_at(probes)
        # A swap's rule takes the statistics as the same for both chains, which with two decays they are not.
        group = min(len(coef) // 2, self.width) if swap and not self.design.is_curved else 1
        for schedule, count in self._calls(num_records, thin, group, brisk, first):
            progress.check_time()
            chains, records = self._call(schedule, chains, probed, count)
            kept.append(records[:, :, : len(coef)])
            num_sweeps = int(schedule.num_sweeps * schedule.moves) * len(coef)
            self.meter.sweeps += num_sweeps
            progress.spend(num_sweeps * self.work)
        return self._run_of(coef, np.concatenate(kept, axis=1), chains)

    def begun(self, coef: Coef, rng: np.random.Generator, previous: Run | None) -> Run:
        """A run of no sweeps and no records, at these coefficients."""
        chains = self._start(coef, rng, previous, np.zeros((len(self.recipe.states), len(coef))), 1.0)
        nothing = np.zeros((len(chains), 0, len(coef), len(self.design.names)))
        return Run(coef, nothing, nothing[..., :0].sum(3), chains)

    def scattered(self, count: int, rng: np.random.Generator) -> Run:
        """In turn, they have their free dyads at the data's rates, at even rates, and all in one state."""
        counts = self.typical_counts().mean(0) + 1
        shares = np.vstack([counts / counts.max(), np.ones_like(counts), np.eye(counts.size)])
        pulls = np.log(np.maximum(shares[np.arange(count) % len(shares)].T, NEVER))
        coef, ((schedule, _), *_) = np.tile(self.design.start, (count, 1)), self._calls(1, 1)
        chains, records = self._call(schedule, self._start(coef, rng, None, pulls, 0.0), None)
        return self._run_of(coef, records[:, :, :count], chains)

    def _decays_at(self, probes: Float[np.ndarray, " probe"]) -> Decays:
        return Decays.of(self.design.decay_values(np.outer(probes, self.design.is_decay))[..., None])

    def _penalty(self, place: int, batch: Int[np.ndarray, " chain"], strength: np.ndarray) -> Penalty | None:
        def by_chain(by_lane: np.ndarray) -> np.ndarray:
            return (by_lane.take(batch, axis=-1, mode="wrap") * strength[batch]).astype(np.float32)

        return jax.tree.map(by_chain, self.penalties[place])

    def _batches(self, num_chains: int) -> Int[np.ndarray, "batch chain"]:
        """The last is filled up with the first chains again."""
        return np.arange(round_up(num_chains, self.width)).reshape(-1, self.width) % num_chains

    def _start(
        self,
        coef: Coef,
        rng: np.random.Generator,
        previous: Run | None,
        pulls: Float[np.ndarray, "state chain"],
        dependence: Dependence,
    ) -> list[list[Chains]]:
        """Batches of chains at `coef` with new keys, at the observed networks or where a run ended."""
        batches = self._batches(len(coef))
        seeds = raw_keys(rng, len(self.networks), *batches.shape).mT
        natural = self._natural(coef, dependence).mT.astype(np.float32)
        strength = np.sqrt(np.ones(len(coef)) * dependence)
        effects = self.effects
        fields = [effects.node_fields(coef[own]) for own in batches] if effects and effects.incidences else []
        by_batch = [(self._decays_of(coef[own]), pulls[:, own].astype(np.float32)) for own in batches]

        def chains(place: int, number: int) -> Chains:
            batch, seed = batches[number], seeds[place, number]
            tally = (
                np.zeros((2, self.shapes[place].free, self.width), np.uint32) if self.keeps_tally else None
            )
            if previous and previous.coef is coef:  # with the coefficients as the swaps left them
                return previous.chains[place][number]._replace(seed=seed, tally=tally)
            words = previous.chains[place][number].words if previous else self._observed_words[place]
            return Chains(
                words,
                natural[place][:, batch],
                *by_batch[number],
                seed,
                self._penalty(place, batch, strength),
                tally,
                node_fields=fields[number][place] if fields else None,
            )

        return [
            [chains(place, number) for number in range(len(batches))] for place in range(len(self.networks))
        ]

    def _decays_of(self, coef: Coef) -> Decays:
        """For one batch."""
        return Decays.of(self.design.decay_values(coef).T) if self.design.is_curved else self._fixed_decays

    @cached_property
    def _fixed_decays(self) -> Decays:
        return devices.put(Decays.of(self.design.decay_values(np.tile(self.design.start, (self.width, 1))).T))

    @cached_property
    def _observed_words(self) -> list[tuple[np.ndarray, ...]]:
        def widened(word: np.ndarray) -> np.ndarray:
            return np.broadcast_to(word, (len(word), self.width)).copy()

        return [devices.put(tuple(map(widened, jax.device_get(network.words)))) for network in self.networks]

    def _calls(
        self, num_records: int, thin: int, swap_group: int = 1, brisk: bool = False, start: int = 0
    ) -> Iterator[tuple[running.Schedule, int]]:
        """A run, cut into calls of bounded length. With each comes the number of records that it ends."""
        moves, thin = thin > 0, max(thin, 1)
        slowness = MATRIX_SLOWNESS if self.paces and not devices.is_accelerator() else 1
        work = slowness * max(sum(self._works[at] for at in own.places) for own in self.bundles)
        longest, done = math.ceil(WORK_PER_CALL / work), 0
        while done < num_records * thin:
            if thin <= longest:
                count = min(longest // thin, running.MAX_RECORDS, num_records - done // thin)
                length = count * thin
            else:
                length = min(longest, thin - done % thin)
                count = int((done + length) % thin == 0)
            first, num_sweeps, every, group, moving, period = np.array(
                [start + done, length, thin, swap_group, moves, self.period if brisk else 1], np.int32
            )
            yield (
                running.Schedule(
                    first, num_sweeps, every, group, moving, np.float32(BOLDNESS * brisk), period
                ),
                count,
            )
            done += length

    def _call(
        self, schedule: running.Schedule, chains: list[list[Chains]], probes: Decays | None, count: int = 1
    ) -> tuple[list[list[Chains]], Float[np.ndarray, "transition record chain statistic"]]:
        """Advance every batch of every transition. Only the records leave the device."""
        work = [
            jobs.Job(self.recipe, schedule, bundle, batch, probes)
            for bundle in self.bundles
            for batch in zip(*(chains[place] for place in bundle.places), strict=True)
        ]
        done: list[list[jobs.Result]] = [[] for _ in chains]
        with noting(self.meter.fallbacks):
            for job, results in zip(work, jobs.run_all(work), strict=True):
                for place, result in zip(job.bundle.places, results, strict=True):
                    done[place].append(result)
        records = np.stack([np.dstack([np.asarray(batch[1])[:count] for batch in own]) for own in done])
        return [[batch for batch, _ in own] for own in done], records.mT

    def measured(self, coef: Coef, networks: Sequence[Int[np.ndarray, "chain node node"]]) -> Run:
        """A run that ends, unmoved, at these networks for each transition.

        Lanes may differ in their data, so each network must keep the place of the chain that it came from.
        """
        rng = np.random.default_rng(0)  # Nothing is drawn.
        chains = self.begun(coef, rng, None).chains
        laid_out = zip(chains, networks, self.cut.transitions, self.cells, self.shapes, strict=True)
        for own, signs, step, cells, shape in laid_out:
            own[:] = [
                batch._replace(words=tuple(words_of(self.cut, step, signs[lanes], cells, shape)))
                for batch, lanes in zip(own, self._batches(len(coef)), strict=True)
            ]
        (schedule, _), *_ = self._calls(1, 0)
        chains, records = self._call(schedule, chains, None)
        return self._run_of(coef, records[:, :, : len(coef)], chains)

    def gains(
        self, run: Run, place: int, tails: Int[np.ndarray, " dyad"], heads: Int[np.ndarray, " dyad"]
    ) -> Float[np.ndarray, "chain dyad 3"]:
        """What each state of these free or watched dyads adds to the log weight, where one batch ended."""
        (chains,), cells = run.chains[place], self.cells[place]
        gains = np.asarray(compiled(running.gains, self.recipe)(self.networks[place], chains))
        return gains[cells.matrix(len(cells.support), 0)[tails, heads]].transpose(2, 0, 1)[: len(run.coef)]

    def restarted(self, run: Run, chosen: Bool[np.ndarray, " chain"]) -> Run:
        masks = np.resize(chosen, (len(run.chains[0]), self.width))

        def restart(batch: Chains, observed: tuple[np.ndarray, ...], mask: np.ndarray) -> Chains:
            return batch._replace(words=jax.tree.map(partial(np.where, mask), observed, batch.words))

        pairs = zip(run.chains, self._observed_words, strict=True)
        return replace(
            run,
            chains=[
                [restart(batch, words, mask) for batch, mask in zip(own, masks, strict=True)]
                for own, words in pairs
            ],
        )
