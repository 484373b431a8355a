import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import b2l_jax as b2l
from tests import exact
from tests.analysis.support import fit_at


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def svg(figure):
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(text := io.StringIO(), format="svg")
    return text.getvalue()


@pytest.mark.parametrize("directed", [False, True])
def test_networks_share_a_layout_and_draw_every_tie(directed):
    y = exact.random_panel(2, 8, directed=directed)
    y[1, 7] = y[1, :, 7] = np.nan
    first, second = b2l.plot.networks(b2l.Panel.from_arrays(y)).axes
    places = first.collections[-1].get_offsets()
    np.testing.assert_array_equal(second.collections[-1].get_offsets(), places[:7])
    assert len(first.collections[-2].get_segments()) == (y[0] > 0).sum() / (2 - directed)


def test_matrices_bring_factions_together():
    side = np.array([1, -1] * 4)
    image = b2l.plot.matrices(b2l.Panel.from_arrays(np.outer(side, side) - np.eye(8))).axes[0].images[0]
    assert (image.get_array()[:4, 4:] == -1).all()


@pytest.mark.parametrize("draw", [b2l.plot.networks, b2l.plot.matrices])
def test_labels_stay_text(draw):
    labels = [r"$\nosuch$", "_hidden", "$5 to $9"]
    panel = b2l.Panel.from_arrays(np.zeros((3, 3)), waves=["$w^$"], node_attrs={"kind": labels})
    drawn = svg(draw(panel, "kind"))
    assert all(label in drawn for label in [*labels, "$w^$"])
    with pytest.raises(b2l.DataError, match="Did you mean 'kind'"):
        draw(panel, "kinds")


def test_coefficients_stand_side_by_side_at_their_means(small_fit):
    *_, formation, persistence = b2l.plot.coefficients(small_fit).axes
    means = small_fit.summary()["mean"]
    np.testing.assert_allclose(persistence.lines[0].get_xdata(), means["sign_persistence"])
    low, high = formation.get_xlim()
    assert persistence.get_xlim() == (low, high)
    assert low < small_fit.summary()["2.5%"]["sign_formation"].min()


def test_traces_show_the_autocorrelation(small_fit):
    model = b2l.Model(interaction="edges", dynamics="static")
    figure = b2l.plot.traces(fit_at(model, small_fit.panel, {"interaction": [[1], [3]]}))
    assert [bar.get_height() for bar in figure.axes[1].patches[:3]] == [1, -1, 1]
    assert len(b2l.plot.traces(small_fit, "sign_formation").axes) == 6
    with pytest.raises(b2l.ModelError, match="no coefficients of 'sign'"):
        b2l.plot.traces(small_fit, "sign")


def test_goodness_of_fit(small_fit):
    result = b2l.gof(small_fit, num_draws=32)
    assert "into wave 2003" in svg(b2l.plot.gof(result))
    observed = b2l.plot.structure(result, 2003).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(
        np.trim_zeros(observed, "b"), np.bincount((small_fit.panel.codes[2] > 0).sum(1))
    )
    with pytest.raises(b2l.ModelError, match=r"Pass b2l\.gof\(fit\)"):
        b2l.plot.gof(small_fit)


def test_aux_length_draws_the_dependent_components(small_fit):
    figure = b2l.plot.aux_length(small_fit, longest=8)
    assert [ax.get_title() for ax in figure.axes[::2]] == ["sign formation", "sign persistence"]
    assert list(figure.axes[0].lines[0].get_xdata()) == list(range(1, 9))
    with pytest.raises(b2l.ModelError, match="independent"):
        b2l.plot.aux_length(small_fit, "interaction_formation")
