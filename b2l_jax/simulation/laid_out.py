"""A component laid out in tables for sweeps or matrix steps, and what can be read from those."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from itertools import zip_longest
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from b2l_jax.component.component import Component
from b2l_jax.component.loglik import Dyads
from b2l_jax.component.transitions import Transitions
from b2l_jax.data.codes import MAX_NODES
from b2l_jax.model.components import Cut
from b2l_jax.network import SIGN_OF_STATE, Decays, Network, Pace, Words, leg_names, stacked
from b2l_jax.runtime import devices
from b2l_jax.runtime.sizes import padded
from b2l_jax.runtime.threads import cached_property
from b2l_jax.runtime.xla import runs_apart
from b2l_jax.samplers import observing
from b2l_jax.samplers.layout import Cells, Mask, Shape, lay_out, shapes_by_size
from b2l_jax.samplers.moves.routes import Moves, extra_steps, of_nodes, tour_of
from b2l_jax.samplers.sweep.spans import in_two_widths
from b2l_jax.simulation import bundles, jobs
from b2l_jax.simulation.bundles import Bundle
from b2l_jax.simulation.effects import Effects, Natural, Table
from b2l_jax.simulation.simulator import Coef, Run, Simulator

# What an update and a sweep cost beyond the rows that they read.
UPDATE_OVERHEAD, SWEEP_OVERHEAD = 30, 1000
# What counting one statistic in one cell costs, for a record.
COUNTING_WORK = 2
# Until the matrix step is tuned, its rate is the first of these over the root of the free dyads, and a sweep
# has the second over the rate in steps. That is within a factor of three for the Senate's components.
FIRST_BOLDNESS, FIRST_LENGTH = 2, 2


T = TypeVar("T")


def _changed(
    values: Sequence[T], sets: Sequence[Sequence[int]], change: Callable[[list[T]], Sequence[T]]
) -> list[T]:
    """The values, with those at each set of places changed together."""
    changed = list(values)
    for places in sets:
        for at, own in zip(places, change([values[at] for at in places]), strict=True):
            changed[at] = own
    return changed


class LaidOut(Simulator):
    """`shapes` holds each transition's, and `shape` covers them all. They differ only between groups."""

    def __init__(
        self,
        cut: Cut,
        shape: Shape | None = None,
        watched: Sequence[Mask] = (),
        keeps_tally: bool = False,
        is_uniform: bool = False,
    ) -> None:
        super().__init__(cut)
        self.cells = [Cells.of(cut, *pair) for pair in zip_longest(cut.transitions, watched)]
        self.shapes = shapes_by_size(cut, self.cells, shape)
        self.shape = Shape.covering(self.shapes)
        self.shapes = [self.shape] * len(self.cells) if is_uniform else self.shapes
        networks = [lay_out(cut, *own) for own in zip(cut.transitions, self.cells, self.shapes, strict=True)]
        self.bundled: list[list[int]] = []  # the places of each bundle's members
        for own in dict.fromkeys(self.shapes):
            places = [at for at, each in enumerate(self.shapes) if each == own]
            is_marked = jobs.is_one_routine(self.recipe, networks[places[0]])
            if runs_apart(is_marked):
                networks = _changed(networks, [places], in_two_widths)
            elif is_marked and not is_uniform and bundles.pays(own, len(places)):
                self.bundled += [places[at : at + bundles.SIZE] for at in range(0, len(places), bundles.SIZE)]
        self.networks = devices.put(_changed(networks, self.bundled, bundles.sharing_legs))
        sizes = [own.nodes for own in self.shapes]
        self.effects = Effects(cut, self.cells, sizes) if self.design.varying else None
        self.width = devices.batch_width()
        self.keeps_tally = keeps_tally  # for `tally_of`, which takes a program of its own
        self.paces: Sequence[tuple[float, int]] | None = None
        self._extra_steps = [0] * len(networks)
        self._earlier: list[Bundle] = []  # those of the sampler that this one was made from
        self._counts: dict[Callable[..., np.ndarray], list[np.ndarray]] = {}

    @property
    def name(self) -> str:
        return "matrix" if self.paces else "sweep"

    @property
    def is_exact_in_one_sweep(self) -> bool:
        return self.design.is_dyad_independent

    @property
    def num_free(self) -> int:
        return sum(cells.num_free for cells in self.cells)

    @property
    def work(self) -> int:
        return sum(self._works)

    @cached_property
    def _works(self) -> list[int]:
        def work(network: Network, shape: Shape, cells: Cells, extra_steps: int) -> int:
            is_tabled = network.legs is not None or not shape.partners
            legs = (shape.partners if is_tabled else shape.nodes) * len(leg_names(self.cut.directed))
            counting = shape.cells * len(self.recipe.statistics) * COUNTING_WORK
            whole = shape.nodes**2 if self.design.has_custom else 0
            return (
                (cells.num_free + extra_steps) * (UPDATE_OVERHEAD + legs + whole) + counting + SWEEP_OVERHEAD
            )

        return list(map(work, self.networks, self.shapes, self.cells, self._extra_steps))

    @cached_property
    def bundles(self) -> list[Bundle]:
        """Every transition is in one. A matrix step is no single routine, and so has a call of its own."""
        together = [] if self.paces else self.bundled
        alone = sorted(set(range(len(self.cells))).difference(*together))
        earlier, self._earlier = {own.places[0]: own for own in self._earlier if own.members}, []
        return [Bundle([at], self.networks[at]) for at in alone] + [
            Bundle.of(places, [self.networks[at] for at in places], earlier.get(places[0]))
            for places in together
        ]

    @property
    def sees_triads(self) -> bool:
        """Whether a term may rest on three nodes or more. Only those can hold a group's signs together."""
        return bool(self.shape.partners or self.design.has_custom)

    def with_moves(self, moves: Sequence[Moves] | None, period: int = 1) -> Self:
        """One whose sweeps make these moves, or with None only those of single dyads."""
        tours = [moves and tour_of(cells, self.shapes[at], moves[at]) for at, cells in enumerate(self.cells)]
        tours = _changed(tours, self.bundled if moves else [], bundles.sharing_steps)
        other = self.with_networks(
            [replace(own, tour=devices.put(tour)) for own, tour in zip(self.networks, tours, strict=True)]
        )
        other.moves, other.period = moves, period
        other._extra_steps = list(map(extra_steps, tours, moves)) if moves else [0] * len(tours)
        vars(other).pop("_works", None)
        return other

    def with_paces(self, paces: Sequence[tuple[float, int]] | None = None) -> Self:
        """One that makes matrix steps: for each transition at this rate, and so many to a sweep."""
        first = (min(FIRST_BOLDNESS / math.sqrt(max(cells.num_free, 1)), 1 / 2) for cells in self.cells)
        paces = paces or [
            (rate, 1 if self.is_exact_in_one_sweep else math.ceil(FIRST_LENGTH / rate)) for rate in first
        ]

        def paced(network: Network, shape: Shape, cells: Cells, rate: float, num_steps: int) -> Network:
            cell_of = cells.matrix(shape.nodes, shape.cells - 1)
            return replace(network, pace=devices.put(Pace(cell_of, np.float32(rate), np.int32(num_steps))))

        rates, counts = zip(*paces, strict=True)
        other = self.with_networks(list(map(paced, self.networks, self.shapes, self.cells, rates, counts)))
        other.paces = paces
        return other

    def without_paces(self) -> Self:
        """One that updates dyad after dyad."""
        other = self.with_networks([replace(own, pace=None) for own in self.networks])
        other.paces = None
        return other

    def with_streams(self) -> Self:
        """One in which each dyad of the panel has random numbers of its own."""
        networks = []
        for network, cells, own in zip(self.networks, self.cells, self.cut.transitions, strict=True):
            numbers = (own.nodes[cells.tails] * MAX_NODES + own.nodes[cells.heads])[: cells.num_free]
            networks.append(replace(network, streams=padded(numbers.astype(np.uint32), len(network.free))))
        return self.with_networks(networks)

    def with_networks(self, networks: list[Network]) -> Self:
        """They must hold the same data in the same shape, so that it can go on from this one's runs."""
        other = copy(self)
        other.networks = networks
        other._earlier = vars(other).pop("bundles", self._earlier)
        return other

    def recounted(self) -> Self:
        """For networks whose data have changed. It keeps nothing that was worked out from the former."""
        other = copy(self)
        other._counts = {}
        for name in ("penalties", "dyads", "pseudo", "table", "_observed_words"):
            vars(other).pop(name, None)
        return other

    def moving_as(self, other: "LaidOut") -> Self:
        """With the moves and the paces of another."""
        return (self.with_paces(other.paces) if other.paces else self).with_moves(other.moves)

    @property
    def component(self) -> Component:
        """All transitions as one pytree of NumPy arrays, for the pure functions."""
        uniform = (
            self
            if len(set(self.shapes)) == 1 and not self.bundled
            else type(self)(self.cut, self.shape, is_uniform=True).moving_as(self)
        )
        design, networks = self.design, jax.device_get(uniform.networks)
        together = stacked(in_two_widths(networks) if runs_apart() else networks)
        return Component(
            laid_out=Transitions(together, self.recipe, side_by_side=devices.is_accelerator()),
            loadings=self.loadings.astype(np.float32),
            fixed_decays=design.decays.astype(np.float32),
            start=design.start.astype(np.float32),
            penalty=jax.tree.map(lambda *leaves: np.stack(leaves, dtype=np.float32), *self.penalties),
            pseudo=None,
            given=self.given.component if isinstance(self.given, LaidOut) else None,
            _matrices=None,
            name=self.cut.name,
            terms=tuple(design.names),
            estimated=tuple(zip(design.decay_slots, np.flatnonzero(design.is_decay).tolist(), strict=True)),
            is_dyad_independent=design.is_dyad_independent,
        )

    def _decays(self, coef: Float[np.ndarray, " term"] | None) -> Decays:
        return Decays.of(self.design.decay_values((self.design.start if coef is None else coef)[None]).T)

    def _counted(self, count: Callable[..., np.ndarray], coef: Float[np.ndarray, " term"] | None) -> Any:
        """Each transition's `observing.totals` or `observing.changes`. Those at fixed decays are kept."""
        if coef is None and count in self._counts:
            return self._counts[count]
        counted = [count(self.recipe, network, self._decays(coef)) for network in self.networks]
        if coef is None:
            self._counts[count] = counted
        return counted

    def _totals(
        self, coef: Float[np.ndarray, " term"] | None
    ) -> Float[np.ndarray, "transition lane statistic"]:
        return np.stack(self._counted(observing.totals, coef)).mT

    def changes_at(self, coef: Float[np.ndarray, " term"] | None) -> Float[np.ndarray, "dyad state term+2"]:
        """For each free dyad, what putting it in each state would add to the observed statistics."""
        changes = self._counted(observing.changes, coef)
        return np.concatenate([self.weighted(place, own) for place, own in enumerate(changes)])

    def dyads_at(self, coef: Float[np.ndarray, " term"] | None) -> Dyads:
        pairs = zip(self.cut.transitions, self.cells, strict=True)
        known = np.hstack([step.known[0, own.tails, own.heads][: own.num_free] for step, own in pairs])
        return self._joined([Dyads(self.changes_at(coef)[known], np.ones(known.sum()))])

    def known_dyads(
        self, guessed: Sequence[Mask] = ()
    ) -> list[tuple[Dyads, Int[np.ndarray, " dyad"], Int[np.ndarray, " dyad"]]]:
        """Each transition's, one by one; their cells; and the place of each one's observed state.

        Dyads whose states are only `guessed` are left out.
        """
        found = []
        for place, changes in enumerate(self._counted(observing.changes, None)):
            own, known = self.cells[place], self.cut.transitions[place].known[0]
            known = known & ~guessed[place] if guessed else known
            cells = np.flatnonzero(known[own.tails, own.heads][: own.num_free])
            observed = (self.states_of(None, place)[cells, :1] == self.recipe.states).argmax(1)
            found.append((Dyads(self.weighted(place, changes)[cells], np.ones(len(cells))), cells, observed))
        return found

    @cached_property
    def table(self) -> Table:
        assert self.effects
        return Table(self.effects, self.known_dyads())

    def by_transition(self, coef: Coef) -> Float[np.ndarray, "transition chain term"]:
        if not self.effects:
            return super().by_transition(coef)
        return self.effects.natural(coef)[self.effects.of_terms].mT

    def natural_differences(self, run: Run) -> Natural:
        """Where a run ended, the statistics of the natural parameters less the observed ones."""
        effects = self.effects
        assert effects
        found = np.zeros((effects.starts[-1], len(run.coef)))
        if effects.incidences:
            found += effects.node_differences(
                self.all_free_states(run), self.all_free_states()[:, : len(run.coef)]
            )
        found[effects.of_terms] = run.differences[: len(self.cells), -1].mT
        return found

    def log_weights(self, run: Run) -> Float[np.ndarray, "transition chain"]:
        if not self.effects:
            return super().log_weights(run)
        products = self.natural_differences(run) * self.effects.natural(run.coef)
        return np.add.reduceat(products, self.effects.starts[:-1]) + run.offsets[:, -1]

    def pseudo_values(self, coef: Coef) -> Float[np.ndarray, " chain"]:
        return (
            self.table.chances(self.effects.natural(coef))[1] if self.effects else super().pseudo_values(coef)
        )

    def states_of(self, run: Run | None, transition: int) -> Int[np.ndarray, "row chain"]:
        """The state of each cell where a run ended, or else in the data."""
        network = self.networks[transition]
        batches = [batch.words for batch in run.chains[transition]] if run else [network.words]
        states = np.hstack([network.packing.state([np.asarray(words[0])]) for words in batches])
        return states[:, : len(run.coef)] if run else states

    def free_states(self, run: Run | None = None) -> list[Int[np.ndarray, "free chain"]]:
        return [self.states_of(run, place)[: cells.num_free] for place, cells in enumerate(self.cells)]

    def among_free(self, words: Sequence[Words]) -> Int[np.ndarray, "free lane"]:
        """The states of all transitions' free cells, from the words of each."""
        rows = [np.asarray(own[0])[: cells.num_free] for own, cells in zip(words, self.cells, strict=True)]
        return np.asarray(self.networks[0].packing.state([np.concatenate(rows)]))

    def all_free_states(self, run: Run | None = None) -> Int[np.ndarray, "free chain"]:
        """The `free_states` of all transitions, one after the other."""
        if run is None:
            return self.among_free([own.words for own in self.networks])
        batches = zip(*([batch.words for batch in own] for own in run.chains), strict=True)
        return np.hstack(list(map(self.among_free, batches)))[:, : len(run.coef)]

    def state_counts(self, run: Run | None = None) -> Int[np.ndarray, "chain state"]:
        return (self.all_free_states(run)[..., None] == self.recipe.states).sum(0)

    def higher(self, first: Run, second: Run) -> list[Int[np.ndarray, " place"]]:
        """A switch stirs dyads that stay bound to each other. So with switches, further rows follow the free
        cells, which say whether two cells of one node agree.
        """

        def with_agreements(states: Int[np.ndarray, "free chain"], cells: Cells) -> np.ndarray:
            nodes = of_nodes(cells) if self.moves else []
            shuffled = map(np.random.default_rng(0).permutation, nodes)
            return np.vstack([states, *(states[own[1:]] == states[own[:-1]] for own in shuffled)])

        ones, others = (map(with_agreements, self.free_states(run), self.cells) for run in (first, second))
        return [np.flatnonzero(one > other) for one, other in zip(ones, others, strict=True)]

    def networks_of(
        self, run: Run, transition: int, count: int | None = None
    ) -> Int[np.ndarray, "chain node node"]:
        """The signs where a run's chains ended, or its first `count`, over the transition's nodes."""
        cells = self.cells[transition]
        return cells.spread(SIGN_OF_STATE[self.states_of(run, transition)[: len(cells.tails), :count]].T)

    def tally_of(self, run: Run, transition: int) -> Int[np.ndarray, "2 chain node node"]:
        """After how many of a run's sweeps each free dyad was a tie, and a positive one."""
        cells = self.cells[transition]
        tally = np.dstack(jax.device_get([batch.tally for batch in run.chains[transition]]))
        return cells.spread(tally[:, : cells.num_free, : len(run.coef)].mT)
