"""The walk over ties, against enumeration and against the Gibbs sweep."""

import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.model.components import cut
from b2l_jax.samplers.walk.step import NODE_BITS
from b2l_jax.simulation import choice
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.simulation.walker import Walker
from tests import exact
from tests.inference import tiny

ATTRS = {"x": [0.0, 1.0, 0.5, 2.0, 1.0, 0.0], "group": ["a", "a", "b", "b", "b", "c"]}


def network(size, ties):
    y = np.zeros((1, size, size))
    y[0][tuple(np.transpose(ties))] = 1
    return y


# For each: the panel, the dynamics, the formula and its coefficients.
CASES = {
    "undirected": (
        exact.random_panel(3, 6, density=0.4, seed=1),
        "separable",
        "edges + nodecov('x') + gwdegree(0.4) + gwesp(0.7) + offset(triangle, -0.2)",
        [-1.2, 0.3, -0.5, 0.8],
    ),
    "directed": (
        exact.random_panel(1, 4, directed=True, density=0.4, seed=2),
        "static",
        "edges + mutual + gwidegree(0.5) + isolates + gwesp(0.5) + esp(1, type='ISP') + gwesp(0.5, "
        "type='RTP')",
        [-1.0, 0.9, -0.4, 0.5, 0.5, -0.3, 0.4],
    ),
    "groups": (
        network(6, [(0, 1), (1, 0), (2, 3), (3, 2), (3, 4), (4, 3), (1, 2), (2, 1)]),
        "static",
        "edges + nodematch('group', diff=True, levels=['a', 'b']) + gwesp(0.5)",
        [-1.5, 2.0, 1.0, 0.4],
    ),
    "directed groups": (
        network(4, [(0, 1), (1, 0), (2, 3), (1, 2)]),
        "static",
        "edges + nodematch('group') + mutual + gwesp(0.5)",
        [-1.5, 1.5, 0.5, 0.3],
    ),
}


def prepared(case, taper=None):
    y, dynamics, formula, coef = CASES[case]
    layers = {
        "interaction": {"formation": formula} if dynamics == "separable" else formula,
        "dynamics": dynamics,
    }
    attrs = {name: values[: y.shape[1]] for name, values in ATTRS.items()}
    (own,) = cut(b2l.Model(**layers, taper=taper), b2l.Panel.from_arrays(y, node_attrs=attrs)).values()
    (part,) = exact.cut(y, node_attrs=attrs, taper=taper, **layers).values()
    return own, part, np.array(coef)


@pytest.mark.parametrize(("case", "taper"), [*((case, None) for case in CASES), ("undirected", 0.7)])
def test_the_moments_are_those_of_enumeration(case, taper):
    own, part, coef = prepared(case, taper)
    sampler, count = Walker(own), 16
    np.testing.assert_allclose(sampler.statistics(), part.observed, atol=1e-9)
    totals = part.observed.sum(0) + sampler.run(
        np.tile(coef, (count, 1)), np.random.default_rng(0), 260
    ).differences[:, 4:].sum(0)
    mean, cov = part.moments(coef)
    for values, wanted in [(totals, mean), ((totals - mean) ** 2, np.diag(cov))]:
        by_chain = values.mean(0)
        # A t distribution of 15 degrees of freedom passes 6.5 as seldom as a normal one passes 4.5.
        np.testing.assert_array_less(
            abs(by_chain.mean(0) - wanted), 6.5 * by_chain.std(0, ddof=1) / np.sqrt(count)
        )


@pytest.mark.parametrize(
    ("case", "listed"),
    [
        ("groups", [(0, 1)] * 3 + [(2, 3), (2, 4), (3, 4)] * 2),
        ("directed groups", [(0, 1), (1, 0), (2, 3), (3, 2)] * 2),
    ],
)
def test_proposals_favour_the_kinds_of_dyad_that_are_often_tied(case, listed):
    favoured = Walker(prepared(case)[0]).sites[0].favoured
    assert sorted(divmod(int(code), 2**NODE_BITS) for code in favoured.listed[: favoured.length]) == sorted(
        listed
    )
    assert float(favoured.share) == 0.75


@pytest.mark.parametrize("case", ["undirected", "directed"])
def test_the_pseudo_likelihood_is_the_sweeps(case):
    own, _, coef = prepared(case)
    for found, wanted in zip(
        *(kind(own).pseudo.derivatives(coef) for kind in (Walker, Sweeper)), strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_pulls_and_continued_runs():
    own, part, coef = prepared("undirected")
    sampler, rng, rows = Walker(own), np.random.default_rng(0), np.tile(coef, (3, 1))
    pulled = sampler.run(rows, rng, pull=np.array([0, 1, -1]))
    assert sampler.state_counts(pulled)[:2].tolist() == [[sampler.num_free, 0], [0, sampler.num_free]]
    for t in range(2):
        np.testing.assert_allclose(
            pulled.differences[t, 0, :2],
            part.measure(t, part.networks(t)[[0, -1]]) - part.observed[t],
            atol=1e-9,
        )
    assert sampler.state_counts(pulled)[:2].diagonal().tolist() == [sampler.num_free] * 2
    still = sampler.run(rows, rng, thin=0, previous=pulled)
    np.testing.assert_allclose(still.differences, pulled.differences, atol=1e-9)


def test_a_fit_through_the_walk_is_right(monkeypatch):
    monkeypatch.setattr(choice, "MANY_DYADS", 0)
    layers = {"interaction": {"formation": tiny.LAYERS["interaction"]}}
    tiny.assert_exact(tiny.fit(b2l.Model(**layers)), exact.cut(tiny.Y, **layers))


def test_the_walk_serves_large_sparse_networks_and_terms_that_it_can_count(on_cpu):
    def chosen(formula, density):
        panel = b2l.Panel.from_arrays(exact.random_panel(1, 150, density=density))
        return type(
            choice.simulator_for(cut(b2l.Model(interaction=formula, dynamics="static"), panel)["interaction"])
        )

    assert chosen("edges + gwesp(0.5)", 0.02) is Walker
    assert (
        chosen("edges + gwesp(0.5)", 0.4)
        is chosen("edges + gwdsp(0.5)", 0.02)
        is chosen("edges", 0.02)
        is Sweeper
    )
