"""The surface and the exchange kernel inside users' own NumPyro programs."""

import os
import subprocess
import sys
from pathlib import Path

import arviz
import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal

import b2l_jax as b2l
from tests import exact
from tests.inference import tiny

NAME, FORMULA = "sign_formation", tiny.LAYERS["sign"]
MODEL = b2l.Model(sign={"formation": FORMULA})


def prior():
    return numpyro.sample(NAME, dist.Normal(0.0, tiny.SD).expand([2]).to_event(1))


def assert_exact(draws, part=tiny.PARTS[NAME], extra_error=0.0):
    truth, ess = (
        part.posterior(0, tiny.SD),
        1 / (1 / effective_sample_size(np.asarray(draws)) + extra_error**2),
    )
    tiny.assert_moments(np.reshape(draws, (-1, 2)), ess, truth.mean, truth.sd)


def test_nuts_on_a_surface():
    surface = b2l.likelihood(MODEL, tiny.PANEL, tiny.PRIOR)[NAME]
    mcmc = MCMC(
        NUTS(lambda: numpyro.factor("data", surface(prior()))),
        num_warmup=300,
        num_samples=2000,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    assert_exact(mcmc.get_samples(True)[NAME], extra_error=0.04)
    assert surface.check(mcmc.get_samples()[NAME]) == []
    with pytest.raises(b2l.ModelError, match="vmap"):
        surface(np.zeros((3, 2)))


@pytest.mark.slow
def test_svi_on_a_surface():
    y = exact.random_panel(24, 6, density=0.75, seed=1)
    surface = b2l.likelihood(MODEL, b2l.Panel.from_arrays(y), tiny.PRIOR)[NAME]

    def model():
        numpyro.factor("data", surface(prior()))

    guide = AutoMultivariateNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(lambda step: 0.05 * 0.996**step), Trace_ELBO(4))
    found = guide.get_posterior(svi.run(jax.random.key(0), 1500, progress_bar=False).params)
    truth = exact.cut(y, sign=FORMULA)[NAME].posterior(0, tiny.SD)
    np.testing.assert_array_less(abs(found.mean - truth.mean), 0.2 * truth.sd)
    np.testing.assert_allclose(np.sqrt(found.variance), truth.sd, rtol=0.15)


def exchange(chain_method):
    kernel = b2l.ExchangeKernel(MODEL, tiny.PANEL, prior, aux_sweeps=10)
    mcmc = MCMC(
        kernel, num_warmup=500, num_samples=5000, num_chains=2, chain_method=chain_method, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    assert_exact(mcmc.get_samples(True)[NAME])
    return kernel, mcmc


@pytest.mark.parametrize("chain_method", [pytest.param("sequential", marks=pytest.mark.slow), "vectorized"])
def test_the_kernel_matches_enumeration(chain_method):
    kernel, mcmc = exchange(chain_method)
    assert kernel.check(mcmc.get_samples()) == []
    assert arviz.from_numpyro(mcmc, log_likelihood=False).posterior[NAME].shape == (2, 5000, 2)


@pytest.mark.slow
def test_the_kernel_on_parallel_devices():
    code = f"from {__name__} import *; assert jax.local_device_count() == 2; exchange('parallel')"
    env = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    assert (
        subprocess.run([sys.executable, "-c", code], env=env, cwd=Path(__file__).parents[2]).returncode == 0
    )


@pytest.mark.slow
def test_the_kernel_with_coefficients_for_each_transition():
    def varying():
        numpyro.deterministic(NAME, tiny.SD * numpyro.sample("z", dist.Normal().expand([3, 2]).to_event(2)))

    mcmc = MCMC(
        b2l.ExchangeKernel(MODEL, tiny.PANEL, varying, 10),
        num_warmup=1000,
        num_samples=20000,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    for t in range(3):
        assert_exact(mcmc.get_samples(True)[NAME][:, :, t], exact.cut(tiny.Y[t : t + 2], sign=FORMULA)[NAME])


def test_the_kernel_names_a_missing_site():
    kernel = b2l.ExchangeKernel(MODEL, tiny.PANEL, lambda: numpyro.sample("theta", dist.Normal()))
    with pytest.raises(b2l.ModelError, match="needs a site 'sign_formation'"):
        MCMC(kernel, num_warmup=1, num_samples=1, progress_bar=False).run(jax.random.key(0))
