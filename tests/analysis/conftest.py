from dataclasses import replace
from pathlib import Path

import matplotlib
import pytest

import b2l_jax as b2l

matplotlib.use("agg")


@pytest.fixture(scope="session")
def _stored():
    return b2l.load(Path(__file__).parents[1] / "fixtures" / "fit.nc")


@pytest.fixture
def small_fit(_stored):
    """The committed fit of simulated data, as a copy that a test may add groups to."""
    return replace(_stored, groups=dict(_stored.groups))
