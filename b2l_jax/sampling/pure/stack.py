"""A component's transitions as one pytree, with pure functions of a single chain."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt

from b2l_jax.network import MAX_DECAY, SIGN_OF_STATE, Decays, Mark, Network, Words, state_of
from b2l_jax.runtime import devices
from b2l_jax.runtime.kernels import IS_OLD_XLA
from b2l_jax.runtime.pytrees import pytree, static
from b2l_jax.sampling.dense import sweep
from b2l_jax.sampling.dense.sampler import Sampler
from b2l_jax.sampling.dense.spans import in_two_widths
from b2l_jax.sampling.dense.update import Chains, Kernel, Penalty
from b2l_jax.sampling.pure.batching import chains_last

Theta = Float[Array, "*transition term"]
Matrices = Int[Array, "transition node node"]

# On a GPU the default product keeps three digits, and nearly collinear terms need more.
einsum = partial(jnp.einsum, precision="highest")


@pytree
class Stack:
    """The laid-out networks of a component. `Words` here have the transitions first, and one chain last."""

    # One group, unless a user's term sees networks of several sizes: those cannot be padded.
    groups: tuple[Network, ...]
    loadings: Float[Array, "transition term+2 statistic"]
    fixed_decays: Float[Array, " decay"]
    start: Float[Array, " term"]
    penalty: Penalty | None  # with the transitions first
    given: "Stack | None"  # where dyads are missing, the same with only those free
    places: tuple[tuple[int, ...], ...] = static()  # the transitions of each group
    estimated: tuple[tuple[int, int], ...] = static()  # each estimated decay's slot and column
    kernel: Kernel = static()
    is_dyad_independent: bool = static()
    side_by_side: bool = static()  # transitions under `vmap`, which suits an accelerator, or in turn

    @classmethod
    def of(cls, sampler: Sampler, networks: Sequence[Network] | None = None) -> "Stack":
        is_own = networks is None
        networks, places = jax.device_get(networks or sampler.networks), defaultdict(list)
        if IS_OLD_XLA and not devices.is_accelerator():
            networks = in_two_widths(networks)
        for place, network in enumerate(networks):
            places[np.shape(network.cell_of)].append(place)
        groups = [
            jax.tree.map(lambda *leaves: np.stack(leaves), *(networks[at] for at in own))
            for own in places.values()
        ]
        design = sampler.design
        return devices.put(
            cls(
                groups=tuple(groups),
                loadings=sampler.loadings.astype(np.float32),
                fixed_decays=design.decays.astype(np.float32),
                start=design.start.astype(np.float32),
                penalty=jax.tree.map(lambda *leaves: np.stack(leaves, dtype=np.float32), *sampler.penalties),
                given=cls.of(sampler.given) if isinstance(sampler.given, Sampler) and is_own else None,
                places=tuple(map(tuple, places.values())),
                estimated=tuple(
                    zip(design.decay_slots, np.flatnonzero(design.is_decay).tolist(), strict=True)
                ),
                kernel=sampler.kernel,
                is_dyad_independent=design.is_dyad_independent,
                side_by_side=devices.is_accelerator(),
            )
        )

    def over_transitions(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(visits, network, *args)` for each transition. `args` have the transitions first."""

        def of_group(group: Network, args: Any) -> Any:
            if self.side_by_side:
                return jax.vmap(partial(function, sweep.Visits.of(group)))(group.in_step(), *args)
            return lax.map(lambda own: function(sweep.Visits.of(own[0]), *own), (group, *args))

        if len(self.groups) == 1:
            return of_group(self.groups[0], args)
        parts = [
            of_group(group, jax.tree.map(lambda leaf, at=at: leaf[np.array(at)], args))
            for group, at in zip(self.groups, self.places, strict=True)
        ]
        order = np.argsort(np.concatenate(self.places))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)

    def _each(self, theta: Theta) -> Float[Array, "transition term"]:
        return jnp.broadcast_to(jnp.asarray(theta, jnp.float32), (len(self.loadings), len(self.start)))

    def decays(self, theta: Theta) -> Decays:
        """Each transition's decays, as `[transition, decay, 1]`."""
        theta = self._each(theta)
        values = jnp.broadcast_to(self.fixed_decays, (len(theta), len(self.fixed_decays)))
        for slot, column in self.estimated:
            values = values.at[:, slot].set(theta[:, column])
        return Decays.of(values[..., None])

    def admits(self, theta: Theta) -> Bool[Array, ""]:
        """Whether the estimated decays are in their range."""
        decays = self._each(theta)[:, np.array([column for _, column in self.estimated], int)]
        return ((decays >= 0) & (decays <= MAX_DECAY)).all()

    def with_offsets(self, theta: Theta) -> Float[Array, "transition term+2"]:
        return jnp.pad(self._each(theta), ((0, 0), (0, 2)), constant_values=1)

    @property
    def observed(self) -> Words:
        return self.over_transitions(lambda _, network: network.words)

    def chains(self, key: PRNGKeyArray, theta: Theta, words: Words | None = None) -> Chains:
        """One chain for each transition, at `words` or at the data. No derivative passes through it."""
        theta, count = lax.stop_gradient(self._each(theta)), len(self.loadings)
        return Chains(
            words=self.observed if words is None else words,
            coef=einsum("tp,tps->ts", self.with_offsets(theta), self.loadings)[..., None],
            decays=self.decays(theta),
            pull=jnp.zeros((count, len(self.kernel.states), 1), jnp.float32),
            seed=jax.random.bits(key, (count, 2, 1), jnp.uint32),
            penalty=self.penalty,
        )

    def advance(self, chains: Chains, num_sweeps: Any, first: Any = 0) -> Chains:
        """Sweep. Where the dyads are independent one sweep is an exact draw, so no more are made."""
        num_sweeps = jnp.minimum(num_sweeps, 1) if self.is_dyad_independent else num_sweeps
        return chains._replace(words=_advanced((self, jnp.int32(first), jnp.int32(num_sweeps)), chains))

    def differences(self, words: Words, theta: Theta) -> Float[Array, "transition term+2"]:
        """The statistics less the observed ones, at the decays in `theta`. The offsets come last."""
        # The rule that speeds up `vmap` has no derivative, which only an estimated decay needs.
        measured = _measure if self.estimated else _measured
        values = measured(self, (words, self.decays(theta if self.estimated else self.start)))
        return self.weighted(values[..., 0])

    def weighted(
        self, values: Float[Array, "transition *shape statistic"]
    ) -> Float[Array, "transition *shape term+2"]:
        """Differences in the kernel's statistics, as differences in the terms and then in the two offsets."""
        weighted = einsum("tps,t...s->t...p", self.loadings, values)
        if self.penalty is None:
            return weighted
        step = einsum("tps,t...s->t...p", self.penalty.loadings[..., 0], values)
        cost = 2 * einsum("tp,t...p->t...", self.penalty.observed[..., 0], step) + (step**2).sum(-1)
        return weighted.at[..., -1].add(-cost)

    def log_weights(
        self, differences: Float[Array, "transition term+2"], theta: Theta
    ) -> Float[Array, " transition"]:
        """The log of each network's probability over that of the observed one."""
        return (differences * self.with_offsets(theta)).sum(1)

    def pack(self, y: Matrices) -> Words:
        return self.over_transitions(lambda _, network, own: _packed(network, own), y)

    def unpack(self, words: Words, cell_of: UInt[Array, "transition node node"]) -> Matrices:
        states = self.groups[0].packing.state(words)[..., 0]
        signs = jnp.asarray(SIGN_OF_STATE)[states]
        return jax.vmap(lambda own, cells: own[cells])(signs, cell_of)


@chains_last
def _advanced(shared: tuple[Stack, Array, Array], chains: Chains) -> Words:
    stack, first, num_sweeps = shared

    def one(visits: sweep.Visits, network: Network, own: Chains) -> Words:
        return sweep.advance(stack.kernel, visits, network, own, first, num_sweeps).words

    return stack.over_transitions(one, chains)


def _measure(stack: Stack, chains: tuple[Words, Decays]) -> Float[Array, "transition statistic chain"]:

    def measured(_: sweep.Visits, network: Network, words: Words, decays: Decays) -> Array:
        return sweep.measuring(stack.kernel, network, decays)(words)

    return stack.over_transitions(measured, *chains)


_measured = chains_last(_measure)


def _packed(network: Network, y: Int[Array, "node node"]) -> Words:
    """The rows of a matrix of signs: its states, and every count that the terms need."""
    packing, num_cells = network.packing, network.num_cells
    spare = len(network.real) - num_cells - len(y)
    state = state_of(jnp.pad(y, (0, spare)))
    tails, heads = (network.ends[:, end] - num_cells for end in (1, 2))

    def rows(values: Array) -> Array:
        if values.ndim == 2:
            values = jnp.pad(values[tails, heads], (0, len(state)))
        else:
            values = jnp.pad(values, (num_cells, 0))
        return jnp.where(network.real, values, 0).astype(packing.dtype)[:, None]

    words = [rows(state)] + [jnp.zeros_like(word) for word in network.words[1:]]
    for counter, (word, shift) in packing.places.items():
        if isinstance(counter, Mark):
            words[word] |= packing.count(network.words, counter) << shift
        else:
            kept = network.matrix(packing.count(network.words, counter.within))[0] if counter.within else None
            words[word] |= (
                rows(counter.count(state if kept is None else state * kept, network.directed)) << shift
            )
    return tuple(words)
