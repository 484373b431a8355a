"""What a count of ties or partners is worth: its `total`, and the `step` to the next count."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt

from b2l_jax.network import Decays

Count = UInt[Array, "*row chain"]
Value = Float[Array, "*row chain"]

_EXP2 = np.polynomial.Chebyshev.interpolate(np.exp2, 5, [0, 1]).convert(kind=np.polynomial.Polynomial).coef


def _real(count: Count) -> Value:
    # CPUs convert signed integers in one instruction, unsigned ones in several.
    return count.astype(jnp.int32).astype(jnp.float32)


def _exp2(x: Value) -> Value:
    """2 ** x for x <= 0, to float32 accuracy. It skips the range checks that make `exp` slower."""
    x = jnp.maximum(x, -60.0)
    whole = jnp.floor(x)
    fraction, result = x - whole, jnp.float32(_EXP2[-1])
    for coefficient in _EXP2[-2::-1]:
        result = result * fraction + np.float32(coefficient)
    return result * lax.bitcast_convert_type((whole.astype(jnp.int32) + 127) << 23, jnp.float32)


@dataclass(frozen=True)
class Geometric:
    """Each further count is worth `1 - exp(-decay)` times the last. The decay is an argument."""

    slot: int

    def total(self, count: Count, decays: Decays) -> Value:
        return -decays.scale[self.slot] * jnp.expm1(decays.log_ratio[self.slot] * _real(count))

    def step(self, count: Count, decays: Decays) -> Value:
        return _exp2(decays.log_ratio[self.slot] * np.float32(1 / np.log(2)) * _real(count))


@dataclass(frozen=True)
class Exactly:
    """One where the count is `k`."""

    k: int

    def total(self, count: Count, decays: Decays) -> Value:
        return (_real(count) == self.k).astype(jnp.float32)

    def step(self, count: Count, decays: Decays) -> Value:
        return Exactly(self.k - 1).total(count, decays) - self.total(count, decays)


@dataclass(frozen=True)
class Choose:
    """The number of ways to pick `k`."""

    k: int

    def total(self, count: Count, decays: Decays) -> Value:
        ways = jnp.ones(count.shape, jnp.float32)
        for picked in range(self.k):
            ways = ways * (_real(count) - picked) / (picked + 1)
        return ways

    def step(self, count: Count, decays: Decays) -> Value:
        return Choose(self.k - 1).total(count, decays)


Weight = Geometric | Exactly | Choose
