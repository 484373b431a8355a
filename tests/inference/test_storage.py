import datetime
import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro import distributions as dist

import b2l_jax as b2l
from tests import exact

FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit.nc"


@pytest.fixture
def fit():
    return b2l.load(FIXTURE)


@pytest.fixture
def again(tmp_path):
    def save_and_load(fit, **options):
        fit.save(tmp_path / "fit.nc")
        return b2l.load(tmp_path / "fit.nc", **options)

    return save_and_load


def test_the_committed_file_loads_and_arviz_opens_it(fit):
    import arviz

    assert fit.model == b2l.Model(interaction="edges", sign="edges + nodematch('team') + gwesf_pos(0.6)")
    assert fit.panel.waves == (2001, 2002, 2003)
    assert fit.prior["sign_formation"]["nodematch"].scale == 3
    counted = exact.cut(fit.panel.to_array(), sign="edges")["sign_formation"].observed[:, 0]
    np.testing.assert_array_equal(fit.idata.observed_data["sign_formation"][:, 0], counted)
    means = arviz.summary(arviz.from_netcdf(FIXTURE), kind="stats", round_to="none")["mean"]
    np.testing.assert_allclose(means, fit.summary()["mean"], rtol=1e-6)


def test_everything_comes_back(fit, again):
    fit = replace(fit, findings=[b2l.Finding("separation", "sign_formation", "Ü <b>", ("edges",))])
    fit.idata.posterior["doubled"] = 2 * fit.idata.posterior["sign_formation"]
    loaded = again(fit)
    assert (loaded.model, loaded.panel, loaded.findings) == (fit.model, fit.panel, fit.findings)
    assert (repr(loaded), loaded.settings, loaded.panel.notes) == (repr(fit), fit.settings, fit.panel.notes)
    assert set(loaded.idata) == set(fit.idata)
    for group in fit.idata:
        assert loaded.idata[group].identical(fit.idata[group])


@pytest.mark.parametrize(
    "waves",
    [
        ["007", "é", "東京"],
        [datetime.date(2020, month, 1) for month in (1, 2, 3)],
        list(pd.date_range("2020", periods=3)),
        [0.5, 2, "late"],
    ],
)
def test_labels_attributes_and_gaps_come_back(again, waves):
    y = exact.random_panel(3, 6, directed=True)
    y[1, 2] = y[1, :, 2] = y[2, 0, 1] = np.nan
    panel = b2l.Panel.from_arrays(
        y,
        nodes=[1, "one", (2, "b"), 2.5, "=x", "a/b"],
        waves=waves,
        node_attrs={
            "a/b": [None, "x", "y"] * 2,
            "size": np.arange(18.0).reshape(3, 6),
            "on": [True, False] * 3,
        },
        dyad_attrs={"steady": np.ones((6, 6)), "a/b": np.arange(108.0).reshape(3, 6, 6)},
    )
    fit = b2l.fit(
        b2l.Model(interaction={"formation": "edges", "persistence": "offset(edges, 1)"}),
        panel,
        progress=False,
    )
    b2l.gof(fit, num_draws=4)
    loaded = again(fit)
    assert loaded.panel == panel
    assert (loaded.panel.nodes, loaded.panel.waves) == (panel.nodes, panel.waves)
    assert repr(loaded) == repr(fit)
    assert list(loaded.idata.posterior_predictive.indexes["transition"]) == list(panel.waves[1:])


@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(np.arange(2.0), 3),
        dist.Cauchy(0, 2.5).expand([2]).to_event(1),
        dist.MultivariateNormal(np.zeros(2), np.array([[2, 1], [1, 2.0]])),
        dist.TruncatedNormal(0, 1, low=-1),
        dist.Uniform(-3, 3),
        dist.Gamma(2, 2),
    ],
)
def test_priors_come_back(fit, again, prior):
    loaded = again(replace(fit, prior={"edges": prior, "sign_formation": "flat"})).prior
    point = np.array([0.3, 1.4])
    assert loaded["sign_formation"] == "flat"
    np.testing.assert_allclose(loaded["edges"].log_prob(point), prior.log_prob(point), rtol=1e-6)


def test_a_prior_that_cannot_be_stored_is_named_and_does_not_pass_for_the_default(fit, again):
    class Normal(dist.Normal):
        pass

    with pytest.warns(b2l.B2LWarning, match="prior is not saved"):
        loaded = again(replace(fit, prior=Normal()))
    assert loaded.summary().equals(fit.summary())
    with pytest.raises(b2l.ModelError, match="not saved"):
        b2l.fit(loaded.model, loaded.panel, loaded.prior)


def test_labels_of_other_types_become_text(fit, again):
    panel = replace(fit.panel, nodes=tuple(Fraction(at, 17) for at in range(1, 17)))
    with pytest.warns(b2l.B2LWarning, match="Fraction are saved as text"):
        assert again(replace(fit, panel=panel)).panel.nodes[0] == "1/17"


def test_a_users_term_must_be_given_again(fit, again):
    class Ties(b2l.Term):
        def statistic(self, y):
            return y.sum() / 2

    model = b2l.Model(interaction=Ties(), sign=fit.model.formulas["sign_formation"])
    with pytest.warns(b2l.B2LWarning, match="by name only"):
        bare, whole = (again(replace(fit, model=model), model=given) for given in (None, model))
    assert bare.summary().equals(fit.summary())
    assert "Ties" in b2l.effects(whole).index.unique("term")
    with pytest.raises(b2l.ModelError, match="model=model"):
        b2l.effects(bare)
    with pytest.raises(b2l.ModelError, match="not the model that was fitted"):
        b2l.load(FIXTURE, model=model)


def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def fill_the_disk(tree, path, **options):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    (tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit.save(tmp_path / "absent" / "fit.nc")


@pytest.mark.parametrize("content", [b"", b"source,target\n", FIXTURE.read_bytes()[:20_000]], ids=len)
def test_other_files_are_refused(tmp_path, content):
    with pytest.raises(b2l.DataError, match="no file"):
        b2l.load(tmp_path / "fit.nc")
    (tmp_path / "fit.nc").write_bytes(content)
    with pytest.raises(b2l.DataError, match="not a saved fit"):
        b2l.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("format_version", 99, "Upgrade"),
        ("panel", "{", "damaged"),
        ("prior", json.dumps({"distribution": "biject_to", "arguments": {}}), "no distribution"),
    ],
)
def test_an_altered_file_is_refused(fit, tmp_path, name, value, message):
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file["b2l_jax"].attrs[name] = value
    with pytest.raises(b2l.DataError, match=message):
        b2l.load(tmp_path / "fit.nc")


def test_a_plain_arviz_file_is_refused(fit, tmp_path):
    fit.idata.to_netcdf(str(tmp_path / "plain.nc"))
    with pytest.raises(b2l.DataError, match=r"arviz\.from_netcdf"):
        b2l.load(tmp_path / "plain.nc")


def test_damaged_draws_are_refused(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    with h5py.File(path) as file:
        start = file["posterior/sign_formation"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[start + 100] ^= 1
    path.write_bytes(content)
    with pytest.raises(b2l.DataError, match="damaged"):
        b2l.load(path)
