"""A small version of benchmarks/calibration.py, judged by the same tests at the same level."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro.distributions import Normal

import b2l_jax as b2l
from benchmarks import calibration
from benchmarks.calibration import TESTS, threshold
from tests.studies.designs import first_wave

pytestmark = pytest.mark.slow

MODEL = b2l.Model(interaction="edges + gwesp(0.3)", dynamics="static")
PRIOR = {"interaction": Normal(np.array([-1.5, 0.0]), np.array([1.0, 0.5]))}


@pytest.fixture(scope="module")
def result():
    return b2l.study(
        MODEL, first_wave, "prior", prior=PRIOR, fits=calibration.FITS, num_replicates=30, progress=False
    )


def test_the_default_fit_and_exchange_are_calibrated(result):
    table = calibration.tested(result, PRIOR)
    assert (table["estimated"] == 30).all()
    assert (table[TESTS] > threshold(table)).all(axis=None), table


def test_one_auxiliary_sweep_is_not(result):
    wrong = calibration.tested(calibration.control(num_replicates=40, progress=False), calibration.SLOW_PRIOR)
    assert (wrong[TESTS] <= threshold(calibration.tested(result, PRIOR))).any(axis=None), wrong


def test_the_pictures_show_every_replicate(result):
    histograms = [ax.patches[-1].get_data().values for ax in result.plot_ranks().axes]
    assert [counts.sum() for counts in histograms] == [30] * 4
    assert result.plot_estimates().axes[0].get_xlabel() == "estimate less truth"
    plt.close("all")
