"""An oracle in plain NumPy that shares no code with the library: definitions, the cut, enumeration.

    parts = exact.cut(y, sign="edges + gwesp(0.6)", dynamics="separable", node_attrs={"party": [...]})
    part = parts["sign_formation"]

`y` is `[wave, node, node]` as `panel.to_array()` gives it. The keywords are those of `b2l.Model`, plus
`directed` (inferred by default), `node_attrs` and `dyad_attrs`. Formulas are strings in Python's spelling;
waves and nodes are named by their places. For any size of panel:

    part.observed                  [transition, term]
    part.steps[t]                  .nodes, .network, .free (a mask), .dyads (the free ones, row by row)
    part.measure(t, networks)      [..., term], for networks [..., node, node]

By enumeration, for up to about 16 two-state or 10 three-state free dyads in each transition:

    part.networks(t), part.probabilities(t, coef)    every state, and its probability
    part.log_likelihood(coef)      normalised; coef is [..., term]
    part.gradient(coef)            [..., term]
    part.moments(coef)             mean and covariance of the statistics, summed over transitions
    part.mle()
    part.posterior(mean, sd)       .mean, .sd, .log_evidence under independent normal priors; up to 3 terms

Offsets enter the probabilities and have no column. Decays are fixed: for a curved model, cut once for
each decay. `exact.random_panel` makes data.
"""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from tests.definitions import statnet
from tests.definitions.core import DEFINITIONS, Offset, Scene, Terms

STATES = {"interaction": (0, 1), "sign": (-1, 1), "joint": (0, 1, -1)}


def random_panel(num_waves, num_nodes, *, directed=False, density=0.6, seed=0):
    """Independent waves of -1, 0 and 1, as floats so that NaN can be put in."""
    rng, shape = np.random.default_rng(seed), (num_waves, num_nodes, num_nodes)
    y = rng.choice([-1.0, 0.0, 1.0], shape, p=[density / 2, 1 - density, density / 2])
    return np.triu(y, 1) + (np.tril(y, -1) if directed else np.triu(y, 1).mT)


TERMS = {name: Terms(columns) for name, columns in (DEFINITIONS | statnet.DEFINITIONS).items()}


class Step(NamedTuple):
    """One transition of a component."""

    scene: Scene
    nodes: np.ndarray
    network: np.ndarray
    free: np.ndarray
    dyads: np.ndarray


class Posterior(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float


class Component:
    def __init__(self, formula, states, steps, taper=None, centre=None):
        # Python itself reads the test's formula, so the library's parser is not shared.
        self.terms, self.states, self.steps = eval(formula, dict(TERMS)), states, steps
        self.taper, self.centre = taper, centre

    def _measure(self, t, networks):
        """The statistics, and in a last column the log weight from offsets and a taper."""
        values = self._untapered(t, networks)
        if self.taper:
            centre = (
                self._untapered(t, self.steps[t].network)[:-1]
                if self.centre is None
                else np.array(self.centre)
            )
            values[..., -1] -= (
                (values[..., :-1] - centre) ** 2 / (self.taper**2 * np.maximum(1, abs(centre)))
            ).sum(-1)
        return values

    def _untapered(self, t, networks):
        columns = self.terms.columns(replace(self.steps[t].scene, y=networks))
        offsets = sum(column.log_weight for column in columns if isinstance(column, Offset))
        kept = [column for column in columns if not isinstance(column, Offset)]
        return np.stack(np.broadcast_arrays(*kept, offsets), -1).astype(float)

    def measure(self, t, networks):
        return self._measure(t, networks)[..., :-1]

    @cached_property
    def observed(self):
        return np.stack([self.measure(t, step.network) for t, step in enumerate(self.steps)])

    def networks(self, t):
        """Every state of the free dyads, the last dyad changing fastest through `self.states`."""
        step = self.steps[t]
        if len(self.states) ** len(step.dyads) > 2**18:
            raise ValueError(f"{len(step.dyads)} free dyads are too many to enumerate")
        values = np.array(list(itertools.product(self.states, repeat=len(step.dyads))))
        networks = np.tile(step.network, (len(values), 1, 1))
        tails, heads = step.dyads.T
        networks[:, tails, heads] = values
        if not step.scene.directed:
            networks[:, heads, tails] = values
        return networks

    def probabilities(self, t, coef):
        return softmax(self._measure(t, self.networks(t)) @ np.r_[coef, 1])

    @cached_property
    def _tables(self):
        """For each transition the distinct statistics less the observed, and their log weights."""
        tables = []
        for t, step in enumerate(self.steps):
            rows = self._measure(t, self.networks(t)) - self._measure(t, step.network)
            rows, counts = np.unique(rows.round(10), axis=0, return_counts=True)
            tables.append((rows[:, :-1], np.log(counts) + rows[:, -1]))
        return tables

    def log_likelihood(self, coef):
        coef = np.asarray(coef, float)
        rows = coef.reshape(-1, coef.shape[-1])
        values = [
            -sum(logsumexp(chunk @ table.T + weights, axis=-1) for table, weights in self._tables)
            for chunk in np.array_split(rows, len(rows) // 1000 + 1)
        ]
        return np.concatenate(values).reshape(coef.shape[:-1])

    def gradient(self, coef):
        return -sum(softmax(coef @ table.T + weights, axis=-1) @ table for table, weights in self._tables)

    def moments(self, coef):
        covariance = sum(
            np.atleast_2d(np.cov(table.T, aweights=softmax(table @ coef + weights), ddof=0))
            for table, weights in self._tables
        )
        return self.observed.sum(0) - self.gradient(coef), covariance

    def _mode(self, mean, precision):
        """Newton's method with short steps. Gives the mode and the inverse curvature there."""
        coef = np.zeros(len(mean))
        for _ in range(200):
            inverse = np.linalg.inv(self.moments(coef)[1] + np.diag(precision))
            step = inverse @ (self.gradient(coef) - precision * (coef - mean))
            if abs(step).max() < 1e-9:
                return coef, inverse
            coef = coef + step / (1 + 2 * abs(step).max())
        raise ValueError("there is no finite maximum")

    def mle(self):
        zeros = np.zeros(self.observed.shape[1])
        coef, inverse = self._mode(zeros, zeros)
        if abs(inverse).max() > 1e6:
            raise ValueError("there is no finite maximum")
        return coef

    def posterior(self, mean=0.0, sd=5.0, num_points=41):
        """By a grid about the mode, whose points spread out in the tails to 27 local sds."""
        size = self.observed.shape[1]
        if size > 3:
            raise ValueError("a grid serves up to 3 coefficients")
        mean, sd = np.broadcast_to(mean, size), np.broadcast_to(sd, size).astype(float)
        mode, inverse = self._mode(mean, sd**-2)
        root, axis = np.linalg.cholesky(inverse), np.linspace(-4, 4, num_points)
        grid = np.array(list(itertools.product(axis, repeat=size)))
        coef = mode + np.sinh(grid) @ root.T
        log_volume = np.log(np.cosh(grid) * (axis[1] - axis[0]) * np.diag(root)).sum(1)
        log_prior = -(((coef - mean) / sd) ** 2 / 2 + np.log(sd * np.sqrt(2 * np.pi))).sum(1)
        log_mass = self.log_likelihood(coef) + log_prior + log_volume
        mass = softmax(log_mass)
        centre = mass @ coef
        return Posterior(centre, np.sqrt(mass @ (coef - centre) ** 2), float(logsumexp(log_mass)))


def table(name, a, b):
    """The observed network and the free dyads of a component, from the earlier and the later wave."""
    formed, kept, everywhere = np.where(a != 0, a, b), np.where(a != 0, b, 0), np.ones(b.shape, bool)
    return {
        "interaction_formation": ((a != 0) | (b != 0), a == 0),
        "interaction_persistence": ((a != 0) & (b != 0), a != 0),
        "sign_formation": (formed, (a == 0) & (b != 0)),
        "sign_persistence": (kept, (a != 0) & (b != 0)),
        "joint_formation": (formed, a == 0),
        "joint_persistence": (kept, a != 0),
        "interaction": (b != 0, everywhere),
        "sign": (b, b != 0),
        "joint": (b, everywhere),
    }[name]


def cut(
    y,
    *,
    dynamics="separable",
    order=1,
    directed=None,
    node_attrs=None,
    dyad_attrs=None,
    taper=None,
    taper_centre=None,
    **layers,
):
    y = np.array(y, float).reshape(-1, *np.shape(y)[-2:])
    diagonal = np.eye(y.shape[-1], dtype=bool)
    missing = np.isnan(y) | diagonal
    present = ~(missing.all(1) & missing.all(2))
    directed = not np.array_equal(y, y.mT, equal_nan=True) if directed is None else directed
    for wave in range(len(y)):
        y[wave] = np.where(missing[wave], y[wave - 1] if wave else 0, y[wave])
    order = 0 if dynamics == "static" else order

    def step(name, wave):
        nodes = np.flatnonzero(present[wave - order : wave + 1].all(0))
        block, before = np.ix_(nodes, nodes), wave - 1 if order else wave
        network, free = table(name, y[before][block], y[wave][block])
        network, free = network.astype(np.int8), free & ~(missing[before] | missing[wave])[block]
        past = [y[wave - lag][block] for lag in range(1, order + 1)]
        of_nodes = {k: v[wave] if np.ndim(v) == 2 else v for k, v in (node_attrs or {}).items()}
        of_dyads = {k: v[wave] if np.ndim(v) == 3 else v for k, v in (dyad_attrs or {}).items()}
        earlier = {k: v[before] if np.ndim(v) == 2 else v for k, v in (node_attrs or {}).items()}
        kind = "any" if name.startswith("interaction") else "pos"
        scene = Scene(network, kind, directed, past, wave, nodes, of_nodes, of_dyads, earlier)
        return Step(scene, nodes, network, free, np.argwhere(free if directed else np.triu(free)))

    parts = {}
    for layer in sorted(layers, key=list(STATES).index):
        given = layers[layer]
        if dynamics == "separable":
            given = given if isinstance(given, dict) else {"formation": given, "persistence": given}
            formulas = {f"{layer}_{process}": formula for process, formula in given.items()}
        else:
            formulas = {layer: given}
        for name, formula in formulas.items():
            parts[name] = Component(
                formula,
                STATES[layer],
                [step(name, t) for t in range(order, len(y))],
                taper,
                (taper_centre or {}).get(name),
            )
    return parts
