"""Linear algebra on a component's coefficients and effects, at a cost that follows the sum of its groups.

All groups share the *border*: the coefficients, and the effects of time. Every other effect is one group's
own. A vector is *spread* if each group has its own copy of the border, followed by its own effects. The
information is then a small dense matrix for each group, and groups of one size make a batch. An effect
that no transition has is *idle*, and gets no copy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from b2l_jax.inference.varying.noise import normals
from b2l_jax.simulation.effects import Effects, Sparse

ByChain = Float[np.ndarray, " chain"]
Values = Float[np.ndarray, "parameter chain"]
Copies = Float[np.ndarray, "copy chain"]
Matrices = list[Float[np.ndarray, "group copy copy"]]  # By batch.


class Precision(NamedTuple):
    """That of the prior. Each effect is tied to at most one other, which is its `partner`."""

    of_terms: Float[np.ndarray, "term term"]
    diagonal: Values
    partner: Int[np.ndarray, " parameter"]
    cross: Values

    def times(self, values: Values) -> Values:
        product = self.diagonal * values + self.cross * values[self.partner]
        product[: len(self.of_terms)] = self.of_terms @ values[: len(self.of_terms)]
        return product


class System(NamedTuple):
    """A batch's matrices on some of its parameters, the border first. One set may serve all chains."""

    places: Int[np.ndarray, "group copy"]
    matrices: Float[np.ndarray, "#chain group copy copy"]


class Spread:
    def __init__(self, effects: Effects) -> None:
        from scipy import sparse

        varying = effects.varying
        group_of = np.full(varying.size, -2)  # The sds and the correlations belong nowhere.
        group_of[: varying.num_terms] = -1
        for effect in varying.effects:
            group_of[effect.at] = varying.groups_of(effect)
        self.is_idle = (group_of >= 0) & (np.bincount(effects.expansion.indices, minlength=varying.size) == 0)
        group_of[self.is_idle] = -2
        self.border, groups = np.flatnonzero(group_of == -1), range(len(varying.timeline.nodes))
        own = [np.r_[self.border, np.flatnonzero(group_of == group)] for group in groups]
        sizes = np.array(list(map(len, own)))
        # The groups lie in the order of their sizes, so that a batch is a slice.
        order, starts = np.argsort(sizes, kind="stable"), np.empty_like(sizes)
        starts[order] = np.cumsum(sizes[order]) - sizes[order]
        self.owners = np.concatenate([own[group] for group in order])
        self.batches = [starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]
        self._slices = [(slice(at[0, 0], at[-1, -1] + 1), (*at.shape, -1)) for at in self.batches]
        within = np.zeros(varying.size, int)  # Each parameter's place among a group's copies.
        within[self.owners] = np.arange(len(self.owners)) - np.repeat(starts[order], sizes[order])
        count = len(self.owners)
        self._summing = sparse.csr_array(
            (np.ones(count), (self.owners, np.arange(count))), (varying.size, count)
        )
        entries = effects.expansion.tocoo()
        copies = starts[effects.groups[entries.row]] + within[entries.col]
        # From the statistics of the natural parameters to those of the copies.
        self.pooling = sparse.csr_array((entries.data, (copies, entries.row)), (count, entries.shape[0]))

    def summed(self, copies: Copies) -> Values:
        return self._summing @ copies

    def matrices(self, of_natural: Sparse) -> Matrices:
        """From a matrix on the natural parameters that ties no two groups together."""
        whole = (self.pooling @ of_natural @ self.pooling.T).tocsr()
        return [
            np.stack([whole[at[0] : at[-1] + 1, at[0] : at[-1] + 1].toarray() for at in own])
            for own in self.batches
        ]

    def times(self, matrices: Matrices, copies: Copies) -> Copies:
        product = np.empty(copies.shape)
        for own, given, out in zip(matrices, self.by_group(copies), self.by_group(product), strict=True):
            np.matmul(own, given, out=out)
        return product

    def pushed(self, matrices: Matrices, values: Values) -> Values:
        """The sum of all groups' matrices, times the values."""
        return self.summed(self.times(matrices, values[self.owners]))

    def by_group(self, copies: Copies) -> list[Float[np.ndarray, "group copy chain"]]:
        return [copies[at].reshape(shape) for at, shape in self._slices]

    def systems(self, matrices: Matrices, factor: float) -> list[System]:
        pairs = zip(self.batches, matrices, strict=True)
        return [System(self.owners[at], factor * own[None]) for at, own in pairs]


class Inverse:
    """That of the sum of some systems and the prior, on the parameters that the systems have.

    Each group's own effects are eliminated first, which leaves a small system on the border. If there is one
    set of matrices and one prior, all chains share that work.
    """

    def __init__(
        self, border: Int[np.ndarray, " place"], systems: Sequence[System], prior: Precision
    ) -> None:
        self.border, self.parts, width, terms = border, [], len(border), len(prior.of_terms)
        left = np.sum([own[..., :width, :width].sum(1) for _, own in systems], 0)
        left[:, np.arange(width), np.arange(width)] += prior.diagonal[border].T
        left[:, :terms, :terms] += prior.of_terms
        for every, own in systems:
            if not (places := every[:, width:]).size:
                continue
            inner, edge = own[..., width:, width:].copy(), own[..., width:, :width]
            rows, partners = np.arange(places.shape[1]), np.searchsorted(places[0], prior.partner[places[0]])
            inner[..., rows, rows] += np.moveaxis(prior.diagonal[places], -1, 0)
            inner[..., rows, partners] += np.moveaxis(prior.cross[places], -1, 0)
            inverse = np.linalg.inv(inner)
            left -= (edge.mT @ (through := inverse @ edge)).sum(1)
            self.parts.append((places, inner, inverse, through))
        self.left, self.of_border = left, np.linalg.inv(left)

    def times(self, given: Values, rng: np.random.Generator | None = None) -> Values:
        """With an `rng`, a draw from the normal that has the product as its mean and this covariance."""

        def perturbed(values: np.ndarray, precision: np.ndarray) -> np.ndarray:
            return values + np.linalg.cholesky(precision) @ normals(rng, values.shape, 0) if rng else values

        given = given.reshape(len(given), len(self.of_border), -1).swapaxes(0, 1)
        by_group, values = [given[:, places] for places, *_ in self.parts], np.zeros_like(given)
        passed = sum(
            (through.mT @ own).sum(1) for (*_, through), own in zip(self.parts, by_group, strict=True)
        )
        values[:, self.border] = border = self.of_border @ perturbed(
            given[:, self.border] - passed, self.left
        )
        for (places, inner, inverse, through), own in zip(self.parts, by_group, strict=True):
            values[:, places] = inverse @ perturbed(own, inner) - through @ border[:, None]
        return values.swapaxes(0, 1).reshape(values.shape[1], -1)
