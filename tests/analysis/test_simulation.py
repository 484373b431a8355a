import numpy as np
import pytest

import b2l_jax as b2l
from b2l_jax.analysis import stepping
from b2l_jax.analysis.tally import Tally
from tests import exact
from tests.analysis.support import all_waves, assert_shares, fit_at, new_wave_counts, next_wave
from tests.inference import tiny

PAST = np.array([[[0, -1, 1], [-1, 0, 0], [1, 0, 0]], [[0, 1, 0], [1, 0, -1], [0, -1, 0]]])
LAYERS = {
    "binary": {"interaction": "edges + triangle"},
    "two-layer": {"interaction": "edges + triangle", "sign": "edges + kstar(2)"},
    "joint": {"joint": "edges + Neg(kstar(2))"},
}
DYNAMICS = ["static", "markov", "separable"]
VALUES = [[-0.4, 1.1], [0.6, -0.9], [0.3, -0.8], [-0.7, 1.0]]
PLAIN = b2l.Model(interaction="edges", sign="edges")
EVEN = {name: [0.0] for name in PLAIN.formulas}


def assert_next_wave_is_exact(arguments, coef, past=PAST, directed=False, model=None, given=None):
    panel = b2l.Panel.from_arrays(past, directed=directed)
    waves = all_waves(3, directed, (0, 1) if arguments.keys().isdisjoint(["sign", "joint"]) else (-1, 0, 1))
    panels = b2l.simulate(model or b2l.Model(**arguments), panel, given or coef, num_draws=2048)
    chances = next_wave(past, waves, coef, directed, **arguments)
    assert_shares(new_wave_counts(panels, waves), len(panels), chances)


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("layers", LAYERS)
def test_every_cell_draws_the_exact_next_wave(layers, dynamics):
    arguments = LAYERS[layers] | {"dynamics": dynamics}
    assert_next_wave_is_exact(arguments, dict(zip(b2l.Model(**arguments).formulas, VALUES, strict=False)))


@pytest.mark.slow
def test_directed_ties_with_an_offset_and_a_trend():
    formula = "mutual + delrecip + timecov(edges) + offset(edges, -1.0)"
    past = abs(exact.random_panel(2, 3, directed=True))
    arguments = {"interaction": formula, "dynamics": "markov"}
    assert_next_wave_is_exact(arguments, {"interaction": [1.2, -0.8, 0.7]}, past, directed=True)


@pytest.mark.slow
def test_an_estimated_decay_is_read_from_the_coefficients():
    model = b2l.Model(interaction="edges + gwdegree(0.1, fixed=False)", dynamics="static")
    arguments = {"interaction": "edges + gwdegree(1.5)", "dynamics": "static"}
    coef, given = {"interaction": [-2, 1.5]}, {"interaction": [-2, 1.5, 1.5]}
    assert_next_wave_is_exact(arguments, coef, model=model, given=given)


class Triangles(b2l.Term):
    def statistic(self, y):
        return (y @ y * y).sum() / 6


@pytest.mark.slow
def test_a_users_term():
    model = b2l.Model(interaction=b2l.terms.edges() + Triangles(), dynamics="markov")
    arguments = {"interaction": "edges + triangle", "dynamics": "markov"}
    assert_next_wave_is_exact(arguments, {"interaction": [-0.4, 1.5]}, model=model)


@pytest.mark.parametrize(
    "arguments",
    [
        LAYERS["two-layer"],
        {"joint": "lagged('pos') + lagged('neg', lag=2)", "dynamics": "markov", "order": 2},
    ],
)
def test_two_step_forecasts_and_probabilities_match_enumeration(arguments):
    model, waves = b2l.Model(**arguments), all_waves(3, False, (-1, 0, 1))
    draws = {
        name: np.array([row, row[::-1]]) * 1.5 for name, row in zip(model.formulas, VALUES, strict=False)
    }
    first, second = np.zeros((2, len(waves)))
    for draw in range(2):  # One draw holds for both steps, and for every component.
        coef = {name: rows[draw] for name, rows in draws.items()}
        chances = next_wave(PAST, waves, coef, **arguments) / 2
        first += chances
        second += chances @ [next_wave([PAST[-1], wave], waves, coef, **arguments) for wave in waves]

    fit = fit_at(model, b2l.Panel.from_arrays(PAST), draws)
    panels = b2l.forecast(fit, steps=2, num_draws=2048)
    assert_shares(new_wave_counts(panels, waves), len(panels), second)
    for steps, chances in [(1, first), (2, second)]:
        found = b2l.tie_probabilities(fit, steps)
        wanted = np.einsum("w,wijs->ijs", chances, waves[..., None] == found["state"].values)
        upper = np.triu_indices(3, 1)
        assert found.error < 0.01
        assert np.isnan(found.values[0, 0]).all()
        np.testing.assert_allclose(found.values[upper], wanted[upper], atol=tiny.Z * found.error)


def test_each_draw_has_its_own_row():
    panel, tied = b2l.Panel.from_arrays(PAST), np.arange(40) % 3 == 0
    model = b2l.Model(interaction="edges", dynamics="markov")
    panels = b2l.simulate(model, panel, {"interaction": np.where(tied, 30, -30)[:, None]}, 2, 40)
    assert [each.codes[-1].sum() for each in panels] == list(6 * tied)


def test_the_result_continues_the_panel():
    y = exact.random_panel(2, 6)
    y[1, 5] = y[1, :, 5] = y[1, 0, 1] = y[1, 1, 0] = np.nan
    attrs = {"node_attrs": {"age": [range(6), range(1, 7)]}, "dyad_attrs": {"near": np.ones((6, 6))}}
    panel = b2l.Panel.from_arrays(y, waves=[1990, 1995], **attrs)
    longer, other = b2l.simulate(PLAIN, panel, EVEN, steps=2, num_draws=2)
    assert longer[:2] == panel
    assert longer.waves == (1990, 1995, 2000, 2005)
    assert np.isnan(longer.to_array()[2:, 5, :5]).all() and not np.isnan(longer.to_array()[2:, :5, :5]).any()
    assert list(longer.node_attrs["age"][3, :5]) == [1, 2, 3, 4, 5]
    assert longer != other
    assert longer == b2l.simulate(PLAIN, panel, EVEN, steps=2, num_draws=2)[0]
    assert longer != b2l.simulate(PLAIN, panel, EVEN, steps=2, seed=1)[0]


def test_other_labels_are_counted_on_from_the_last():
    panel = b2l.Panel.from_arrays(PAST, waves=["spring", "autumn"])
    assert b2l.simulate(PLAIN, panel, EVEN, steps=2)[0].waves[2:] == ("autumn+1", "autumn+2")


@pytest.mark.parametrize("size", [8, 30])
def test_a_model_with_two_modes_is_drawn_in_the_likelier(size):
    # Empty and complete networks both hold single dyads for ever, and the second is far likelier.
    model, empty = b2l.Model(interaction="edges + triangle", dynamics="static"), np.zeros((size, size))
    for panel in b2l.simulate(model, b2l.Panel.from_arrays(empty), {"interaction": [-12, 14]}, num_draws=32):
        assert np.count_nonzero(panel.codes[-1]) == size * (size - 1)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"sign": {"formation": "edges"}}, {}, "leaves out sign_persistence"),
        ({"interaction": "edges"}, {"ties": b2l.Panel.from_arrays(PAST)}, "draws its own ties"),
        ({"interaction": {"formation": "edges"}}, {}, "leaves out interaction_persistence"),
        (
            {"interaction": "edges", "sign": "edges", "convention": "bstergm"},
            {},
            "do not define the next wave",
        ),
        ({"interaction": "lagged('neg')"}, {"steps": 2}, "reads past signs"),
        ({"interaction": "edges", "order": 3}, {}, "reads 3 waves"),
        ({"interaction": "edges"}, {"steps": 0}, "steps must be"),
        ({"interaction": "edges"}, {"num_draws": 3}, "has 2 rows"),
    ],
)
def test_refusals_say_why(arguments, options, message):
    model = b2l.Model(**arguments)
    with pytest.raises(ValueError, match=message):
        b2l.simulate(
            model,
            b2l.Panel.from_arrays(PAST),
            dict.fromkeys(model.formulas, np.zeros((2, 1))),
            **{"num_draws": 2} | options,
        )


def test_the_stated_error_of_a_tally_is_its_spread():
    rng, chances, errors = np.random.default_rng(0), [], []
    for _ in range(2000):
        tied, drawn = rng.binomial(16, 0.4, 200) / 16, rng.random(200) < 0.4
        tally = Tally(1)
        tally.add(np.c_[tied, drawn, drawn * rng.beta(0.6, 0.2, 200)][:, None, None], np.ones((1, 1), bool))
        found, error = tally.chances()
        chances.append(found.ravel()), errors.append(error)
    np.testing.assert_allclose(
        np.mean(chances, 0), [0.1, 0.6, 0.3], atol=tiny.Z * np.mean(errors) / np.sqrt(2000)
    )
    assert np.std(chances, 0).max() == pytest.approx(np.mean(errors), rel=tiny.Z / np.sqrt(2 * 2000))


def test_a_model_of_signs_alone_forecasts_them_given_the_ties():
    model, panel = b2l.Model(sign="edges"), b2l.Panel.from_arrays([[[0, 1, 0], [1, 0, 0], [0, 0, 0]]] * 2)
    fit = fit_at(model, panel, {"sign_formation": [-1.0], "sign_persistence": [2.0]})
    ties = b2l.Panel.from_arrays([[0, 1, 1], [1, 0, 0], [1, 0, 0]], waves=[2])
    chances = b2l.tie_probabilities(fit, ties=ties)
    old, new = 1 / (1 + np.exp([-2.0, 1.0]))
    wanted = [[1 - old, 0, old], [1 - new, 0, new], [0, 1, 0]]
    np.testing.assert_allclose(chances.values[np.triu_indices(3, 1)], wanted, atol=tiny.Z * chances.error)
    assert b2l.score_forecast(fit, ties)["dyads"].tolist() == [2, 2]
    assert all((abs(each.codes[-1]) == panel.codes[-1]).all() for each in b2l.forecast(fit, num_draws=4))


def test_each_process_gets_the_chains_that_it_needs_on_any_number_of_cores(monkeypatch, on_cpu):
    """Two rows of coefficients make a new tie all but certain or impossible, which takes the most chains."""
    model, drawn, draw = b2l.Model(interaction="edges"), [], stepping.Stepper._drawn
    coef = {"interaction_formation": [[-9.0], [9.0]], "interaction_persistence": [3.0]}
    fit = fit_at(model, b2l.Panel.from_arrays(abs(PAST)), coef)
    monkeypatch.setattr(
        stepping.Stepper, "_drawn", lambda self, own, *rest: drawn.append(own.name) or draw(self, own, *rest)
    )
    found = b2l.tie_probabilities(fit)
    assert drawn.count("interaction_persistence") == 4 and drawn.count("interaction_formation") > 70
    wanted = [1 / (1 + np.exp(-3)), 0.5]
    np.testing.assert_allclose(found.values[0, 1:, 1], wanted, atol=tiny.Z * found.error)
    monkeypatch.setattr(stepping, "num_cores", lambda: 7)
    assert found.equals(b2l.tie_probabilities(fit))
