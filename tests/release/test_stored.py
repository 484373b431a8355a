"""What release 0.1.0 stored opens whole. The expected values are those that it recorded at the time."""

import json
import runpy
import shutil
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Normal

import b2l_jax as b2l

FOLDER = Path(__file__).parents[1] / "fixtures" / "release-1"
RECORDED = json.loads((FOLDER / "recorded.json").read_text())
WRITER = SimpleNamespace(**runpy.run_path(str(FOLDER / "write.py")))
PANEL = WRITER.panel_of(np.array(RECORDED["y"]))

# The stored runs are short, and say so.
pytestmark = pytest.mark.filterwarnings("ignore::b2l_jax.errors.FitWarning")


@pytest.fixture(scope="module")
def fit():
    return b2l.load(FOLDER / "fit.nc")


def test_the_fit_has_its_summary(fit):
    recorded = RECORDED["fit"]["summary"]
    summary = fit.summary()
    assert list(map(list, summary.index)) == recorded["index"]
    # Means of single-precision draws may be summed in another order on another processor.
    np.testing.assert_allclose(summary[recorded["columns"]], recorded["data"], rtol=1e-6)


def test_the_fit_has_its_findings_and_settings(fit):
    recorded = RECORDED["fit"]
    findings = [b2l.Finding(**each | {"terms": tuple(each["terms"])}) for each in recorded["findings"]]
    assert findings and list(fit.findings) == findings
    assert {name: fit.settings[name] for name in recorded["settings"]} == recorded["settings"]
    assert fit.methods["method"].to_dict() == recorded["methods"]


def test_the_fit_has_its_model_panel_and_prior(fit):
    def described(prior):
        if isinstance(prior, dict):
            return {name: described(part) for name, part in prior.items()}
        assert isinstance(prior, Normal)
        return float(prior.loc), float(prior.scale)

    assert (fit.model, fit.panel) == (WRITER.MODEL, PANEL)
    assert (fit.panel.nodes, fit.panel.waves) == (PANEL.nodes, PANEL.waves)
    assert described(fit.prior) == described(WRITER.PRIOR)


def test_the_fit_has_all_its_groups(fit):
    recorded = RECORDED["fit"]["groups"]
    assert "posterior_predictive" in recorded
    np.testing.assert_equal({name: WRITER.outline(fit.idata[name]) for name in fit.idata}, recorded)


def test_a_checkpoint_from_after_warmup_keeps_its_draws(tmp_path):
    name = "after-warmup.npz"
    posterior = WRITER.run_exchange(PANEL, shutil.copy(FOLDER / name, tmp_path)).idata.posterior
    num_stored = WRITER.STOPS[name] - WRITER.NUM_WARMUP
    assert posterior.sizes["draw"] == WRITER.NUM_SAMPLES > num_stored
    for component in ("sign_formation", "sign_persistence"):
        draws = posterior[component].values
        np.testing.assert_array_equal(draws[:, :num_stored], RECORDED["draws"][name][component])
        assert np.isfinite(draws).all() and (draws[:, -1] != draws[:, num_stored - 1]).any()


def test_a_checkpoint_from_inside_warmup_goes_on_from_its_chains(tmp_path):
    path = shutil.copy(FOLDER / "in-warmup.npz", tmp_path)
    with np.load(path) as stored:
        np.savez(tmp_path / "moved.npz", **{**stored, "0.theta": stored["0.theta"] + 0.5})
    resumed, moved = (
        WRITER.run_exchange(PANEL, each).idata.posterior for each in (path, tmp_path / "moved.npz")
    )
    assert resumed.sizes["draw"] == WRITER.NUM_SAMPLES and np.isfinite(resumed["sign_formation"]).all()
    # A run that began afresh would not notice that the first component's chains were moved.
    assert not resumed["sign_formation"].equals(moved["sign_formation"])
    assert resumed["sign_persistence"].equals(moved["sign_persistence"])


def test_the_study_keeps_its_records_and_finishes(tmp_path):
    folder = shutil.copytree(FOLDER / "study", tmp_path / "study")
    assert json.loads((folder / "study.json").read_text())["study"]["b2l_jax_version"] == "0.1.0"
    is_same_release = b2l.__version__ == "0.1.0"
    with nullcontext() if is_same_release else pytest.warns(b2l.B2LWarning, match="begun with b2l_jax 0.1.0"):
        study = WRITER.run_study(PANEL, folder)

    recorded = pd.DataFrame(RECORDED["estimates"])
    kept = study.estimates[study.estimates["replicate"].isin(recorded["replicate"])]
    pd.testing.assert_frame_equal(kept[recorded.columns].reset_index(drop=True), recorded, check_exact=True)
    assert len(study.estimates) == 2 * len(recorded) and study.failures.empty
    assert study.estimates["estimate"].notna().all()
    # Each of the two fits of a replicate is in the folder once, so no stored one was run again.
    batches = [json.loads(path.read_text())["records"] for path in folder.glob("batch-*.json")]
    assert sum(map(len, batches)) == 2 * WRITER.NUM_REPLICATES
