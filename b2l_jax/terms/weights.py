"""What a count of ties or partners is worth: its `total`, and the `step` to the next count."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from jaxtyping import Array, Float, Int, Integer

from b2l_jax.network import MANTISSA_BITS, Decays
from b2l_jax.runtime.arrays import library_of, where

Count = Integer[Array, "*row chain"]
Value = Float[Array, "*row chain"]
Table = Float[np.ndarray, " count"]  # the totals from a count of 0 on, in float64

# In place of a count, it makes a step of 0.
SKIPPED = -1
# Polynomials of this degree give six digits on the ranges below.
SERIES_DEGREE = 4
# Between this exponent and 0, `exp(x) - 1` would lose digits.
NEAR_ZERO = -0.5


def _exprel(x: np.ndarray) -> np.ndarray:
    return np.expm1(x) / x


def _series(function: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> np.ndarray:
    fitted = np.polynomial.Chebyshev.interpolate(function, SERIES_DEGREE, [low, high])
    return fitted.convert(kind=np.polynomial.Polynomial).coef.astype(np.float32)


# (exp(x) - 1) / x, and (2 ** x - 1) / x for a fixed-point x between 0 and 1.
_LOG_UNIT = np.log(2) / 2**MANTISSA_BITS
_EXPREL = _series(_exprel, NEAR_ZERO, 0)
_EXP2REL = _series(lambda x: _LOG_UNIT * _exprel(_LOG_UNIT * x), 0, 2**MANTISSA_BITS)


def _polynomial(coefficients: np.ndarray, x: Value) -> Value:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def _real(count: Count) -> Value:
    # CPUs convert signed integers in one instruction, unsigned ones in several.
    return count.astype(np.int32).astype(np.float32)


def _unless_skipped(count: Count, value: Value) -> Value:
    return where(count.astype(np.int32) == SKIPPED, 0.0, value)


def _exp2(x: Int[Array, "*row chain"]) -> Value:
    """Two to a fixed-point power. It skips the range checks of `exp`, which would be most of a sweep."""
    fraction = x & (2**MANTISSA_BITS - 1)
    real = fraction.astype(np.float32)
    power = 1 + real * _polynomial(_EXP2REL, real)
    # The whole part goes straight into the float's exponent.
    return (power.view(np.int32) + (x - fraction)).view(np.float32)


@dataclass(frozen=True)
class Geometric:
    """Each further count is worth `1 - exp(-decay)` times the last. The decay is an argument."""

    slot: int

    def total(self, count: Count, decays: Decays) -> Value:
        x = decays.log_ratio[self.slot] * _real(count)
        # This is `expm1` at less cost.
        return -decays.scale[self.slot] * where(
            x > NEAR_ZERO, x * _polynomial(_EXPREL, x), library_of(x).exp(x) - 1
        )

    def step(self, count: Count, decays: Decays) -> Value:
        xp = library_of(count, decays.log_ratio)
        if decays.fixed_log2_ratio is None or decays.last_count is None:
            power = xp.exp(decays.log_ratio[self.slot] * xp.maximum(_real(count), 0))
            return _unless_skipped(count, power)
        # Read without its sign, SKIPPED is past the last count.
        count = xp.minimum(count.astype(np.int32).astype(np.uint32), decays.last_count[self.slot])
        return _exp2(count.astype(np.int32) * decays.fixed_log2_ratio[self.slot])

    def table(self, size: int, decays: Float[np.ndarray, " decay"]) -> Table:
        return np.r_[0, ((-np.expm1(-decays[self.slot])) ** np.arange(size - 1)).cumsum()]


@dataclass(frozen=True)
class Exactly:
    """One where the count is `k`."""

    k: int

    def total(self, count: Count, decays: Decays) -> Value:
        return (_real(count) == self.k).astype(np.float32)

    def step(self, count: Count, decays: Decays) -> Value:
        return _unless_skipped(count, Exactly(self.k - 1).total(count, decays) - self.total(count, decays))

    def table(self, size: int, decays: Float[np.ndarray, " decay"]) -> Table:
        return 1.0 * (np.arange(size) == self.k)


@dataclass(frozen=True)
class Choose:
    """The number of ways to pick `k`."""

    k: int

    def total(self, count: Count, decays: Decays) -> Value:
        ways = library_of(count).ones(count.shape, np.float32)
        for picked in range(self.k):
            ways = ways * (_real(count) - picked) / (picked + 1)
        return ways

    def step(self, count: Count, decays: Decays) -> Value:
        return _unless_skipped(count, Choose(self.k - 1).total(count, decays))

    def table(self, size: int, decays: Float[np.ndarray, " decay"]) -> Table:
        return np.array([math.comb(count, self.k) for count in range(size)], float)


@dataclass(frozen=True)
class AtLeast:
    """One where the count is `k` or more."""

    k: int

    def total(self, count: Count, decays: Decays) -> Value:
        return (_real(count) >= self.k).astype(np.float32)

    def step(self, count: Count, decays: Decays) -> Value:
        return _unless_skipped(count, Exactly(self.k - 1).total(count, decays))

    def table(self, size: int, decays: Float[np.ndarray, " decay"]) -> Table:
        return 1.0 * (np.arange(size) >= self.k)


@dataclass(frozen=True)
class Power:
    """The count to a power above 0."""

    exponent: float

    def total(self, count: Count, decays: Decays) -> Value:
        return _real(count) ** self.exponent

    def step(self, count: Count, decays: Decays) -> Value:
        xp = library_of(count)
        real = xp.maximum(_real(count), 1)
        # The plain difference of two powers would lose digits at a large count.
        step = real**self.exponent * xp.expm1(self.exponent * xp.log1p(1 / real))
        return _unless_skipped(count, where(count == 0, 1.0, step))

    def table(self, size: int, decays: Float[np.ndarray, " decay"]) -> Table:
        return np.arange(size, dtype=float) ** self.exponent


@dataclass(frozen=True)
class Outside:
    """How far the count lies outside a range."""

    least: int
    most: int

    def total(self, count: Count, decays: Decays) -> Value:
        return (self.least - _real(count)).clip(0) + (_real(count) - self.most).clip(0)

    def step(self, count: Count, decays: Decays) -> Value:
        above, below = (AtLeast(k).total(count, decays) for k in (self.most, self.least))
        return _unless_skipped(count, above + below - 1)

    def table(self, size: int, decays: Float[np.ndarray, " decay"]) -> Table:
        return abs(np.arange(size) - np.clip(np.arange(size, dtype=float), self.least, self.most))


Weight = Geometric | Exactly | Choose | AtLeast | Power | Outside
