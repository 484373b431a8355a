"""The bipartite configuration model (Saracco et al. 2015): independent records with the observed margins."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, logit

from b2l_jax.errors import DataError

# The largest gap between an expected and an observed margin. Rounding in sums of a million terms is below it.
TOLERANCE = 1e-8
# Newton's method takes under ten steps, or about thirty where the margins force some records.
MAX_STEPS, MAX_HALVINGS = 200, 40
# No log odds move further in one step, as far from the solution the curvature misleads.
LONGEST_STEP = 4.0
# A constant can move between the nodes' parameters and the items', so the Hessian alone is singular.
RIDGE = 1e-12

Vector = Float[np.ndarray, " kind"]
Chances = Float[np.ndarray, "node_kind item_kind"]


class Null(NamedTuple):
    """Nodes of equal degree share a row of `chances`, and items of equal degree a column."""

    chances: Chances
    node_kind: Int[np.ndarray, " node"]
    item_kind: Int[np.ndarray, " item"]


def fit_null(node_degrees: Float[np.ndarray, " node"], item_degrees: Float[np.ndarray, " item"]) -> Null:
    (rows, node_kind, num_nodes), (columns, item_kind, num_items) = (
        np.unique(np.asarray(degrees, float), return_inverse=True, return_counts=True)
        for degrees in (node_degrees, item_degrees)
    )
    chances = np.zeros((len(rows), len(columns)))
    i, k = np.arange(len(rows)), np.arange(len(columns))
    # An empty or full row has no finite parameter. Taking it out can make a column so, and the reverse.
    while len(i) and len(k):
        is_full_row, is_full_column = rows[i] == num_items[k].sum(), columns[k] == num_nodes[i].sum()
        if (is_settled := is_full_row | (rows[i] == 0)).any():
            chances[np.ix_(i[is_full_row], k)] = 1
            columns[k] -= num_nodes[i[is_full_row]].sum()
            i = i[~is_settled]
        elif (is_settled := is_full_column | (columns[k] == 0)).any():
            chances[np.ix_(i, k[is_full_column])] = 1
            rows[i] -= num_items[k[is_full_column]].sum()
            k = k[~is_settled]
        else:
            chances[np.ix_(i, k)] = _solve(rows[i], columns[k], num_nodes[i], num_items[k])
            break
    return Null(chances, node_kind, item_kind)


def _solve(rows: Vector, columns: Vector, num_nodes: Vector, num_items: Vector) -> Chances:
    """Newton's method on the margins, with the nodes' parameters eliminated from each step."""

    def gaps(log_odds: Chances) -> tuple[Chances, Vector, Vector, float]:
        chances = expit(log_odds)
        of_rows, of_columns = rows - chances @ num_items, columns - num_nodes @ chances
        return chances, of_rows, of_columns, num_nodes @ of_rows**2 + num_items @ of_columns**2

    shares = rows / num_items.sum()
    density = np.average(shares, weights=num_nodes)
    log_odds = logit(shares)[:, None] + logit(columns / num_nodes.sum()) - logit(density)
    chances, of_rows, of_columns, size = gaps(log_odds)
    for _ in range(MAX_STEPS):
        if max(abs(of_rows).max(), abs(of_columns).max()) < TOLERANCE:
            return chances
        variances = chances * (1 - chances)
        by_row = variances @ num_items * (1 + RIDGE) + RIDGE
        coupling = variances.T * (num_nodes / by_row)
        reduced = np.diag(num_nodes @ variances * (1 + RIDGE) + RIDGE) - coupling @ variances * num_items
        item_step = np.linalg.solve(reduced, of_columns - coupling @ of_rows)
        step = ((of_rows - variances @ (num_items * item_step)) / by_row)[:, None] + item_step
        step /= max(abs(step).max() / LONGEST_STEP, 1)
        for _ in range(MAX_HALVINGS):
            if (trial := gaps(log_odds + step))[-1] < size:
                break
            step /= 2
        log_odds += step
        chances, of_rows, of_columns, size = trial
    raise DataError(
        "The null model could not be fitted to these margins. Leave out the nodes and items that have nearly "
        "every record, or nearly none."
    )
