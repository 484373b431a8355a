"""Random numbers that follow from a seed and a purpose, whatever runs first."""

from numbers import Integral

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt

from b2l_jax.errors import ModelError

Seed = int | PRNGKeyArray


def as_integer(seed: Seed) -> int:
    """A seed as a whole number. `jax.random.key(n)` gives `n`, so the two fix the same draws."""
    if isinstance(seed, jax.core.Tracer):
        raise ModelError(
            "seed is being traced, and this function runs on the host. Call it outside jit and vmap, "
            "or use b2l.components, whose functions are pure."
        )
    if isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0:
        return int(seed)
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape == ():
            return _joined(np.asarray(jax.random.key_data(seed)))
    elif isinstance(seed, jax.Array | np.ndarray) and seed.dtype == np.uint32 and seed.shape == (2,):
        return _joined(np.asarray(seed))
    raise ModelError(f"seed must be a whole number, at least 0, or one JAX key, not {seed!r}.")


def _joined(words: UInt[np.ndarray, " word"]) -> int:
    return int.from_bytes(words.astype(">u4").tobytes())


def generator(seed: Seed, *names: str) -> np.random.Generator:
    """Random numbers for one purpose, which do not depend on what else is drawn or in which order."""
    return np.random.default_rng([as_integer(seed), *"/".join(names).encode()])


def raw_keys(rng: np.random.Generator, *shape: int) -> UInt[np.ndarray, "*shape 2"]:
    """The data of new JAX keys. It is drawn on the host, where splitting keys would compile a program."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_key(data: UInt[jax.Array, "*shape 2"]) -> PRNGKeyArray:
    """Keys from `raw_keys`, whatever kind the user has made JAX's default."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
