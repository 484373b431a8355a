"""The matrix step against enumeration and the terms' definitions, with the tests that the sweep takes."""

from functools import partial

import jax
import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.model.components import cut
from b2l_jax.network import Decays
from b2l_jax.samplers.matrix.forms import Ties, View, shares
from b2l_jax.simulation import choice
from b2l_jax.simulation.pacing import paced
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.simulation.traps import choose_moves
from tests import exact
from tests.analysis.support import assert_shares
from tests.gaps import test_missing
from tests.gaps.oracle import Restricted, gap_chances
from tests.inference import tiny
from tests.sampling import test_distribution
from tests.sampling.test_component import TwoStars
from tests.sampling.test_distribution import terms_of, tiny_panel
from tests.terms import test_definitions, test_statnet
from tests.terms.checks import assert_columns, assert_records, paired

slow = pytest.mark.slow
# A sweep has at least 16 matrix steps, each of which offers all of these few dyads a change.
assert_exact = partial(test_distribution.assert_exact, num_sweeps=10)


def tuned(sampler, coef):
    return paced(sampler.with_paces(), np.atleast_2d(coef), np.random.default_rng(1))


@pytest.mark.parametrize(
    ("layer", "directed"),
    [
        ("joint", False),
        *(
            pytest.param(layer, directed, marks=slow)
            for layer in ("interaction", "sign")
            for directed in (0, 1)
        ),
        pytest.param("joint", True, marks=slow),
    ],
)
def test_its_draws(layer, directed):
    y, terms = tiny_panel(directed, "markov"), terms_of(layer, directed, "markov")
    sampler, part = paired(y, directed=bool(directed), dynamics="markov", **{layer: " + ".join(terms)})[layer]
    sampler = tuned(sampler, list(terms.values()))
    assert_exact(sampler, part, list(terms.values()))
    assert_records(sampler, part)


@slow
@pytest.mark.parametrize("kind", ["undirected", "directed"])
def test_its_draws_with_marks_triads_and_cycles(kind):
    directed, (formula, coef) = kind == "directed", test_statnet.swept(kind)
    y = tiny_panel(True, "separable")[:2] if directed else tiny_panel(False, "static")[:1]
    model = {"interaction": {"formation": formula}} if directed else {"joint": formula, "dynamics": "static"}
    ((sampler, part),) = paired(y, node_attrs={"sex": list("FMMF")}, **model).values()
    assert_exact(tuned(sampler, coef), part, coef)


@slow
def test_its_draws_under_a_taper():
    model = {"joint": "edges + Neg(edges) + gwesf_pos(0.7)", "dynamics": "static", "taper": 1.0}
    sampler, part = paired(tiny_panel(False, "static"), **model)["joint"]
    # A taper damps a change of the coefficients, so it takes more chains to tell a wrong distribution.
    coef = [0.5, -0.5, 0.8]
    assert_exact(tuned(sampler, coef), part, coef, num_chains=2 * test_distribution.NUM_CHAINS)


@slow
def test_its_draws_under_a_bound():
    y, formula = np.zeros((1, 4, 4)), "edges + gwesp(0.6)"
    (own,) = cut(
        b2l.Model(interaction=formula, dynamics="static", constraints="bd(maxout = 2)"),
        b2l.Panel.from_arrays(y),
    ).values()
    sampler, coef = tuned(Sweeper(own), [1.0, 0.5]), np.tile([1.0, 0.5], (4096, 1))
    part = exact.cut(y, interaction=formula, dynamics="static")["interaction"]
    mean, cov = Restricted(part, allowed=lambda networks: networks.sum(2).max(1) <= 2).moments(coef[0])
    run = sampler.run(coef, np.random.default_rng(0), thin=30)
    assert sampler.networks_of(run, 0).sum(2).max() == 2
    np.testing.assert_array_less(
        abs(run.differences[0, 0].mean(0) - mean), tiny.Z * np.sqrt(np.diag(cov) / 4096)
    )


class CountedInALoop(b2l.Term):
    """JAX can take no derivative of it."""

    def statistic(self, y):
        def add(own):
            degree = y[own[0]].sum()
            return own[0] + 1, own[1] + degree * (degree - 1) / 2

        return jax.lax.while_loop(lambda own: own[0] < len(y), add, (0, 0.0))[1]


@slow
@pytest.mark.parametrize("term", [TwoStars(), CountedInALoop()], ids=lambda term: term.name)
def test_its_draws_with_a_users_term(term):
    y, coef = tiny_panel(False, "static"), [0.4, -0.5]
    (own,) = cut(b2l.Model(interaction="edges" + term, dynamics="static"), b2l.Panel.from_arrays(y)).values()
    part = exact.cut(y, interaction="edges + kstar(2)", dynamics="static")["interaction"]
    assert_exact(tuned(Sweeper(own), coef), part, coef)


@slow
def test_independent_dyads_and_pulled_ones_take_one_sweep():
    y = tiny_panel(False, "markov")
    sampler, part = paired(y, dynamics="markov", joint="edges + Neg(edges) + lagged('neg')")["joint"]
    assert_exact(sampler.with_paces(), part, [0.3, -0.6, 1.0], num_sweeps=1)
    sampler = paired(y, dynamics="markov", joint="edges + gwesp(0.5)")["joint"][0].with_paces()
    run = sampler.run(np.tile([-2.0, 1.0], (3, 1)), np.random.default_rng(0), pull=np.arange(3))
    np.testing.assert_array_equal(sampler.state_counts(run), sampler.num_free * np.eye(3))


def assert_forms(sampler, part):
    sampler, design = sampler.with_paces(), sampler.design
    decays = Decays.of(design.decays)

    def totals(network):
        state, cell_of = network.packing.state(network.words)[: network.num_cells, 0], network.pace.cell_of
        view = View(network, cell_of, decays, Ties.of(state, cell_of))
        return [shares(statistic, view).sum() for statistic in design.statistics]

    counted = np.array([jax.jit(totals)(network) for network in sampler.networks])
    found = np.einsum("tps,ts->tp", sampler.loadings[:, :-2], counted) + sampler.constants[:, 0]
    assert_columns(found, part.observed, design.names)


@slow
@pytest.mark.parametrize("kind", ["undirected", "directed"])
def test_statnets_terms_have_their_definitions_as_matrices(kind):
    y = exact.random_panel(3, test_statnet.SIZE, directed=kind == "directed", density=0.75, seed=2)
    layer = "interaction" if kind == "directed" else "joint"
    model = {layer: test_statnet.FORMULAS[kind], "dynamics": "markov"}
    assert_forms(*paired(y, node_attrs=test_statnet.ATTRS, **model)[layer])


@slow
@pytest.mark.parametrize("directed", [False, True])
def test_signed_terms_have_their_definitions_as_matrices(directed):
    formula = f"{test_definitions.SIGNED} + {test_definitions.SIGNED_BY_DIRECTION[directed]}".replace(
        "\n", " "
    )
    y = exact.random_panel(3, 7, directed=directed, density=0.7, seed=1)
    attrs = {"group": list("abcabca"), "x": np.linspace(-1, 1, 7)}
    assert_forms(*paired(y, directed=directed, node_attrs=attrs, joint=formula, dynamics="markov")["joint"])


@slow
@pytest.mark.parametrize("method", ["surface", "langevin", "exchange"])
def test_a_fit_by_it(method):
    name, options = "sign_persistence", {"aux_sweeps": 4} if method == "exchange" else {}
    fit = tiny.fit(
        b2l.Model(sign={"persistence": tiny.LAYERS["sign"]}), method=method, sampler="matrix", **options
    )
    assert fit.methods.sampler.item() == "matrix"
    tiny.assert_exact(fit, {name: tiny.PARTS[name]})


def test_it_sums_over_gaps():
    """Each chain then has free dyads of its own, while all share the covariates."""
    fit = tiny.fit(test_missing.MODEL, test_missing.PANEL, sampler="matrix")
    tiny.assert_exact(fit, {"interaction": test_missing.PART})
    with choice.using("matrix"):
        table = b2l.impute(fit)
    part = test_missing.PART
    wanted = [gap_chances(part, row.wave, 0)[row.source, row.target] for row in table.itertuples()]
    assert_shares(1024 * table["none"].values, 1024, np.array(wanted))


def test_a_full_or_an_empty_network_is_no_trap_under_an_easy_model():
    panel = b2l.Panel.from_arrays(abs(exact.random_panel(2, 50, density=0.5)))
    (component,) = cut(b2l.Model(interaction={"persistence": "edges + gwesp(0.6)"}), panel).values()
    twins = choose_moves(Sweeper(component).with_paces(), np.array([[-0.5, 0.2]]), np.random.default_rng(0))
    assert twins.have_met() and not twins.sampler.moves


def test_an_unknown_sampler_is_named():
    for function in (b2l.fit, b2l.components):
        with pytest.raises(b2l.ModelError, match="Did you mean 'matrix'"):
            function(tiny.MODEL, tiny.PANEL, sampler="matrices")
