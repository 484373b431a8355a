"""Simulating a component: any number of chains and sweeps, in terms of its own coefficients."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float, Int

from b2l_jax.model.components import Component
from b2l_jax.network import SIGN_OF_STATE, Decays, leg_names, state_of
from b2l_jax.sampling import devices, sweep
from b2l_jax.sampling.layout import Cells, Shape, lay_out, shape_of

BATCH = 32
# Rows read in one call, about a second's work, so that Ctrl-C is seen soon.
WORK_PER_CALL = 10**7


@dataclass(frozen=True)
class Run:
    """Where chains ended, and what they recorded."""

    coef: Float[np.ndarray, "chain term"]
    differences: Float[np.ndarray, "transition record chain term"]  # simulated less observed statistics
    offsets: Float[np.ndarray, "transition record chain"]  # the same for the dependent offsets, weighted
    chains: list[list[sweep.Chains]]  # by transition and batch


class Sampler:
    """A component, laid out for the sweep."""

    def __init__(self, component: Component, shape: Shape | None = None) -> None:
        self.component = component
        self.design = design = component.design
        self.kernel = sweep.Kernel(design.statistics, component.states)
        self.cells = [Cells.of(component, transition) for transition in component.transitions]
        self.shape = Shape.covering([shape_of(component, self.cells), *([shape] if shape else [])])
        self.networks = [
            jax.device_put(lay_out(component, transition, cells, self.shape))
            for transition, cells in zip(component.transitions, self.cells, strict=True)
        ]
        self.loadings = np.stack([design.loadings(transition) for transition in component.transitions])
        self.sweeps_run = 0  # by one chain over all transitions

    @property
    def num_free(self) -> int:
        return sum(cells.num_free for cells in self.cells)

    @property
    def work(self) -> int:
        """The cost of one chain's sweep of every transition, in rows read."""
        return sum(self._work(cells) for cells in self.cells)

    def _work(self, cells: Cells) -> int:
        network = self.networks[0]
        partners = (
            self.shape.partners if network.legs is not None or not self.shape.partners else self.shape.nodes
        )
        whole = self.shape.nodes**2 if self.design.has_custom else 0
        return (
            cells.num_free * (30 + partners * len(leg_names(network.directed)) + whole)
            + self.shape.cells
            + 1000
        )

    def observe(self, coef: Float[np.ndarray, " term"] | None = None) -> list[tuple[np.ndarray, np.ndarray]]:
        decays = self.design.decay_values(self.design.start[None] if coef is None else coef[None])
        observe = devices.compiled(sweep.observe, self.kernel)
        return [observe(network, Decays.of(decays.T)) for network in self.networks]

    @cached_property
    def _observed(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self.observe()

    def statistics(
        self, coef: Float[np.ndarray, " term"] | None = None
    ) -> Float[np.ndarray, "transition term"]:
        """The observed statistics. Only estimated decays are read from `coef`."""
        totals = np.stack([total for total, _ in (self._observed if coef is None else self.observe(coef))])
        constants = np.stack([self.design.constants(transition) for transition in self.component.transitions])
        return np.einsum("tps,ts->tp", self.loadings[:, :-2], totals) + constants

    def totals(self, coef: Float[np.ndarray, "chain term"]) -> Float[np.ndarray, "chain term"]:
        """The observed statistics summed over transitions, at each row's decays."""
        if self.design.is_curved:
            return np.stack([self.statistics(row).sum(0) for row in coef])
        return np.broadcast_to(self.statistics().sum(0), coef.shape)

    @cached_property
    def changes(self) -> Float[np.ndarray, "dyad state term+2"]:
        """For each free dyad, what putting it in each state would add to the observed statistics."""
        place = np.zeros(3, int)
        place[list(self.component.states)] = range(len(self.component.states))
        parts = []
        for (_, change), cells, transition, loadings in zip(
            self._observed, self.cells, self.component.transitions, self.loadings, strict=True
        ):
            free = np.arange(cells.num_free)
            now = place[state_of(transition.observed[0, cells.tails[free], cells.heads[free]])]
            parts.append((change[free].astype(float) - change[free, now][:, None]) @ loadings.T)
        return np.concatenate(parts)

    def start(
        self,
        coef: Float[np.ndarray, "chain term"],
        previous: Run | None = None,
        pull: Int[np.ndarray, " chain"] | None = None,
        dependence: Float[np.ndarray, " chain"] | float = 1.0,
    ) -> list[list[sweep.Chains]]:
        """Batches of chains at `coef`, at the observed networks or where a run ended."""
        if previous and previous.coef is coef:
            return previous.chains  # with the coefficients as the swaps left them
        padded = np.resize(np.arange(len(coef)), -(-len(coef) // BATCH) * BATCH).reshape(-1, BATCH)
        decays = self.design.decay_values(coef).T
        pulls = np.zeros((len(self.kernel.states), len(coef)), np.float32)
        if pull is not None:
            pulls[pull, np.arange(len(coef))] = 1e30 * (pull >= 0)
        with_offsets = np.c_[coef, np.ones(len(coef)), np.ones(len(coef)) * dependence]
        started = []
        for place, (words, loadings) in enumerate(zip(self._start_words, self.loadings, strict=True)):
            natural = (with_offsets @ loadings).T.astype(np.float32)
            started.append(
                [
                    sweep.Chains(
                        previous.chains[place][number].words if previous else words,
                        natural[:, batch],
                        Decays.of(decays[:, batch]),
                        pulls[:, batch],
                    )
                    for number, batch in enumerate(padded)
                ]
            )
        return started

    @cached_property
    def _start_words(self) -> list[tuple[np.ndarray, ...]]:
        return [
            tuple(np.broadcast_to(np.asarray(word), (len(word), BATCH)).copy() for word in network.words)
            for network in self.networks
        ]

    def schedule(
        self, transition: int, first: int, length: int, thin: int, swap: bool = False, moves: bool = True
    ) -> sweep.Schedule:
        narrow, free = int(self.networks[transition].num_narrow), self.cells[transition].num_free
        cells = (narrow, narrow, free) if moves else (0, 0, 0)
        return sweep.Schedule(*map(np.int32, (first, length, thin, sweep.SWAP_ROUNDS * swap, *cells)))

    def run(
        self,
        coef: Float[np.ndarray, "chain term"],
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
        chains = [batch for batches in self.start(coef, previous, pull, dependence) for batch in batches]
        num_batches = len(chains) // len(self.networks)
        seeds = rng.integers(2**32, size=(len(chains), 2), dtype=np.uint32)
        moves, thin = thin > 0, max(thin, 1)
        budget = max(WORK_PER_CALL // max(map(self._work, self.cells)), 1)
        done, kept = 0, []
        while done < num_records * thin:
            if thin <= budget:
                count = min(budget // thin, sweep.MAX_RECORDS, num_records - done // thin)
                length = count * thin
            else:
                length = min(budget, thin - done % thin)
                count = int((done + length) % thin == 0)
            jobs = []
            for place, (batch, seed) in enumerate(zip(chains, seeds, strict=True)):
                at = place // num_batches
                schedule = self.schedule(at, done, length, thin, swap, moves)
                jobs.append(devices.Job(self.kernel, schedule, self.networks[at], batch, seed))
            results = devices.run_all(jobs)
            chains = [batch for batch, _ in results]
            kept.append(np.stack([records[:count] for _, records in results]))
            done += length
        self.sweeps_run += done * len(coef) * moves
        records = np.concatenate(kept, axis=1).reshape(
            len(self.networks), num_batches, num_records, -1, BATCH
        )
        records = records.transpose(0, 2, 1, 4, 3).reshape(
            len(self.networks), num_records, num_batches * BATCH, -1
        )
        values = records[:, :, : len(coef)] @ self.loadings.mT[:, None]
        by_transition = [chains[at : at + num_batches] for at in range(0, len(chains), num_batches)]
        return Run(coef, values[..., :-2], values[..., -1], by_transition)

    def state_counts(self, run: Run | None = None) -> Int[np.ndarray, "chain state"]:
        """How many free dyads are in each state where a run ended, or else in the data."""
        states = []
        for place, (network, cells) in enumerate(zip(self.networks, self.cells, strict=True)):
            batches = [batch.words for batch in run.chains[place]] if run else [jax.device_get(network.words)]
            states.append(np.hstack([network.packing.state(words)[: cells.num_free] for words in batches]))
        counts = (np.vstack(states)[..., None] == self.kernel.states).sum(0)
        return counts[: len(run.coef)] if run else counts

    def networks_of(self, run: Run, transition: int) -> Int[np.ndarray, "chain node node"]:
        """The signed matrices where a run ended, over the transition's own nodes."""
        cells, packing = self.cells[transition], self.networks[transition].packing
        state = np.concatenate([packing.state(batch.words) for batch in run.chains[transition]], axis=1)
        signs = SIGN_OF_STATE[state[: len(cells.tails), : run.differences.shape[2]]].T
        matrices = np.zeros((len(signs), *cells.support.shape), np.int8)
        matrices[:, cells.heads, cells.tails] = signs
        matrices[:, cells.tails, cells.heads] = signs
        return matrices
