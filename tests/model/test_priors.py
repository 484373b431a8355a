import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import b2l_jax as b2l
from b2l_jax.model.components import designs
from b2l_jax.model.given_priors import resolve

MODEL = b2l.Model(interaction={"formation": "edges"}, sign="Pos(edges) + nodematch('faction', diff=True)")
DESIGNS = designs(MODEL, b2l.datasets.example())
THETA = np.array([0.3, -0.2, 0.5, 1.1, 0.4, 0.7, 0.9])


def log_prob(prior):
    blocks = resolve(prior, DESIGNS)
    parts = np.split(THETA, np.cumsum([block.size for block in blocks])[:-1])
    return sum(block.log_prob(part[None])[0] for block, part in zip(blocks, parts, strict=True))


@pytest.mark.parametrize(
    ("prior", "mean", "sd"),
    [
        (None, [-1, -1, 0, 0, -1, 0, 0], 5),
        (dist.Normal(1, 2), 1, 2),
        (dist.Normal(np.arange(7.0), 2).to_event(1), np.arange(7), 2),
        ({"sign_formation": dist.Normal(np.arange(3.0), 1)}, [-1, 0, 1, 2, -1, 0, 0], [5, 1, 1, 1, 5, 5, 5]),
        ({"nodematch": dist.Normal(2, 5)}, [-1, -1, 2, 2, -1, 2, 2], 5),
        ({"nodematch('faction', diff = TRUE)": dist.Normal(np.r_[1.0, 2], 5)}, [-1, -1, 1, 2, -1, 1, 2], 5),
        (
            {"nodematch(faction=west)": dist.Normal(2, 5), "sign_formation": dist.Normal(3, 5)},
            [-1, 3, 3, 2, -1, 0, 2],
            5,
        ),
        ({"sign_persistence": {"Pos(edges)": dist.Normal(4, 5)}}, [-1, -1, 0, 0, 4, 0, 0], 5),
    ],
)
def test_normal_priors_reach_the_terms_that_they_name(prior, mean, sd):
    assert log_prob(prior) == pytest.approx(stats.norm.logpdf(THETA, mean, sd).sum())
    assert len(resolve(prior, DESIGNS)) == 3


def test_only_a_joint_prior_ties_components():
    assert len(resolve(dist.StudentT(3.0), DESIGNS)) == 3
    assert log_prob(dist.StudentT(3.0)) == pytest.approx(stats.t.logpdf(THETA, 3).sum(), rel=1e-5)
    cov = 0.5 + np.eye(7)
    joint = dist.MultivariateNormal(np.zeros(7), cov)
    assert len(resolve(joint, DESIGNS)) == 1
    assert log_prob(joint) == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(THETA), rel=1e-5)


def test_outside_the_support_the_density_is_zero():
    assert log_prob(dist.HalfNormal(1.0)) == -np.inf


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"sign_formaton": "flat"}, "Did you mean 'sign_formation'"),
        ({"sign_formation": {"gwesp": "flat"}}, "no component or term"),
        (dist.Normal(np.zeros(3), 1), "length 3, but there are 7"),
        (dist.Poisson(1.0), "not on a real number"),
        (dist.Dirichlet(np.ones(7)), "not on a real number"),
        (stats.norm(), "NumPyro distribution"),
        ("wide", "NumPyro distribution"),
        (dist.Normal(0, 0, validate_args=False), "sd above 0"),
        (dist.ImproperUniform(dist.constraints.real, (), ()), "'flat'"),
        (
            {"sign_formation": dist.MultivariateNormal(np.zeros(3), np.eye(3)), "nodematch": "flat"},
            "joint one",
        ),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(b2l.ModelError, match=message):
        b2l.fit(MODEL, b2l.datasets.example(), prior, progress=False)
