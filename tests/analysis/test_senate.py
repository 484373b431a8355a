import numpy as np
import pytest

from b2l_jax.analysis.goodness import _own_statistics
from b2l_jax.analysis.posterior import shuffled_draws
from b2l_jax.model.components import cut

pytestmark = pytest.mark.slow

DRAWS = 64


@pytest.mark.parametrize(
    "name",
    [
        "interaction_formation",
        "interaction_persistence",
        "sign_formation",
        "sign_persistence",
    ],
)
def test_the_summed_check_is_centred_and_hides_a_misfit(senate_fit, name):
    # One component of gof at a time, as its whole waves would cost several times as much.
    values, findings = _own_statistics(
        cut(senate_fit.model, senate_fit.panel)[name], shuffled_draws(senate_fit, DRAWS, 0)[name], 0
    )
    gaps = (values[1:] - values[0]).sum(1)
    assert not findings
    assert np.all(abs(gaps.mean(0)) <= 4 * gaps.std(0) / np.sqrt(DRAWS) + 1e-3)
    if name == "sign_formation":
        positive = values[1:, :, 0]
        assert values[0, :, 0].tolist() == [379, 435]
        assert np.all(abs(positive.mean(0) - [434, 380]) < 4 * positive.std(0) / np.sqrt(DRAWS))
