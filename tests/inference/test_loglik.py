"""The compiled log-likelihood, whose gradient is written by hand, against the one in NumPy."""

import jax
import numpy as np

from b2l_jax.sampling.loglik import LogLikelihood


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
