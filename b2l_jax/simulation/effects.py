"""How varying coefficients reach a sampler, and what its networks then say of them.

A row of parameters expands to *natural* ones: for each transition its own coefficients, and then the effects
of its nodes. Their statistics are the terms, and each node's ties of the kind that its effect favours.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise, starmap
from operator import add, or_
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from b2l_jax.component.loglik import Dyads
from b2l_jax.model.components import Cut
from b2l_jax.model.varying import Rows
from b2l_jax.names import OF_NODES
from b2l_jax.network import NEG, POS, is_in
from b2l_jax.samplers.layout import Cells

# A field has an entry for no tie, a positive one and a negative one.
NUM_STATES = 3

Natural = Float[np.ndarray, "statistic chain"]
Sparse = Any  # A matrix of SciPy's, which is imported only where something varies.


def _at_nodes(cut: Cut, cells: Cells, num_nodes: int) -> Sparse:
    """For each end of a dyad, each node there and each state, the effects of nodes that the dyad gains."""
    from scipy import sparse

    nodes, effects, entries = np.arange(len(cells.support)), cut.design.varying.of(*OF_NODES), []
    for number, effect in enumerate(effects):
        entries += [
            (NUM_STATES * (end * num_nodes + nodes) + state, number * len(nodes) + nodes)
            for state in np.flatnonzero(is_in(np.arange(NUM_STATES), effect.column))
            for end in {"sender": [0], "receiver": [1]}.get(effect.by, [0, 1])
        ]
    places = tuple(np.concatenate(entries, axis=1))
    shape = 2 * num_nodes * NUM_STATES, len(effects) * len(nodes)
    return sparse.csr_array((np.ones(len(places[0]), np.float32), places), shape)


def _incidence(at_nodes: Sparse, cells: Cells) -> Sparse:
    """The same for each state of each free cell."""
    tails, heads = (
        (NUM_STATES * own[: cells.num_free, None] + np.arange(NUM_STATES)).ravel()
        for own in (cells.tails, cells.heads)
    )
    return at_nodes[tails] + at_nodes[at_nodes.shape[0] // 2 + heads]


def _of_all(by_transition: Sequence[Sparse], num_terms: int) -> Sparse:
    """Matrices on each transition's effects of nodes, as one on all natural parameters."""
    from scipy import sparse

    terms = sparse.csr_array((0, num_terms), dtype=np.float32)
    return sparse.block_diag([part for own in by_transition for part in (terms, own)], "csr")


class Effects:
    """`sizes` holds each transition's nodes, with their padding."""

    def __init__(self, cut: Cut, cells: Sequence[Cells], sizes: Sequence[int]) -> None:
        from scipy import sparse

        self.varying = varying = cut.design.varying
        parts = list(map(varying.expansion, cut.transitions))
        self.expansion = sparse.vstack(parts, "csr")
        counts = [own.shape[0] for own in parts]
        self.starts = np.cumsum([0, *counts])
        self.groups = np.repeat(
            [varying.timeline.group_of[own.known_wave] for own in cut.transitions], counts
        )
        pairs = zip(cells, sizes, strict=True) if varying.of(*OF_NODES) else ()
        at_nodes = [_at_nodes(cut, *pair) for pair in pairs]
        self.incidences = list(map(_incidence, at_nodes, cells))
        if at_nodes:  # One product for all transitions costs far less than one for each.
            self._at_nodes, whole = (_of_all(own, varying.num_terms) for own in (at_nodes, self.incidences))
            self._field_starts = np.cumsum([0, *(own.shape[0] for own in at_nodes)])
            favoured = reduce(or_, [effect.column for effect in varying.of(*OF_NODES)])
            self._by_state = {
                state: whole[state::NUM_STATES].T.tocsr() for state in (POS, NEG) if is_in(state, favoured)
            }
        self.of_terms = self.starts[:-1, None] + np.arange(varying.num_terms)

    def natural(self, rows: Rows) -> Natural:
        """Coefficients alone stand for a row without effects."""
        return self.expansion @ np.pad(rows.T, ((0, self.varying.size - rows.shape[1]), (0, 0)))

    def of_nodes(self, place: int) -> slice:
        return slice(self.starts[place] + self.varying.num_terms, self.starts[place + 1])

    def node_fields(self, rows: Rows) -> list[Float[np.ndarray, "2 node 3 chain"]]:
        """Each transition's."""
        flat = self._at_nodes @ self.natural(rows).astype(np.float32)
        return [
            flat[start:end].reshape(2, -1, NUM_STATES, len(rows))
            for start, end in pairwise(self._field_starts)
        ]

    def node_differences(self, states: Int[np.ndarray, "free chain"], observed: np.ndarray) -> Natural:
        """The nodes' statistics in these states of all transitions' free cells, less those in the observed.

        The places of the terms hold 0.
        """

        def counted(state: int, gathering: Sparse) -> Natural:
            own, data = ((each == state).view(np.int8) for each in (states, observed))
            return gathering @ (own - data).astype(np.float32)

        return reduce(add, starmap(counted, self._by_state.items()))


class Table:
    """The pseudo-likelihood of the natural parameters. It is the likelihood where dyads are independent.

    Each dyad has a row for every state but the observed one, with what that state would add.
    """

    def __init__(
        self,
        effects: Effects,
        dyads: Sequence[tuple[Dyads, np.ndarray, np.ndarray]],
        merges: bool = True,
        dependence: float = 1,
    ) -> None:
        """Each transition's known dyads come with their cells, and the place of each one's observed state.

        `dependence` multiplies the offsets that make dyads dependent.
        """
        from scipy import sparse

        blocks, offsets, counts = list[list[Sparse]](), [], []
        for place, (own, cells, observed) in enumerate(dyads):
            if merges and not effects.incidences and len(cells):  # Then many dyads are alike.
                own = own.merged()
                observed = abs(own.changes).sum(2).argmin(1)
            states, rows = np.array(effects.varying.states), np.arange(len(observed))
            others = (observed + np.arange(1, len(states))[:, None]) % len(states)
            blocks.append([])
            for other in others:
                parts = [sparse.csr_array(own.changes[rows, other, :-2])]
                if effects.incidences:
                    new, old = (
                        effects.incidences[place][NUM_STATES * cells + states[at]] for at in (other, observed)
                    )
                    parts.append(new - old)
                blocks[-1].append(sparse.hstack(parts))
            offsets.append(own.changes[rows, others, -2:] @ [1, dependence])
            counts.append(own.counts)
        self.changes = [sparse.block_diag(own, "csr") for own in zip(*blocks, strict=True)]
        self._transposed = [own.T.tocsr() for own in self.changes]
        self.offsets, self.counts = np.hstack(offsets), np.concatenate(counts)
        self.transitions = np.repeat(np.arange(len(counts)), list(map(len, counts)))

    def exponents(self, natural: Natural) -> Float[np.ndarray, "other dyad chain"]:
        return np.stack([own @ natural for own in self.changes]) + self.offsets[..., None]

    def by_dyad(self, natural: Natural) -> Float[np.ndarray, "dyad chain"]:
        """The log of each row's probability, as many times as it is counted."""
        return -self.counts[:, None] * np.logaddexp.reduce(self.exponents(natural), 0, initial=0)

    def chances(
        self, natural: Natural
    ) -> tuple[Float[np.ndarray, "other dyad chain"], Float[np.ndarray, " chain"]]:
        """Those of the other states, and the log of the likelihood."""
        exponents = self.exponents(natural)
        top = exponents.max(0, initial=0)
        weights = np.exp(exponents - top)
        totals = weights.sum(0) + np.exp(-top)
        return weights / totals, -self.counts @ (np.log(totals) + top)

    def value_and_score(self, natural: Natural) -> tuple[Float[np.ndarray, " chain"], Natural]:
        chances, value = self.chances(natural)
        pairs = zip(self._transposed, chances * self.counts[:, None], strict=True)
        return value, -np.sum([transposed @ own for transposed, own in pairs], 0)

    def products(self, weights: Float[np.ndarray, "other other dyad"]) -> Sparse:
        """The weighted sum over dyads of the products of two states' changes."""
        return sum(
            self._transposed[first]
            @ self.changes[second].multiply((weights[first, second] * self.counts)[:, None])
            for first, second in np.ndindex(weights.shape[:2])
        )

    def information(self, natural: Natural) -> Sparse:
        """Averaged over the chains."""
        chances = self.chances(natural)[0]
        own = np.eye(len(chances))[..., None] * chances.mean(2)
        return self.products(own - np.einsum("adc,bdc->abd", chances, chances) / chances.shape[2])
