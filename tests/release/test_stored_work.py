"""Files written by a release open whole in every later one. Never regenerate a fixture."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je

FIXTURES = Path(__file__).with_name("fixtures")


def test_a_sweep_of_format_1():
    saved = je.load_sweep(FIXTURES / "sweep-v1.zarr")
    assert saved["epsilon"].values.tolist() == [1e-4, 0.01, 0.1]
    assert saved["unstable"].values.tolist() == [False, True, False]
    assert saved["stable"].values.tolist() == [True, False, True]
    assert saved["epsilon"].attrs["units"] == "per day"
    assert saved.attrs["failed_points"] == 0


def test_a_stored_sweep_of_outbreaks_is_taken_up_again_but_not_by_another_model(tmp_path):
    store = shutil.copytree(FIXTURES / "1bd84db/outbreak.zarr", tmp_path / "outbreak.zarr")
    params = {"gamma": 0.2, "zeta": 50.0, "k": 0.5, "epsilon": 0.1, "I0": 1e-3}
    options = {"beta": [0.3, 0.4], "store": store}
    assert je.sweep_model(je.SIR(), params, "outbreak", **options).equals(je.load_sweep(store))
    with pytest.raises(je.InputError, match="not those that are computed now"):
        je.sweep_model(je.SIR(response="exponential"), params, "outbreak", **options)


def test_a_fit_of_format_1():
    fit = je.load_fit(FIXTURES / "fit-v1.nc")
    assert (fit.method, fit.seed, fit.versions["jaxepi"]) == ("nuts", 0, "0.1.0")
    assert fit.parameters["beta"]["estimate"] == pytest.approx(0.3877, abs=5e-5)
    assert [notice.code for notice in fit.warnings] == ["not-converged", "low-ess"]
    assert fit.study["text"] == (FIXTURES / "study-v1.toml").read_text()
    groups = {"posterior", "posterior_predictive", "log_likelihood", "sample_stats"}
    assert groups | {"observed_data"} <= set(fit.posterior.children)
    ahead = je.forecast(fit, 3).to_pandas()
    assert str(ahead["date"].min().date()) == "2020-04-21" and (ahead["value"] > 0).all()


def test_a_study_of_the_first_release_means_what_it_did():
    study, fit = je.load_study(FIXTURES / "study-v1.toml"), je.load_fit(FIXTURES / "fit-v1.nc")
    assert study.model == fit.model
    data = study.data
    log_likelihood = je.log_likelihood(
        study.model,
        [*data.observed, *data.serosurveys],
        population=study.population,
        start=data.start,
    )
    first = {name: np.ravel(values)[0] for name, values in fit.draws().items()}
    stored = sum(terms[0, 0].sum() for terms in fit.posterior["log_likelihood"].data_vars.values())
    assert log_likelihood(first) == pytest.approx(float(stored), abs=0.01)


def test_a_fit_of_format_1_has_its_fitted_values():
    fit = je.load_fit(FIXTURES / "fit-v1.nc")
    for key, bands in fit.posterior["predictions"].data_vars.items():
        assert fit.fitted[key].tolist() == bands.sel(quantile=0.5).values.tolist()
    assert (fit.drift, fit.feedback) == ({}, None)


def test_a_fit_of_format_2_and_its_study_of_flows_and_drift():
    study, fit = je.load_study(FIXTURES / "study-v2.toml"), je.load_fit(FIXTURES / "fit-v2.nc")
    assert study.model == fit.model
    assert fit.feedback["found"] and fit.feedback["gain"] == pytest.approx(10.407, abs=5e-4)
    assert fit.drift["beta"]["estimate"][-1] == pytest.approx(0.27706, abs=5e-6)
    assert fit.fitted["cases"][-1] == pytest.approx(1420.75, abs=5e-3)
    function = je.log_likelihood(study.model, list(study.data.observed), population=1e7)
    estimates = {name: row["estimate"] for name, row in fit.parameters.items()}
    assert function(fit.fixed | estimates) == pytest.approx(fit.log_likelihood, abs=0.01)
    ahead = je.forecast(fit, 7).to_pandas()
    assert str(ahead["date"].min().date()) == "2021-06-27" and (ahead["value"] > 0).all()


def test_a_fit_of_format_3_and_its_study_of_groups_and_arrays():
    study, fit = je.load_study(FIXTURES / "study-v3.toml"), je.load_fit(FIXTURES / "fit-v3.nc")
    assert study.model == fit.model
    assert fit.estimates["zeta"] == pytest.approx([492.39, 2956.5], rel=2e-5)
    assert fit.estimates["k"] == pytest.approx([0.2, 0.59064], rel=2e-5)
    assert fit.posterior["posterior"]["zeta"]["group"].values.tolist() == ["young", "old"]
    space = fit.problem().space
    assert space.names == tuple(fit.parameters) == ("zeta[young]", "zeta[old]", "k[old]")
    assert space.named(fit.mode)["k"] == pytest.approx(fit.estimates["k"])
    function = je.log_likelihood(study.model, list(study.data.observed))
    assert function(fit.estimates) == pytest.approx(fit.log_likelihood, abs=0.01)


def test_a_pooled_fit_of_format_3():
    fit = je.load_fit(FIXTURES / "fit-v3-pooled.nc")
    assert (fit.pooling["region"], *fit.pooling["regions"]) == ("north", "north", "south", "west")
    assert fit.pooling["forests"][0]["spread"] == pytest.approx(0.10493, abs=5e-6)
    assert fit.estimates["beta"] == pytest.approx(1.3947, abs=5e-5)


def test_a_fit_by_particles_of_format_3():
    fit = je.load_fit(FIXTURES / "fit-v3-particles.nc")
    assert fit.model == je.SIR(response="none", step=0.5)
    assert (fit.particles["count"], fit.particles["final_count"]) == (200, 2000)
    assert fit.estimates["beta"] == pytest.approx(1.4337, abs=5e-5)
    assert "-51.17 ± 0.03" in str(fit)
