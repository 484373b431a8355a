"""The few numerical functions that every fit needs. Importing SciPy's takes as long as a small fit."""

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "size size"]


def logsumexp(values: np.ndarray, axis: int = -1) -> np.ndarray:
    top = values.max(axis, keepdims=True)
    top[~np.isfinite(top)] = 0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


def softmax(values: np.ndarray, axis: int = -1) -> np.ndarray:
    weights = np.exp(values - values.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def relative_eigh(matrix: Matrix, to: Matrix) -> tuple[Float[np.ndarray, " size"], Matrix]:
    """Rising values and their vectors, with `matrix @ v = value * to @ v` and `v @ to @ v = 1`."""
    whitening = np.linalg.inv(np.linalg.cholesky(to))
    values, vectors = np.linalg.eigh(whitening @ matrix @ whitening.T)
    return values, whitening.T @ vectors
