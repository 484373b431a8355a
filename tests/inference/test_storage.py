import datetime
import json
import subprocess
import sys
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
        [(2020, 1), (2020, 2), (2021, 1)],
        [pd.Timestamp(year, 1, 1) for year in (1426, 1430, 1434)],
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
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError("No space left on device")

    (tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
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


def test_a_full_disk_is_an_error_and_not_a_crash(tmp_path):
    """In a process of its own, which HDF5 used to kill."""
    pytest.importorskip("resource")
    code = """
import resource, sys
import b2l_jax as b2l
fit, limits = b2l.load(sys.argv[1]), resource.getrlimit(resource.RLIMIT_FSIZE)
for size in (100, 5_000, 40_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        fit.save("old.nc")
    except OSError:
        print("refused")
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
fit.save("new.nc")
"""
    (tmp_path / "old.nc").write_bytes(b"old")
    done = subprocess.run([sys.executable, "-c", code, FIXTURE], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["refused"] * 3), done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new.nc", "old.nc"]
    assert (tmp_path / "old.nc").read_bytes() == b"old"
    assert b2l.load(tmp_path / "new.nc").summary().equals(b2l.load(FIXTURE).summary())


def test_a_file_with_waves_before_1678_opens_and_saves_for_arviz(again, tmp_path):
    import arviz

    fit = b2l.load(FIXTURE.with_name("old-dates.nc"))
    waves = [datetime.datetime(year, 1, 1) for year in (1426, 1430, 1434)]
    for each in (fit, again(fit)):
        assert list(each.panel.waves) == waves
        assert list(each.groups["observed_data"].indexes["transition"]) == waves[1:]
    assert arviz.from_netcdf(tmp_path / "fit.nc").observed_data.sizes["transition"] == 2


def test_a_users_attributes_come_back(fit, again):
    attrs = {"ok": True, "none": None, "nested": {"a": [1, "x"], 2: (3,)}, "large": 2**70, "a/b": "", "n": 3}
    attrs |= {"units": "days since the survey", "when": datetime.date(2020, 1, 1), "one": ["x"]}

    def places(idata):
        return [idata, idata.posterior, idata.posterior["sign_formation"], idata.posterior["chain"]]

    for place in places(fit.idata):
        place.attrs.update(attrs)
    loaded = again(fit)
    for place in places(loaded.idata):
        assert repr({name: place.attrs[name] for name in attrs if name != "n"}) == repr(
            {name: attrs[name] for name in attrs if name != "n"}
        )
        assert place.attrs["n"] == 3
    loaded.idata.posterior.attrs["ok"] = Fraction(1, 2)
    with pytest.warns(b2l.B2LWarning, match="Fraction are saved as text"):
        assert again(loaded).idata.posterior.attrs["ok"] == "1/2"


def test_a_users_variables_come_back_and_stay_theirs(fit, again):
    times = pd.date_range("2020", periods=2)
    fit.add_to_idata("notes", xr.Dataset({"who": ("day", np.array(["a", "b"], object))}, {"day": times}))
    fit.idata.posterior["mine"] = 1
    loaded = again(fit)
    loaded.idata.posterior["mine"] = 2
    idata = again(loaded).idata
    assert (idata.posterior["mine"], idata["notes"]["who"].values.tolist()) == (2, ["a", "b"])
    assert list(idata["notes"].indexes["day"]) == list(times)


@pytest.mark.parametrize("change", ["draws", "labels"])
def test_a_change_in_place_is_saved_beside_the_record(fit, again, change):
    summary, posterior = fit.summary(), fit.idata.posterior
    if change == "draws":
        posterior["sign_formation"].values[:] += 100
    else:
        posterior["sign_formation_term"] = posterior["sign_formation_term"].values[::-1]
    with pytest.warns(b2l.B2LWarning, match="changed_posterior"):
        loaded = again(fit)
    assert loaded.summary().equals(summary) and loaded.groups["posterior"].equals(fit.groups["posterior"])
    assert loaded.groups["changed_posterior"]["sign_formation"].equals(posterior["sign_formation"])


def test_a_fit_of_the_second_format_opens_whole():
    old = b2l.load(Path(__file__).parents[1] / "fixtures" / "fit-2.nc")
    assert old.model == b2l.Model(
        interaction="edges", sign="edges", dynamics="static", taper=2, taper_centre={"sign": [6]}
    )
    assert old.changes == [b2l.Change("sign", "sign is now tapered.")]
    assert list(old.panel.mode) == [1] * 4 + [2] * 5 and old.panel.fixed[:, 0, 8].all()
    assert old.methods.free_dyads["interaction"] == 2 * 19 and old.draws["sign"].shape == (400, 1)
