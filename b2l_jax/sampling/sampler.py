"""Simulating a component from the host: any number of chains and sweeps, at its own coefficients."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float, Int

from b2l_jax.model.components import Cut
from b2l_jax.network import SIGN_OF_STATE, Decays, leg_names
from b2l_jax.runtime import devices
from b2l_jax.runtime.compiler import compiled
from b2l_jax.runtime.seeds import raw_keys
from b2l_jax.runtime.sizes import round_up
from b2l_jax.sampling import jobs, sweep
from b2l_jax.sampling.layout import Cells, Shape, lay_out, shape_of
from b2l_jax.sampling.loglik import LogLikelihood, of_dyads
from b2l_jax.sampling.update import Chains, Kernel

# Work is counted in rows read. One call reads about a second's worth, so that Ctrl-C is seen soon.
WORK_PER_CALL = 10**7
# What an update and a sweep cost beyond the rows that they read.
UPDATE_OVERHEAD, SWEEP_OVERHEAD = 30, 1000
# The chains of a check. They show a share of a quarter, or a gap of half an sd, and fill one batch.
NUM_PROBES = 32
# Log odds that no term can outweigh.
IRRESISTIBLE = 1e30

Coef = Float[np.ndarray, "chain term"]


@dataclass(frozen=True)
class Run:
    """Where chains ended, and what they recorded."""

    coef: Coef
    differences: Float[np.ndarray, "transition record chain term"]  # simulated less observed statistics
    offsets: Float[np.ndarray, "transition record chain"]  # the same for the dependent offsets, weighted
    chains: list[list[Chains]]  # by transition and batch


class Sampler:
    """A component, laid out for the sweep."""

    def __init__(self, cut: Cut, shape: Shape | None = None) -> None:
        self.cut, self.design = cut, cut.design
        self.kernel = Kernel(cut.design.statistics, cut.states)
        self.cells = [Cells.of(cut, transition) for transition in cut.transitions]
        self.shape = Shape.covering([shape_of(cut, self.cells), *([shape] if shape else [])])
        self.networks = [
            devices.put(lay_out(cut, transition, cells, self.shape))
            for transition, cells in zip(cut.transitions, self.cells, strict=True)
        ]
        self.loadings = np.stack([cut.design.loadings(transition) for transition in cut.transitions])
        self.width = devices.batch_width()
        self.sweeps_run = 0  # by one chain over all transitions

    @property
    def num_free(self) -> int:
        return sum(cells.num_free for cells in self.cells)

    @property
    def work(self) -> int:
        """The cost of one chain's sweep of every transition, in rows read."""
        return sum(self._work(cells) for cells in self.cells)

    def _work(self, cells: Cells) -> int:
        is_tabled = self.networks[0].legs is not None or not self.shape.partners
        legs = (self.shape.partners if is_tabled else self.shape.nodes) * len(leg_names(self.cut.directed))
        whole = self.shape.nodes**2 if self.design.has_custom else 0
        return cells.num_free * (UPDATE_OVERHEAD + legs + whole) + self.shape.cells + SWEEP_OVERHEAD

    def _observe(self, coef: Float[np.ndarray, " term"]) -> list[tuple[np.ndarray, np.ndarray]]:
        decays = Decays.of(self.design.decay_values(coef[None]).T)
        observe = compiled(sweep.observe, self.kernel)
        return [jax.device_get(observe(network, decays)) for network in self.networks]

    @cached_property
    def _observed(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self._observe(self.design.start)

    @cached_property
    def constants(self) -> Float[np.ndarray, "transition term"]:
        return np.stack([self.design.constants(transition) for transition in self.cut.transitions])

    def statistics(
        self, coef: Float[np.ndarray, " term"] | None = None
    ) -> Float[np.ndarray, "transition term"]:
        """The observed statistics. Only estimated decays are read from `coef`."""
        totals = np.stack([total for total, _ in (self._observed if coef is None else self._observe(coef))])
        return np.einsum("tps,ts->tp", self.loadings[:, :-2], totals) + self.constants

    def totals(self, coef: Coef) -> Coef:
        """The observed statistics summed over transitions, at each row's decays."""
        if self.design.is_curved:
            return np.stack([self.statistics(row).sum(0) for row in coef])
        return np.broadcast_to(self.statistics().sum(0), coef.shape)

    def changes_at(self, coef: Float[np.ndarray, " term"]) -> Float[np.ndarray, "dyad state term+2"]:
        """For each free dyad, what putting it in each state would add to the observed statistics."""
        return self._weighted(self._observe(coef)) if self.design.is_curved else self.changes

    @cached_property
    def changes(self) -> Float[np.ndarray, "dyad state term+2"]:
        """The same with any estimated decay at its start."""
        return self._weighted(self._observed)

    def _weighted(self, observed: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        parts = zip(observed, self.cells, self.loadings, strict=True)
        return np.concatenate(
            [change[: cells.num_free] @ loadings.T for (_, change), cells, loadings in parts]
        )

    @cached_property
    def pseudo(self) -> LogLikelihood:
        """The pseudo-likelihood: the product of each free dyad's probability given the rest."""
        return of_dyads(self.changes)

    def run(
        self,
        coef: Coef,
        rng: np.random.Generator,
        num_records: int = 1,
        thin: int = 1,
        *,
        previous: Run | None = None,
        swap: bool = False,
        pull: Int[np.ndarray, " chain"] | None = None,
        dependence: Float[np.ndarray, " chain"] | float = 1.0,
    ) -> Run:
        """Record the statistics `num_records` times, `thin` sweeps apart.

        With `thin=0` nothing moves, and the networks are only measured. With `swap`, the chains of a
        batch trade coefficients, so a record belongs to its batch and not to one row of `coef`.
        `pull` gives each chain the place of a state that all its free dyads must take, or -1.
        `dependence` multiplies the offsets that make dyads dependent.
        """
        chains, kept = self._start(coef, rng, previous, pull, dependence), []
        for schedule, count in self._calls(num_records, thin, swap):
            chains, records = self._call(schedule, chains)
            kept.append(records[:, :count, : len(coef)])
            self.sweeps_run += int(schedule.num_sweeps * schedule.moves) * len(coef)
        values = np.concatenate(kept, axis=1) @ self.loadings.mT[:, None]
        return Run(coef, values[..., :-2], values[..., -1], chains)

    def _start(
        self,
        coef: Coef,
        rng: np.random.Generator,
        previous: Run | None,
        pull: Int[np.ndarray, " chain"] | None,
        dependence: Float[np.ndarray, " chain"] | float,
    ) -> list[list[Chains]]:
        """Batches of chains at `coef` with new keys, at the observed networks or where a run ended."""
        batches = np.resize(np.arange(len(coef)), round_up(len(coef), self.width)).reshape(-1, self.width)
        seeds = raw_keys(rng, len(self.networks), *batches.shape).mT
        decays = self.design.decay_values(coef).T
        pulls = np.zeros((len(self.kernel.states), len(coef)), np.float32)
        if pull is not None:
            pulls[pull, np.arange(len(coef))] = IRRESISTIBLE * (pull >= 0)
        with_offsets = np.c_[coef, np.ones(len(coef)), np.ones(len(coef)) * dependence]
        natural = (with_offsets @ self.loadings).mT.astype(np.float32)

        def chains(place: int, number: int) -> Chains:
            batch, seed = batches[number], seeds[place, number]
            if previous and previous.coef is coef:  # with the coefficients as the swaps left them
                return previous.chains[place][number]._replace(seed=seed)
            words = previous.chains[place][number].words if previous else self._observed_words[place]
            return Chains(words, natural[place][:, batch], Decays.of(decays[:, batch]), pulls[:, batch], seed)

        return [
            [chains(place, number) for number in range(len(batches))] for place in range(len(self.networks))
        ]

    @cached_property
    def _observed_words(self) -> list[tuple[np.ndarray, ...]]:
        def widened(word: np.ndarray) -> np.ndarray:
            return np.broadcast_to(word, (len(word), self.width)).copy()

        return [devices.put(tuple(map(widened, jax.device_get(network.words)))) for network in self.networks]

    def _calls(self, num_records: int, thin: int, swap: bool) -> Iterator[tuple[sweep.Schedule, int]]:
        """A run, cut into calls of bounded length. With each comes the number of records that it ends."""
        moves, thin = thin > 0, max(thin, 1)
        longest, done = math.ceil(WORK_PER_CALL / max(map(self._work, self.cells))), 0
        while done < num_records * thin:
            if thin <= longest:
                count = min(longest // thin, sweep.MAX_RECORDS, num_records - done // thin)
                length = count * thin
            else:
                length = min(longest, thin - done % thin)
                count = int((done + length) % thin == 0)
            yield sweep.Schedule(*map(np.int32, (done, length, thin, sweep.SWAP_ROUNDS * swap, moves))), count
            done += length

    def _call(
        self, schedule: sweep.Schedule, chains: list[list[Chains]]
    ) -> tuple[list[list[Chains]], Float[np.ndarray, "transition record chain statistic"]]:
        """Advance every batch of every transition. Only the records leave the device."""
        pairs = zip(self.networks, chains, strict=True)
        work = [jobs.Job(self.kernel, schedule, network, batch) for network, own in pairs for batch in own]
        results = iter(jobs.run_all(work))
        done = [[next(results) for _ in own] for own in chains]
        records = jax.device_get([[records for _, records in own] for own in done])
        return [[batch for batch, _ in own] for own in done], np.stack([np.dstack(own).mT for own in records])

    def _states(self, run: Run | None, transition: int) -> Int[np.ndarray, "row chain"]:
        """The state of each cell where a run ended, or else in the data."""
        network = self.networks[transition]
        batches = [batch.words for batch in run.chains[transition]] if run else [network.words]
        states = np.hstack([network.packing.state(words) for words in jax.device_get(batches)])
        return states[:, : len(run.coef)] if run else states

    def state_counts(self, run: Run | None = None) -> Int[np.ndarray, "chain state"]:
        """How many free dyads are in each state where a run ended, or else in the data."""
        states = [self._states(run, place)[: cells.num_free] for place, cells in enumerate(self.cells)]
        return (np.vstack(states)[..., None] == self.kernel.states).sum(0)

    def networks_of(self, run: Run, transition: int) -> Int[np.ndarray, "chain node node"]:
        """The signed matrices where a run ended, over the transition's own nodes."""
        cells = self.cells[transition]
        signs = SIGN_OF_STATE[self._states(run, transition)[: len(cells.tails)]].T
        matrices = np.zeros((len(signs), *cells.support.shape), np.int8)
        matrices[:, cells.heads, cells.tails] = signs
        matrices[:, cells.tails, cells.heads] = signs
        return matrices
