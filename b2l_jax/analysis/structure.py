"""Counts of a wave's structure, to check a model on what it was not fitted to."""

import numpy as np
from jaxtyping import Int

from b2l_jax.data.description import triangles

Counts = dict[str, int]


def structure(wave: Int[np.ndarray, "node node"], directed: bool, signed: bool) -> dict[str, Counts]:
    """Each feature's counts, by level. Levels that are left out have none."""
    kinds = {"positive ": wave > 0, "negative ": wave < 0} if signed else {"": wave != 0}
    degrees = {"out-degree": 1, "in-degree": 0} if directed else {"degree": 1}
    features: dict[str, Counts] = {}
    for name, axis in degrees.items():
        features |= {kind + name: _tally(ties.sum(axis)) for kind, ties in kinds.items()}
    for kind, ties in kinds.items():
        paths = ties.astype(np.float32) @ ties.astype(np.float32)
        features[kind + "shared partners"] = _tally(paths[ties if directed else np.triu(ties)].astype(int))
    census = (triangles(wave) // (1 if directed else 6)).tolist()
    levels = dict(zip(["+++", "++-", "+--", "---"], census, strict=True)) if signed else {"all": sum(census)}
    return features | {"triangles": levels}


def _tally(values: Int[np.ndarray, " item"]) -> Counts:
    """Every level from 0 to the highest, so that those of several waves fall in order when joined."""
    return {str(level): count for level, count in enumerate(np.bincount(values).tolist())}
