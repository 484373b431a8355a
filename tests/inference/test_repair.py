"""`repair`: what it changes, what it leaves, and what it says."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro import distributions as dist

import b2l_jax as b2l
from b2l_jax.analysis.report import write_results
from b2l_jax.inference.methods import checked_options
from b2l_jax.inference.repair import mending, search
from b2l_jax.inference.repair.edits import carried, terms_of, with_lower_decay
from b2l_jax.model.components import designs
from b2l_jax.model.given_priors import resolve
from b2l_jax.terms.formula import as_formula
from tests.inference import tiny
from tests.inference.tiny import codes

MODEL = b2l.Model(interaction="edges + triangle", sign="edges", dynamics="static")


def signed(panel):
    signs = np.triu(np.random.default_rng(0).choice([-1, 1], panel.codes.shape[1:]), 1)
    return b2l.Panel.from_arrays(panel.to_array() * (signs + signs.T))


@pytest.fixture(scope="module")
def broken():
    with pytest.warns(b2l.FitWarning, match="degenerate"):
        return b2l.fit(MODEL, signed(tiny.clustered(36, 12)), progress=False)


@pytest.fixture(scope="module")
def mended(broken):
    return b2l.repair(broken, progress=False)


@pytest.mark.slow
def test_a_degenerate_fit_explains_itself(broken):
    (found,) = broken.findings
    triangles = b2l.statistics(MODEL, broken.panel)["interaction"].sel(term="triangle").item()
    assert f"triangle from {triangles:,.0f} to" in found.message and "b2l.repair" in found.message
    axes = b2l.plot.degeneracy(broken).axes
    assert [ax.get_title() for ax in axes[:2]] == ["interaction: edges", "interaction: triangle"]
    assert max(line.get_ydata()[-1] for line in axes[1].lines) > 10 * triangles
    plt.close("all")


@pytest.mark.slow
def test_a_taper_comes_first_and_sound_components_stay(broken, mended):
    assert not mended.findings and mended.model.formulas == MODEL.formulas
    assert list(mended.model.tapers) == [change.component for change in mended.changes] == ["interaction"]
    np.testing.assert_array_equal(mended.draws["sign"], broken.draws["sign"])
    assert not broken.changes and b2l.repair(mended) is mended
    check = b2l.gof(mended).statistics.xs("sum", level="transition").loc["interaction"]
    assert (check.p > 0.05).all()


@pytest.mark.slow
def test_the_summary_the_report_and_the_file_say_what_changed(mended, tmp_path):
    write_results(mended, tmp_path)
    again = b2l.load(tmp_path / "fit.nc")
    assert again.changes == mended.changes and again.model == mended.model
    for text in (repr(again), (tmp_path / "report.html").read_text()):
        assert all(words in text for words in ("ended in degenerate", "tapered with r", "chosen on the data"))


@pytest.mark.slow
def test_auto_takes_the_same_taper(broken, mended):
    assert b2l.fit(MODEL, broken.panel, taper="auto", progress=False).model == mended.model


@pytest.mark.slow
def test_a_search_that_runs_out_of_time_keeps_the_findings(broken):
    with pytest.warns(b2l.FitWarning):
        kept = b2l.repair(broken, max_seconds=1e-6, progress=False)
    assert codes(kept.findings) == {"degenerate", "not_converged"} and not kept.changes
    assert "max_seconds stopped the search" in kept.findings[-1].message


def test_a_run_that_was_too_short_is_only_fitted_again():
    model = b2l.Model(sign={"persistence": tiny.LAYERS["sign"]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", b2l.FitWarning)
        halted = tiny.fit(model, max_seconds=1e-6)
    mended = tiny.quietly(b2l.repair, halted, progress=False)
    assert mended.model == model and "model is unchanged" in mended.changes[0].message
    tiny.assert_exact(mended, {"sign_persistence": tiny.PARTS["sign_persistence"]})


@pytest.mark.parametrize(("shift", "is_confirmed"), [(0.0, True), (0.6, False)])
def test_a_repair_needs_a_second_seed_to_agree(monkeypatch, shift, is_confirmed):
    def fit_blocks(model, panel, prior, blocks, options, *rest, real=mending.fit_blocks):
        fit = real(model, panel, prior, blocks, options, *rest)
        posterior = fit.groups["posterior"]
        posterior["sign"] = posterior["sign"] + shift * posterior["sign"].std() * (options.seed != 0)
        return fit

    monkeypatch.setattr(mending, "fit_blocks", fit_blocks)
    candidate = search.Candidate(b2l.Model(interaction="edges", sign="edges", dynamics="static"), None)
    fit = mending._confirmed(
        candidate, tiny.fit(candidate.model), ["sign"], checked_options("auto", 0, None, None, None)
    )
    assert (fit is not None) == is_confirmed


def first_candidate(monkeypatch, trial):
    """The offer after effects of the nodes, where `trial` says of a design how far apart its chains are."""
    model = b2l.Model(sign="edges + gwesf_pos(0.8) + Neg(gwdegree(0.4) + triangle)", dynamics="static")
    monkeypatch.setattr(search, "_trial", lambda block, name, rng: trial(block.samplers[name].design))
    offers = search.Search("sign", search.Candidate(model, None), tiny.PANEL, 0).candidates(False)
    assert str(next(offers).model.formulas["sign"]) == f"{model.formulas['sign']} + (1 | node)"
    found = next(offers).model
    return str(found.formulas["sign"]), found.tapers["sign"].r if found.tapers else None


@pytest.mark.parametrize(
    ("is_sound", "formula", "r"),
    [
        (lambda d: d.taper and d.taper.r <= 4, "edges + gwesf_pos(0.8) + Neg(gwdegree(0.4) + triangle)", 4),
        (lambda d: d.taper and d.taper.r <= 1, "edges + gwesf_pos(0.8) + Neg(gwdegree(0.4) + triangle)", 1),
        (lambda d: max(d.decays) < 0.5, "edges + gwesf_pos(0.4) + Neg(gwdegree(0.2)) + Neg(triangle)", None),
        (lambda d: "Neg(triangle)" not in d.names, "edges + gwesf_pos(0.8) + Neg(gwdegree(0.4))", None),
        # The trial blames the triangles first, and wrongly.
        (lambda d: "gwesf" not in str(d.names), "edges + Neg(gwdegree(0.4)) + Neg(triangle)", None),
    ],
)
def test_the_mildest_change_that_passes_is_offered_first(monkeypatch, is_sound, formula, r):
    def trial(design):
        return np.array([2.0 + ("triangle" in name) for name in design.names]) * (not is_sound(design))

    assert first_candidate(monkeypatch, trial) == (formula, r)


def test_only_fixed_decays_are_lowered():
    formula = "gwesp(decay=0.8) + gwdegree(1, fixed=False) + offset(gwdsp(0.4), 1) + timecov(gwesp(0.2))"
    wanted = "gwesp(decay=0.4) + gwdegree(1, fixed=False) + offset(gwdsp(0.4), 1) + timecov(gwesp(0.1))"
    lowered = [repr(with_lower_decay(term, 0.5)) for term in terms_of(as_formula(formula))]
    assert lowered == list(map(repr, terms_of(as_formula(wanted))))


@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(np.array([1.0, 2.0, 3.0]), 1.0),
        dist.MultivariateNormal(np.array([1.0, 2.0, 3.0]), np.eye(3)),
        {"sign": dist.Normal(np.array([1.0, 2.0, 3.0]), 1.0)},
        {"edges": dist.Normal(1, 1), "triangle": dist.Normal(2, 1), "gwesf_pos(0.8)": dist.Normal(3, 1)},
        {"sign": {"edges": dist.Normal(1, 1), "triangle": dist.Normal(2, 1), "gwesf_pos": dist.Normal(3, 1)}},
    ],
)
def test_a_prior_follows_its_terms(prior):
    old, new = (
        designs(b2l.Model(sign=formula, dynamics="static"), tiny.PANEL)["sign"]
        for formula in ("edges + triangle + gwesf_pos(0.8)", "edges + gwesf_pos(0.4)")
    )
    (resolved,) = resolve(carried(prior, "sign", old, new, [0, 2], {}), {"sign": new})
    np.testing.assert_allclose(resolved.moments[0], [1, 3], atol=0.1)
