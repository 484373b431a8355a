"""Components under JAX's transformations, against the plain call and against enumeration."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats
from scipy.special import logsumexp

import b2l_jax as b2l
from tests import exact
from tests.inference import tiny

FALSE_ALARM = 1e-5
DECAY = 0.7


class TwoStars(b2l.Term):
    def statistic(self, y):
        degrees = y.sum(1)
        return (degrees * (degrees - 1) / 2).sum()


def uneven(y):
    """With a node absent from the last wave, so that the transitions differ in size."""
    y[-1, 0] = y[-1, :, 0] = np.nan
    return y


# For each kind: the panel, the layer, the oracle's formula, ours if it differs, and coefficients.
KINDS = {
    "binary": (
        uneven(exact.random_panel(2, 4, seed=1)),
        "interaction",
        "edges + gwesp(0.6)",
        None,
        [-0.4, 0.5],
    ),
    "sign": (
        exact.random_panel(2, 5, density=0.7, seed=2),
        "sign",
        "edges + gwese_neg(0.6) + offset(gwdegree(0.3), 0.4)",
        None,
        [0.3, 0.6],
    ),
    "joint": (exact.random_panel(2, 3, seed=3), "joint", "Any(edges) + gwesf_pos(0.6)", None, [-0.2, 0.7]),
    "directed": (
        exact.random_panel(2, 3, directed=True, seed=4),
        "interaction",
        "mutual + gwesp(0.6)",
        None,
        [0.6, -0.4],
    ),
    "curved": (
        exact.random_panel(2, 4, density=0.7, seed=5),
        "interaction",
        "offset(edges, -0.3) + gwesp({})",
        "offset(edges, -0.3) + gwesp(0.4, fixed=False)",
        [0.4, DECAY],
    ),
    "custom": (
        uneven(exact.random_panel(2, 4, seed=6)),
        "interaction",
        "edges + kstar(2)",
        "edges" + TwoStars(),
        [0.4, -0.3],
    ),
}


class Case:
    def __init__(self, kind):
        self.y, self.layer, self.formula, ours, theta = KINDS[kind]
        self.theta, self.is_curved = np.array(theta), kind == "curved"
        model = b2l.Model(**{self.layer: ours or self.formula}, dynamics="static")
        self.component = b2l.components(model, b2l.Panel.from_arrays(self.y))[self.layer]

    def oracle(self, theta):
        """The enumerated model, and its coefficients."""
        formula = self.formula.format(theta[-1])
        return exact.cut(self.y, **{self.layer: formula}, dynamics="static")[self.layer], theta[
            : 2 - self.is_curved
        ]

    def mean(self, theta):
        part, coef = self.oracle(theta)
        return np.r_[part.moments(coef)[0], [0] * self.is_curved]

    def pseudo(self, theta):
        (part, coef), total = self.oracle(theta), 0.0
        for t, step in enumerate(part.steps):
            networks, log_p = part.networks(t), np.log(part.probabilities(t, coef))
            differs = (networks != step.network)[:, step.dyads[:, 0], step.dyads[:, 1]]
            for dyad in range(len(step.dyads)):
                total += log_p[~differs.any(1)].item() - logsumexp(log_p[~np.delete(differs, dyad, 1).any(1)])
        return total


case_of = cache(Case)


@pytest.fixture(
    params=[kind if kind == "sign" else pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS]
)
def case(request):
    with jax.numpy_rank_promotion("raise"):
        yield case_of(request.param)


def derivative(function, theta, step=1e-4):
    return np.stack(
        [(function(theta + move) - function(theta - move)) / (2 * step) for move in step * np.eye(2)], -1
    )


def test_the_frequencies_of_sample_and_the_statistics_of_every_draw(case):
    c, (part, coef), count = case.component, case.oracle(case.theta), 6000

    def drawn(key):
        y = c.sample(key, case.theta)
        return y, c.statistics(y, case.theta)

    draws, counted = jax.device_get(jax.jit(jax.vmap(drawn))(jax.random.split(jax.random.key(0), count)))
    assert draws.dtype == np.int8 and (draws == np.asarray(c.observed)[None])[:, ~np.asarray(c.free)].all()
    for t, step in enumerate(part.steps):
        own = draws[:, t, : len(step.nodes), : len(step.nodes)]
        np.testing.assert_allclose(counted[:, t, : len(coef)], part.measure(t, own), atol=1e-4)
        place = {network.astype(np.int8).tobytes(): at for at, network in enumerate(part.networks(t))}
        seen = np.bincount([place[network.tobytes()] for network in own], minlength=len(place))
        expected = count * part.probabilities(t, coef)
        cell = np.where(
            expected < 5, np.argmax(expected), np.arange(len(place))
        )  # rare ones join the commonest
        seen, expected = (np.bincount(cell, values)[np.unique(cell)] for values in (seen, expected))
        assert stats.chisquare(seen, expected).pvalue > FALSE_ALARM


def test_nested_vmap_inside_scan_gives_the_plain_calls(case):
    c, keys = case.component, jax.random.split(jax.random.key(1), (2, 3, 2))
    thetas = case.theta + np.array([[0.0], [0.2], [0.4]]) * np.ones((1, 2))

    def step(y, key, theta):
        return c.sample(key, theta, 2, init=y)

    @jax.jit
    def chains(component):
        def together(y, keys):
            return (jax.vmap(jax.vmap(step, (0, 0, None)))(y, keys, thetas),) * 2

        return lax.scan(together, jnp.broadcast_to(component.observed, (3, 2, *c.observed.shape)), keys)[1]

    batched = np.asarray(chains(c))
    assert len(np.unique(batched.reshape(12, -1), axis=0)) > 6
    for a, b in np.ndindex(3, 2):
        y = c.observed
        for number in range(2):
            y = step(y, keys[number, a, b], thetas[a])
            np.testing.assert_array_equal(batched[number, a, b], y)


def test_the_pseudo_likelihood_and_its_gradient(case):
    c, thetas = case.component, np.stack([case.theta, case.theta + 0.3])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(c.pseudo_loglik)))(thetas)
    np.testing.assert_allclose(values, list(map(case.pseudo, thetas)), atol=1e-4)
    np.testing.assert_allclose(gradients, [derivative(case.pseudo, theta) for theta in thetas], atol=1e-3)
    np.testing.assert_allclose(jax.jit(c.pseudo_loglik)(case.theta), values[0], rtol=1e-5)


def test_the_value_and_jacobian_of_mean_statistics(case):
    c, keys = case.component, jax.random.split(jax.random.key(2), 64)

    def with_jacobian(key):
        value, pull_back = jax.vjp(partial(c.mean_statistics, key, num_chains=16, num_sweeps=200), case.theta)
        return value, jax.vmap(pull_back)(jnp.eye(2))[0]

    values, jacobians = jax.device_get(jax.jit(jax.vmap(with_jacobian))(keys))
    for found, wanted in [(values, case.mean(case.theta)), (jacobians, derivative(case.mean, case.theta))]:
        error = found.std(0, ddof=1) / np.sqrt(len(keys))
        assert (error <= 0.01 * abs(wanted).max()).all()
        np.testing.assert_array_less(abs(found.mean(0) - wanted), tiny.Z * error + 1e-6)
    np.testing.assert_allclose(c.mean_statistics(keys[0], case.theta, 16, 200), values[0], rtol=1e-4)


def test_the_posterior_of_exchange_under_vmap_and_scan(case):
    # A decay is uniform on (0, 2), and the others are standard normal.
    def log_prior(theta):
        is_decay = np.array([False, case.is_curved])
        return jnp.where(is_decay, jnp.where(abs(theta - 1) < 1, 0, -jnp.inf), -(theta**2) / 2).sum()

    kernel, count = b2l.exchange(case.component, log_prior, aux_sweeps=10), 512

    def chain(key):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, info.accepted

        state, accepted = lax.scan(step, kernel.init(case.theta), jax.random.split(key, 300))
        return state.position, accepted.mean()

    ends, rates = jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(3), count)))
    if case.is_curved:
        axis, decays = np.linspace(-5, 5, 101), np.arange(0.025, 2, 0.05)
        log_p = [case.oracle([0, decay])[0].log_likelihood(axis[:, None]) - axis**2 / 2 for decay in decays]
        points, weights = np.dstack(np.meshgrid(axis, decays)).reshape(-1, 2), np.exp(np.ravel(log_p))
        mean = np.average(points, 0, weights)
        sd = np.sqrt(np.average((points - mean) ** 2, 0, weights))
    else:
        mean, sd, _ = case.oracle(case.theta)[0].posterior(0, 1)
    tiny.assert_moments(ends, np.full(2, count), mean, sd)
    assert 0.05 < rates.mean() < 0.6


def test_a_separable_model_has_its_published_cut_and_counts_any_network():
    parts = b2l.components(tiny.MODEL, tiny.PANEL)
    assert list(parts) == list(tiny.PARTS)
    c, part = parts["sign_formation"], tiny.PARTS["sign_formation"]
    assert (
        c.terms == ("edges", "gwesf_pos(0.6)")
        and c.transitions == (1, 2, 3)
        and c.nodes[0] == tuple(range(6))
    )
    np.testing.assert_array_equal(c.observed, [step.network for step in part.steps])
    np.testing.assert_array_equal(c.free, [step.free for step in part.steps])
    other = exact.random_panel(3, 6, density=0.9, seed=8)  # with ties where the component has none
    np.testing.assert_allclose(c.statistics(other), [part.measure(t, other[t]) for t in range(3)], atol=1e-4)
    drawn = c.sample(jax.random.key(0), np.zeros(2), 0, init=other)
    np.testing.assert_array_equal(drawn, np.where(c.free & (other != 0), other, c.observed))


def test_a_tie_in_the_padding_is_not_counted_in_silence():
    c = case_of("binary").component
    counted = c.statistics(np.tile(1 - np.eye(4), (2, 1, 1)))
    assert np.isnan(counted).tolist() == [[False, False], [True, True]]


def test_vmap_lands_on_the_chain_axis_and_components_can_be_stacked():
    c, keys = case_of("sign").component, jax.random.split(jax.random.key(0), (5, 7))
    text = jax.jit(jax.vmap(jax.vmap(lambda key: c.sample(key, np.zeros(2))))).lower(keys).as_text()
    rows = c.networks.real.shape[1]
    transitions = f"{len(c.networks.real)}x" if c.laid_out.side_by_side else ""
    loops = [line for line in text.splitlines() if "stablehlo.while" in line]
    assert any(f"tensor<{transitions}{rows}x35xui" in line for line in loops)
    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), c)
    stacked = jax.vmap(lambda own, key: own.sample(key, np.zeros(2)))(pair, keys[0, :2])
    np.testing.assert_array_equal(stacked[1], c.sample(keys[0, 1], np.zeros(2)))


def test_wrong_shapes_are_named():
    c = case_of("sign").component
    for call, message in [
        (lambda: c.pseudo_loglik(np.zeros(3)), "takes a vector for edges"),
        (lambda: c.statistics(c.observed[0]), "networks of the shape"),
        (lambda: c.sample(jax.random.key(0), np.zeros(2), -1), "num_sweeps must be"),
        (lambda: b2l.exchange(c, lambda theta: theta), "one number"),
        (lambda: b2l.exchange({"sign": c}, jnp.sum), "Expected a Component"),
    ]:
        with pytest.raises(b2l.ModelError, match=message):
            call()
