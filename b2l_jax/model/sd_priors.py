"""The priors of the sds of varying coefficients."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from b2l_jax.errors import ModelError
from b2l_jax.model.design import Design
from b2l_jax.model.varying import spelling

# The key that stands for all sds, and the ending that makes a component's name stand for its own.
EVERY_SD, OF_A_COMPONENT = "sd", "_sd"
# A prior is kept as a table over these sds, which lie a thousandth apart. Outside them it is taken as 0.
GRID = np.exp(np.linspace(-14, 8, 22_001))
# The log density that stands for none. Unlike minus infinity, it can be interpolated.
IMPOSSIBLE = -1e30


class SdPrior(NamedTuple):
    """A table, so that a sampler on the host can read any NumPyro distribution without a call to JAX."""

    log_density: Float[np.ndarray, " grid"]  # Up to a constant.
    shares: Float[np.ndarray, " grid"]  # The distribution function.

    @classmethod
    def of(cls, log_density: Float[np.ndarray, " grid"]) -> "SdPrior":
        log_density = np.fmax(log_density, IMPOSSIBLE)
        masses = np.cumsum(np.exp(log_density - log_density.max()) * GRID)
        return cls(log_density, masses / masses[-1])

    def log_prob(self, sds: np.ndarray) -> np.ndarray:
        return np.interp(sds, GRID, self.log_density, IMPOSSIBLE, IMPOSSIBLE)

    def quantile(self, shares: Any) -> Any:
        return GRID[np.searchsorted(self.shares, shares)]


# HalfNormal(1): on the scale of log odds, it expects moderate differences and allows for large ones.
DEFAULT = SdPrior.of(-(GRID**2) / 2)


def _tabled(given: Any, key: str, count: int) -> list[SdPrior]:
    """A distribution that reaches below 0 is cut off there, as in Stan."""
    import jax
    from numpyro import distributions

    if not isinstance(given, distributions.Distribution) or given.support.is_discrete or given.event_shape:
        raise ModelError(
            f"The prior of {key} must be a NumPyro distribution of one number, such as HalfNormal(1)."
        )
    if given.batch_shape not in ((), (count,)):
        raise ModelError(f"The prior of {key} has the shape {given.batch_shape}, and there are {count} sds.")
    quiet = jax.tree.map(lambda leaf: leaf, given)
    quiet._validate_args = False
    tables = np.where(given.support(GRID[:, None]), quiet.log_prob(GRID[:, None]), -np.inf).astype(float)
    if not np.isfinite(tables).any(0).all():
        raise ModelError(f"The prior of {key} allows no value above 0. Give one such as HalfNormal(1).")
    return list(map(SdPrior.of, np.broadcast_to(tables, (len(GRID), count)).T))


def split_sds(prior: Any, designs: Mapping[str, Design]) -> tuple[Any, dict[str, list[SdPrior]]]:
    """A user's prior without its entries on sds, and each component's priors for those."""
    found = {name: [DEFAULT] * len(design.varying.effects) for name, design in designs.items()}
    if not isinstance(prior, Mapping) or not any(found.values()):
        return prior, found

    def taken(entries: Mapping[Any, Any], names: list[str]) -> dict[Any, Any]:
        """The entries that name no sd. The others are applied, the most general first."""
        left = dict(entries)
        for is_general in (True, False):
            for key, given in entries.items():
                for name in names:
                    labels = [spelling(effect.label) for effect in designs[name].varying.effects]
                    if is_general:
                        places = list(range(len(labels))) * (key in (EVERY_SD, name + OF_A_COMPONENT))
                    else:
                        places = [at for at, label in enumerate(labels) if label == spelling(key)]
                    for at, own in zip(
                        places, _tabled(given, key, len(places)) if places else (), strict=True
                    ):
                        found[name][at] = own
                        left.pop(key, None)
        return left

    rest = taken(dict(sorted(prior.items(), key=lambda entry: entry[0] != EVERY_SD)), list(designs))
    rest |= {
        name: taken(own, [name]) for name, own in rest.items() if name in designs and isinstance(own, Mapping)
    }
    return {key: rest[key] for key in prior if key in rest}, found
