"""The compiled log-likelihood, whose gradient is written by hand, against the one in NumPy."""

import jax
import numpy as np
import pytest

from b2l_jax.sampling.loglik import Dyads, LogLikelihood


def test_values_and_two_derivatives_agree_under_vmap():
    rng = np.random.default_rng(0)
    part = LogLikelihood(
        rng.normal(size=(5, 3, 7)), rng.normal(size=(5, 7)), rng.uniform(1, 4, 5), rng.normal(size=3)
    )
    points, function = rng.normal(size=(4, 3)), part.differentiable()
    values, gradients, informations = map(np.array, zip(*map(part.derivatives, points), strict=True))
    for compiled, wanted in [
        (function, values),
        (jax.grad(function), gradients),
        (jax.hessian(function), -informations),
    ]:
        np.testing.assert_allclose(jax.jit(jax.vmap(compiled))(points), wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("num_nodes", [5_000, 16_000])
def test_float32_keeps_its_digits_on_a_large_sparse_network(num_nodes):
    ties, dyads = 3 * num_nodes, num_nodes * (num_nodes - 1) // 2
    changes = np.zeros((2, 2, 3))
    changes[0, 1, 0], changes[1, 0, 0] = 1, -1
    exact = Dyads(changes, np.array([dyads - ties, ties], float)).log_likelihood()
    mode = np.log([ties / (dyads - ties)])
    points = mode + np.linspace(-3, 3, 101)[:, None] / np.sqrt(ties)
    wanted = ties * points[:, 0] - dyads * np.logaddexp(0, points[:, 0])
    found = np.asarray(jax.vmap(exact.centred(mode).differentiable())(points.astype(np.float32)), float)
    # The sum is of the size of the ties, times a float32's last digit in a log weight near 10.
    assert (found - wanted).std() < ties * 1e-6
