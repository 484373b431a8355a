"""The oracle that other tests trust, held against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from tests import exact

Y = exact.random_panel(2, 4, seed=1)
TIES, DYADS = np.count_nonzero(Y) / 2, 12


def bernoulli(coef):
    return TIES * coef - DYADS * np.logaddexp(0, coef)


def test_edges_alone_are_bernoulli():
    part = exact.cut(Y, interaction="edges", dynamics="static")["interaction"]
    coef, p = np.array([[-1.0], [0.3]]), special.expit(0.3)
    np.testing.assert_allclose(part.log_likelihood(coef), bernoulli(coef[:, 0]))
    np.testing.assert_allclose(part.gradient(coef), TIES - DYADS * special.expit(coef))
    mean, covariance = part.moments([0.3])
    assert (mean.item(), covariance.item()) == pytest.approx((DYADS * p, DYADS * p * (1 - p)))
    np.testing.assert_allclose(part.mle(), special.logit(TIES / DYADS))


def test_the_grid_agrees_with_quadrature():
    found = exact.cut(Y, interaction="edges", dynamics="static")["interaction"].posterior(-1, 5)

    def integral(power):
        return integrate.quad(lambda x: x**power * np.exp(bernoulli(x)) * stats.norm.pdf(x, -1, 5), -9, 9)[0]

    mass, first, second = map(integral, range(3))
    wanted = (first / mass, np.sqrt(second / mass - (first / mass) ** 2), np.log(mass))
    assert (found.mean.item(), found.sd.item(), found.log_evidence) == pytest.approx(wanted, abs=1e-4)


def test_a_constant_term_keeps_its_prior():
    y = exact.random_panel(3, 5, seed=2)
    two = exact.cut(y, sign="edges + gwesp(0.5)")["sign_formation"].posterior(0, 5)
    three = exact.cut(y, sign="edges + gwesp(0.5) + Any(edges)")["sign_formation"].posterior([0, 0, 2], 5)
    np.testing.assert_allclose([*three.mean, *three.sd], [*two.mean, 2, *two.sd, 5], atol=1e-3)
    assert three.log_evidence == pytest.approx(two.log_evidence, abs=1e-4)
