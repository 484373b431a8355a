"""What a count of ties or partners is worth: its `total`, and the `step` to the next count."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt
from scipy.special import exprel

from b2l_jax.network import Decays

Count = UInt[Array, "*row chain"]
Value = Float[Array, "*row chain"]

# (2 ** x - 1) / x on [-1/2, 1/2].
_SERIES = np.polynomial.Chebyshev.interpolate(lambda x: np.log(2) * exprel(np.log(2) * x), 4, [-0.5, 0.5])
_COEFFICIENTS = _SERIES.convert(kind=np.polynomial.Polynomial).coef.astype(np.float32)
_SHIFT = 1.5 * 2**23


def _real(count: Count) -> Value:
    # CPUs convert signed integers in one instruction, unsigned ones in several.
    return count.astype(jnp.int32).astype(jnp.float32)


def _exp2(x: Value) -> tuple[Value, Value]:
    """For x <= 0, a power of two and a small rest with `2 ** x = power * (1 + rest)`, to six digits.

    It skips the range checks of `exp` and `expm1`, which would be most of the cost of a sweep.
    """
    whole = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    fraction = x - whole
    # Estrin's scheme: the sweep waits on this chain of products, so it is kept short.
    square, (a, b, c, d, e) = fraction * fraction, _COEFFICIENTS
    series = (a + b * fraction) + square * ((c + d * fraction) + square * e)
    # Adding 1.5 * 2 ** 23 leaves an integer in a float's low bits. The floor keeps denormals away.
    bits = lax.bitcast_convert_type(whole + np.float32(_SHIFT + 127), jnp.int32)
    floor = np.float32(_SHIFT + 127 - 60).view(np.int32)
    return lax.bitcast_convert_type(jnp.maximum(bits, floor) << 23, jnp.float32), series * fraction


@dataclass(frozen=True)
class Geometric:
    """Each further count is worth `1 - exp(-decay)` times the last. The decay is an argument."""

    slot: int

    def total(self, count: Count, decays: Decays) -> Value:
        power, rest = _exp2(decays.log2_ratio[self.slot] * _real(count))
        return decays.scale[self.slot] * ((1 - power) - power * rest)

    def step(self, count: Count, decays: Decays) -> Value:
        power, rest = _exp2(decays.log2_ratio[self.slot] * _real(count))
        return power + power * rest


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
