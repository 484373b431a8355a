"""The model of strength by enumeration, from its definition. It shares no code with the library.

A wave is a matrix of signed levels. `y` is a layer's network of 0 and 1, `a` and `b` are the earlier and the
later wave, `s` holds the signs of the layer's ties, and `k` is its level. Sums run over ordered pairs.
"""

from itertools import permutations, product

import numpy as np
from scipy.special import logsumexp, softmax


def _gwesp(y):
    return (y * np.exp(0.5) * (1 - (1 - np.exp(-0.5)) ** (y @ y))).sum()


def _closing(y, b, products):
    triples = permutations(range(len(b)), 3)
    return sum(y[i, j] for i, j, m in triples if np.sign(b[i, j] * b[i, m] * b[m, j]) in products)


def _same(now, then):
    return (now == then).sum() - len(now)


TERMS = {
    "edges": lambda y, a, b, s, k: y.sum(),
    "Neg(edges)": lambda y, a, b, s, k: y[s < 0].sum(),
    "gwesp(0.5)": lambda y, a, b, s, k: _gwesp(y),
    "Pos(gwesp(0.5))": lambda y, a, b, s, k: _gwesp(y * (s > 0)),
    "in_triangles('balanced')": lambda y, a, b, s, k: _closing(y, b, [1]),
    "in_triangles('unbalanced')": lambda y, a, b, s, k: _closing(y, b, [-1]),
    "in_triangles('any')": lambda y, a, b, s, k: _closing(y, b, [1, -1]),
    "lagged_strength": lambda y, a, b, s, k: y[abs(a) == 2].sum() + 2 * y[abs(a) == 3].sum(),
    "lagged_strength(3)": lambda y, a, b, s, k: y[abs(a) == 3].sum(),
    "lagged('neg')": lambda y, a, b, s, k: y[a < 0].sum(),
    "lagged('pos'):lagged_strength(2)": lambda y, a, b, s, k: y[a >= 2].sum(),
    "stability": lambda y, a, b, s, k: _same(y, abs(a) >= k),
    "Pos(stability)": lambda y, a, b, s, k: _same(y * (s > 0), a >= k),
    "delrecip": lambda y, a, b, s, k: y[abs(a.T) >= k].sum(),
}


def random_waves(num_waves, size, directed=False, density=0.8, seed=0):
    rng, shape = np.random.default_rng(seed), (num_waves, size, size)
    y = rng.choice([-1, 1, 1], shape) * rng.choice([1, 2, 3, 3], shape) * (rng.random(shape) < density)
    return y * (1 - np.eye(size, dtype=int)) if directed else np.triu(y, 1) + np.triu(y, 1).mT


def dyads(size, directed):
    return [(i, j) for i, j in permutations(range(size), 2) if directed or i < j]


def filled_in(base, places, values, directed):
    y = base.copy()
    for (i, j), value in zip(places, values, strict=True):
        y[i, j] = value
        if not directed:
            y[j, i] = value
    return y


def layer(name, a, b, directed):
    """The network that a component observes, its free dyads, its ties' signs, and its level."""
    kind, *rest = name.split("_")
    k = int(rest[0]) if kind == "strength" else 1
    y, signs, free = np.zeros_like(b), np.zeros_like(b), []
    for i, j in dyads(len(b), True):
        is_own = {"formation": a[i, j] == 0, "persistence": a[i, j] != 0}.get(name.split("_")[-1], True)
        value = b[i, j] if is_own else a[i, j]
        y[i, j], signs[i, j] = value > 0 if kind == "sign" else abs(value) >= k, np.sign(value)
        if is_own and abs(value) >= (1 if kind == "sign" else k - 1) and (directed or i < j):
            free.append((i, j))
    return y, free, signs, k


def statistics(terms, y, a, b, signs, k, directed):
    return np.array([TERMS[term](y, a, b, signs, k) for term in terms]) / (1 if directed else 2)


def log_likelihood(name, terms, a, b, points, directed=False, held=None):
    """Of one component in one transition, at each row of `points`. The dyads in `held` are not free."""
    y, free, signs, k = layer(name, a, b, directed)
    free = [dyad for dyad in free if held is None or not held[dyad]]
    every = [filled_in(y, free, values, directed) for values in product([0, 1], repeat=len(free))]
    seen, *others = (statistics(terms, own, a, b, signs, k, directed) for own in [y, *every])
    rows, counts = np.unique(np.round(others - seen, 10), axis=0, return_counts=True)
    return -logsumexp(points @ rows.T, b=counts, axis=1)


def posterior(name, terms, transitions, sd, directed=False, held=None):
    """A grid of coefficients, its posterior weights under normal priors, and the log evidence.

    `held` is one mask for each transition.
    """
    axis = np.linspace(-6 * sd, 6 * sd, 73)
    points = np.array(list(product(axis, repeat=len(terms))))
    transitions = list(transitions)
    masks = [None] * len(transitions) if held is None else held
    prior = softmax(-(points**2).sum(1) / (2 * sd**2))
    joint = np.log(prior) + sum(
        log_likelihood(name, terms, a, b, points, directed, own)
        for (a, b), own in zip(transitions, masks, strict=True)
    )
    return points, softmax(joint), logsumexp(joint)


def all_waves(size, directed=False):
    places, empty = dyads(size, directed), np.zeros((size, size), int)
    return [
        filled_in(empty, places, values, directed) for values in product(range(-3, 4), repeat=len(places))
    ]
