"""A sweep's random numbers, by Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011).

It is JAX's own generator, written out. On a CPU, JAX's is a loop that copies its whole state at every turn,
which was a tenth of a small network's sweep.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from b2l_jax.network import MANTISSA_BITS, WORD_BITS, Network

# The rotations of the twenty rounds, in the groups after each of which the key is added again.
ROTATIONS = [(13, 15, 26, 6), (17, 29, 16, 24)] * 2 + [(13, 15, 26, 6)]
KEY_PARITY = np.uint32(0x1BD11BDA)
# The rows of a network's `streams` lie beyond all others.
FIRST_STREAM = np.uint32(2**31)

Bits = UInt[Array, "*row chain"]


def _threefry(key: UInt[Array, "2 chain"], left: Bits, right: Bits) -> tuple[Bits, Bits]:
    first, second = (jnp.broadcast_to(word, left.shape) for word in key)
    keys = first, second, first ^ second ^ KEY_PARITY
    left, right = left + first, right + second
    for group, rotations in enumerate(ROTATIONS, 1):
        for bits in map(np.uint32, rotations):
            left += right
            right = left ^ (right << bits | right >> WORD_BITS - bits)
        left, right = left + keys[group % 3], right + keys[(group + 1) % 3] + np.uint32(group)
    return left, right


def _as_uniform(bits: Bits) -> Float[Array, "count chain"]:
    whole = (bits >> (WORD_BITS - MANTISSA_BITS)).astype(jnp.int32)
    # Off zero, so that a state of negligible probability is never drawn.
    return (whole.astype(jnp.float32) + 0.5) * 2.0**-MANTISSA_BITS


def _of_rows(
    seed: UInt[Array, "2 chain"], number: Int[Array, ""], rows: UInt[Array, "*row"]
) -> Float[Array, "*row chain"]:
    """The generator gives two words for each counter."""
    rows = lax.broadcast_in_dim(rows, (*rows.shape, seed.shape[1]), range(rows.ndim))
    words = _threefry(seed, jnp.broadcast_to(number.astype(jnp.uint32), rows.shape), rows >> 1)
    return _as_uniform(lax.select(rows & 1 == 0, *words))


@partial(jax.jit, static_argnums=(2, 3), inline=True)  # so that programs of one size trace it once
def uniforms(
    seed: UInt[Array, "2 chain"], number: Int[Array, ""], count: int, first: int = 0
) -> Float[Array, "count chain"]:
    """Each chain's random numbers for one sweep. They follow from its own key, not from its batch."""
    return _of_rows(seed, number, lax.iota(jnp.uint32, count) + np.uint32(first))


def of_cells(
    seed: UInt[Array, "2 chain"], number: Int[Array, ""], network: Network
) -> Float[Array, "free chain"]:
    """Each free cell's `uniforms`, or those of its stream."""
    if network.streams is None:
        return uniforms(seed, number, len(network.free))
    return _of_rows(seed, number, network.streams + FIRST_STREAM)


def uniform_at(
    seed: UInt[Array, "2 chain"], number: Int[Array, ""], place: UInt[Array, ""]
) -> Float[Array, " chain"]:
    """One number of a stream, for a loop that uses too few of them to make them all beforehand."""
    left, right = (jnp.broadcast_to(each.astype(jnp.uint32), seed.shape[1:]) for each in (number, place))
    return _as_uniform(_threefry(seed, left, right)[0])
