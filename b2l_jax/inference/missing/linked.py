"""A component whose tables follow the gaps cell by cell, so that many gaps can change in one step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt

from b2l_jax.inference.missing.simulated import Simulated, outcomes_of, transitions_of
from b2l_jax.model.gaps import Weights
from b2l_jax.network import Network, Words, is_in, with_fields
from b2l_jax.runtime import devices
from b2l_jax.runtime.seeds import raw_keys
from b2l_jax.runtime.sizes import padded, power_of_two
from b2l_jax.runtime.threads import on_cores
from b2l_jax.runtime.xla import VECTOR_OPTIONS, one_routine
from b2l_jax.samplers import gaps as sampling
from b2l_jax.samplers.chains import Chains
from b2l_jax.samplers.gaps import EVERY_STATE, Offers
from b2l_jax.samplers.layout import Cells
from b2l_jax.simulation.bundles import Bundle
from b2l_jax.simulation.jobs import is_one_routine
from b2l_jax.simulation.simulator import Coef, Run
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.terms.setting import Transition
from b2l_jax.terms.statistics import Dyadic

T = TypeVar("T")

_imposed_as_one = one_routine(1, VECTOR_OPTIONS)(sampling.imposed)


class Places(NamedTuple):
    """The cells of one transition that gaps can touch."""

    cells: UInt[np.ndarray, " row"]
    is_moving: Bool[np.ndarray, "row 1"]
    # Where a cell's weight is found, in the earlier and in the later wave: see `Linked._lookup`.
    earlier: Int[np.ndarray, " row"]
    later: Int[np.ndarray, " row"]
    rows: Int[np.ndarray, " gap"]  # of each gap's dyad; or -1, if the transition does not hear of the gap
    ends: Int[np.ndarray, "2 side row"]  # the tails and the heads, of each cell and then of its reverse


class View(NamedTuple):
    """What one transition's `Places` hold under some weights of the gaps."""

    is_free: Bool[np.ndarray, "row lane"]
    completed: UInt[np.ndarray, "row lane"]  # the one state that the data have, as a set
    simulated: UInt[np.ndarray, "row lane"]  # the set of states that a simulated network may have
    covariates: Float[np.ndarray, "slot side row lane"]  # those that read gaps


class Linked(Simulated):
    """Its sampler's own words are the completed data, and its run holds the simulated networks."""

    def start(self, weights: Weights) -> None:
        """At the weights that it was laid out with, in every lane."""
        self.sampler = self._in_lanes(self.plain).recounted()
        self.levels, self.states, self.is_free = outcomes_of(self.piece, self.gaps)
        self.places = list(map(self._places, self.plain.cut.transitions, self.plain.cells, self.watched))
        self.is_one_routine = not devices.is_accelerator() and all(
            is_one_routine(self.plain.recipe, bare(own)) for own in self.plain.networks
        )
        self.place_of = {wave: place for place, wave in enumerate(self.piece.moving)}
        self.views = self._views(weights)
        self.num_rows = power_of_two(max(len(own.cells) for own in self.places))

    def _lookup(self, weights: Weights) -> Int[np.ndarray, "gap+weight lane"]:
        """The places of the gaps' weights among all weights, and then the place of each weight itself."""
        constants = np.broadcast_to(self.levels[:, None], (len(self.levels), weights.shape[1]))
        return np.r_[weights, constants] - self.levels[0]

    def _places(self, transition: Transition, cells: Cells, watched: np.ndarray) -> Places:
        gaps, wave, nodes = self.gaps, transition.wave, transition.nodes
        tails, heads = np.nonzero(watched if gaps.panel.directed else np.triu(watched))
        row_of = np.full(gaps.panel.codes.shape[1:], -1)
        row_of[nodes[tails], nodes[heads]] = np.arange(len(tails))
        is_read = (wave - self.piece.order <= gaps.waves) & (gaps.waves <= wave)
        rows = np.where(is_read, row_of[gaps.tails, gaps.heads], -1)

        def source(at: int, known: np.ndarray) -> Int[np.ndarray, " row"]:
            found, own = len(gaps) + known[0, tails, heads].astype(int) - self.levels[0], gaps.waves == at
            found[rows[own & (rows >= 0)]] = np.flatnonzero(own & (rows >= 0))
            return found

        assert transition.weights is not None and transition.past_weights is not None
        later = source(wave, transition.weights)
        return Places(
            cells.matrix(len(nodes), 0)[tails, heads],
            self.piece.moving[wave][nodes[tails], nodes[heads], None],
            source(wave - 1, transition.past_weights[0]) if self.piece.order else later,
            later,
            rows,
            np.array([[tails, heads], [heads, tails]]),
        )

    def _views(self, weights: Weights) -> list[View]:
        lookup, every = self._lookup(weights), np.uint8(sum(1 << own for own in self.plain.recipe.states))
        waves = self.gaps.placed(weights) if self.slots else None
        transitions = transitions_of(self.piece, self.gaps, waves) if waves is not None else self.places

        def view(places: Places, transition: Any) -> View:
            pair = len(self.levels) * lookup[places.earlier].astype(int) + lookup[places.later]
            is_free, completed = self.is_free.take(pair) & places.is_moving, 1 << self.states.take(pair)
            covariates = np.zeros((len(self.slots), *places.ends.shape[1:], weights.shape[1]), np.float32)
            for table, slot in zip(covariates, self.slots, strict=True):
                values = self.piece.design.covariates[slot](transition, *places.ends.reshape(2, -1))
                table[:] = np.split(np.atleast_2d(values).T, 2)
            return View(is_free, completed, np.where(is_free, every, completed), covariates)

        return list(map(view, self.places, transitions))

    def _under(self, views: Sequence[View]) -> Sweeper:
        """The sampler, with the free dyads and the covariates of these views."""

        def changed(network: Network, cells: Cells, places: Places, view: View) -> Network:
            free = np.array(network.free)
            free[places.cells] = view.is_free
            if not self.slots:
                return with_fields(network, free=free)
            covariates, both = np.array(network.covariates), cells.matrix(len(cells.support), 0)[*places.ends]
            covariates[np.array(self.slots)[:, None, None], both] = view.covariates
            return with_fields(network, free=free, covariates=covariates)

        sampler = self.sampler
        return sampler.with_networks(list(map(changed, sampler.networks, sampler.cells, self.places, views)))

    def _imposed(self, run: Run, old: Sequence[View], new: Sequence[View], rng: np.random.Generator) -> Run:
        changed = [np.flatnonzero((a.simulated != b.simulated).any(1)) for a, b in zip(old, new, strict=True)]

        def arguments(place: int) -> tuple[Chains, Offers, np.int32]:
            before, after, (chains,) = old[place].simulated, new[place].simulated, run.chains[place]
            rows = changed[place]
            offers = Offers(self.places[place].cells[rows], before[rows], after[rows], after[rows])
            return (
                chains._replace(penalty=None, seed=seeds[place]),
                _padded(offers, self.num_rows),
                np.int32(len(rows)),
            )

        def started(bundle: Bundle) -> Any:
            if not any(len(changed[place]) for place in bundle.places):
                return None
            own = list(map(arguments, bundle.places))
            function = _imposed_as_one if self.is_one_routine else sampling.imposed
            return bundle._replace(network=bare(bundle.network)).start(function, self.sampler.recipe, own)

        seeds, chains = raw_keys(rng, len(old), self.sampler.width).mT, list(run.chains)
        for bundle, ended in zip(bundles := self.sampler.bundles, on_cores(started, bundles), strict=True):
            for place, words in zip(bundle.places, bundle.apart(ended) if ended else (), strict=False):
                chains[place] = [own._replace(words=words) for own in chains[place]]
        return replace(run, chains=chains)

    def propose(self, coef: Coef, proposed: Weights, rng: np.random.Generator) -> None:
        """Let the simulated networks settle under the proposed weights, and put the present ones back.

        If its proposal is taken, a cell goes back to the state that it had then, which is its answer. A new
        draw would not have answered to the proposals that are still to be decided.
        """
        self.proposed = self._views(proposed)
        answers = [own.simulated for own in self.proposed]
        run = self.sampler.begun(coef.copy(), rng, self.run)
        # Where only the cell itself hears of its gap, its states are summed over, and no network is needed.
        views = zip(self.views, self.proposed, strict=True)
        is_moved = self.piece.design.taper or any(
            (old.simulated != new.simulated).any() for old, new in views
        )
        if self.slots or (is_moved and not self.piece.design.is_dyad_independent):
            there = self._imposed(run, self.views, self.proposed, rng)
            sampler = self._under(self.proposed)
            if self.piece.design.taper:  # Its centre may be the completed data, which the proposal changes.
                old, new = (
                    [own._replace(simulated=own.completed) for own in each]
                    for each in (self.views, self.proposed)
                )
                moved = self._imposed(self._at_the_data(run), old, new, rng).chains
                networks = [
                    with_fields(each, words=own.words)
                    for each, (own,) in zip(sampler.networks, moved, strict=True)
                ]
                sampler = sampler.with_networks(networks).recounted()
            there = self.swept(sampler, coef, there, rng, self.answer_sweeps)
            answers = [
                1 << sampler.states_of(there, place)[own.cells].astype(np.uint8)
                for place, own in enumerate(self.places)
            ]
            back = self._imposed(there, self.proposed, self.views, rng).chains
            pairs = zip(run.chains, back, strict=True)
            run = replace(run, chains=[[own._replace(words=other.words)] for (own,), (other,) in pairs])
        self.run, self.sets = run, list(map(_sets, self.views, self.proposed, answers))

    def tables(
        self,
        wave: int,
        offered: Int[np.ndarray, " offer"],
        changes: Bool[np.ndarray, "offer lane"],
        room: int,
    ) -> dict[int, tuple[Network, Chains, Offers]]:
        """By their places, the transitions that read a wave, with the offers for these gaps of it, padded."""
        assert self.run
        tables, taper = {}, self.piece.design.taper
        for place in map(self.place_of.get, range(wave, wave + self.piece.order + 1)):
            if place is not None and len(self.places[place].cells):
                old, new, (chains,) = self.views[place], self.proposed[place], self.run.chains[place]
                rows = self.places[place].rows[offered]
                is_changed = changes & (rows >= 0)[:, None]
                sets = np.full((3, room, 2 * changes.shape[1]), EVERY_STATE)
                sets[:, : len(rows)] = self.sets[place][:, rows] | np.tile(EVERY_STATE * ~is_changed, 2)
                shifts = None
                if self.slots:
                    shifts = self._shifts((new.covariates - old.covariates)[:, :, rows] * is_changed, chains)
                centre = None
                if taper and not taper.centre:
                    totals = self.sampler.tapered_totals(place).T
                    centre = (np.stack([totals, np.ones_like(totals)]) * taper.scales(totals)).astype(
                        np.float32
                    )
                # An offer that this transition does not hear of goes to the cell with the fewest partners.
                cells, shifts = _padded((self.places[place].cells[rows] * (rows >= 0), shifts), room)
                offers = Offers(cells, sets[0], sets[1], sets[2], shifts, centre)
                tables[place] = bare(self.sampler.networks[place]), chains, offers
        return tables

    def _shifts(
        self, steps: Float[np.ndarray, "slot side offer lane"], chains: Chains
    ) -> Float[np.ndarray, "offer side 3 2*lane"]:
        shifts = np.zeros((3, *steps.shape[1:]), np.float32)
        for statistic, coef in zip(self.sampler.recipe.statistics, np.asarray(chains.coef), strict=True):
            if isinstance(statistic, Dyadic) and statistic.slot in self.slots:
                shifts[is_in(np.arange(3), statistic.ties)] += coef * steps[self.slots.index(statistic.slot)]
        return np.tile(shifts.transpose(2, 1, 0, 3), 2)

    def keep(self, ended: Mapping[int, tuple[Words, Words]], rng: np.random.Generator) -> None:
        """By their places, the completed and the simulated words that `samplers.gaps.decided` has left."""
        assert self.run
        networks, chains = list(self.sampler.networks), list(self.run.chains)
        for place, (completed, simulated) in ended.items():
            networks[place] = with_fields(networks[place], words=completed)
            chains[place] = [own._replace(words=simulated) for own in chains[place]]
        self.sampler, self.run = (
            self.sampler.with_networks(networks).recounted(),
            replace(self.run, chains=chains),
        )
        if self.piece.design.taper:  # The chains carry its distance from the data.
            self.run = self.sampler.begun(self.run.coef.copy(), rng, self.run)

    def undo(
        self, sampler: Sweeper, run: Run, lanes: Bool[np.ndarray, " lane"], rng: np.random.Generator
    ) -> None:
        """Take these lanes back to an earlier sampler and run."""
        assert self.run
        old, new = (
            {at: (each.words, ran.chains[at][0].words) for at, each in enumerate(own.networks)}
            for own, ran in [(sampler, run), (self.sampler, self.run)]
        )
        self.keep(jax.tree.map(partial(np.where, lanes), old, new), rng)

    def settle(self, weights: Weights) -> None:
        """After the decisions, which have left the words at these weights."""
        self.views = self._views(weights)
        self.sampler = self._under(self.views)

    def _at_the_data(self, run: Run) -> Run:
        pairs = zip(self.sampler.networks, run.chains, strict=True)
        return replace(run, chains=[[own._replace(words=each.words)] for each, (own,) in pairs])

    def restart(self) -> None:
        """Put the simulated networks at the completed data."""
        self.run = self.run and self._at_the_data(self.run)


def _sets(old: View, new: View, answers: UInt[np.ndarray, "row lane"]) -> UInt[np.ndarray, "3 row 2*lane"]:
    """The `before`, `after` and `landing` of each row's `Offers`."""
    completed, simulated = (
        [old.completed, new.completed, new.completed],
        [old.simulated, new.simulated, answers],
    )
    return np.concatenate([completed, simulated], 2)


def _padded(tables: T, count: int) -> T:
    return jax.tree.map(lambda own: padded(own, count, *own.shape[1:]), tables)


def bare(network: Network) -> Network:
    """Without what only a sweep needs."""
    return with_fields(network, pace=None, tour=None, rewirings=None)
