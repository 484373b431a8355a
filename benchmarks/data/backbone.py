"""A House-sized wave's backbone, beside one dense product of its matrix with its transpose."""

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import expit

import b2l_jax as b2l
from benchmarks.common import fresh, peak_megabytes, spread, timed

NUM_MEMBERS, NUM_BILLS, NUM_RUNS = 450, 10_000, 5
MOST_PRODUCTS, MOST_MEGABYTES = 20, 1000


def house_sized(seed: int = 0) -> Float[np.ndarray, "member bill"]:
    """Two parties. Most bills have a few backers and some have hundreds, and members differ in activity."""
    rng = np.random.default_rng(seed)
    party, lean = rng.choice([-1, 1], NUM_MEMBERS), rng.normal(size=NUM_BILLS)
    log_odds = rng.normal(0, 0.7, (NUM_MEMBERS, 1)) + rng.normal(-4.8, 1.6, NUM_BILLS) + np.outer(party, lean)
    return (rng.random(log_odds.shape) < expit(log_odds)).astype(float)


def measured(form: str) -> str:
    matrix = house_sized()
    members, bills = np.nonzero(matrix)
    table = pd.DataFrame({"node": [f"m{at}" for at in members], "item": [f"HR {at}" for at in bills]})
    works = [
        partial(np.matmul, matrix, matrix.T),
        partial(b2l.backbone, matrix if form == "matrix" else table),
    ]
    runs = np.array([[timed(work)[1].wall for work in works] for _ in range(NUM_RUNS + 1)])[1:]
    product, backbone = runs.T * 1000
    return (
        f"From a {form} of {len(table):,} records: {spread(backbone)} ms against {spread(product)} ms, "
        f"which is {np.median(backbone) / np.median(product):.1f} products (target {MOST_PRODUCTS}); "
        f"peak {peak_megabytes():.0f} MB (target {MOST_MEGABYTES})"
    )


if __name__ == "__main__":
    for given in ("matrix", "table"):
        print(fresh(measured, given), flush=True)
