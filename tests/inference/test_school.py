"""One small fit, the boarding school's, through all that can be done with a fit."""

import dataclasses
import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxepi as je

STUDY = Path(__file__).parents[2] / "fitting" / "boarding-school.toml"
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
pytestmark = pytest.mark.xdist_group("school")


@pytest.fixture(scope="module")
def study():
    return je.load_study(STUDY)


@pytest.fixture(scope="module")
def fit(study):
    return study.fit()


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    return fit.save(tmp_path_factory.mktemp("fits") / "school-fit.nc")


def refit(study, values, changes=(), **options):
    observed = study.data.observed[0]
    series = dataclasses.replace(observed.series, values=np.array(values, float))
    observed, params = (
        dataclasses.replace(observed, series=series),
        study.parameters | dict(changes),
    )
    return je.fit(study.model, observed, params, population=763, start=0, **options)


def by_scipy(beta, gamma, dispersion):
    def field(y, t):
        return [-beta * y[0] * y[1] / 763, (beta * y[0] / 763 - gamma) * y[1]]

    mean = integrate.odeint(field, [762, 1], np.arange(15), rtol=1e-11, atol=1e-11)[1:, 1]
    return stats.nbinom.logpmf(IN_BED, dispersion, dispersion / (dispersion + mean))


@pytest.mark.slow
def test_the_posterior_is_the_one_found_by_quadrature(fit):
    summary = fit.summary()
    expected = {"beta": (1.735, 0.053), "gamma": (0.542, 0.045), "R0": (3.22, 0.28)}
    for name, (mean, sd) in expected.items():
        assert summary.loc[name, "estimate"] == pytest.approx(mean, abs=0.1 * sd)
        assert summary.loc[name, "sd"] == pytest.approx(sd, rel=0.1)
    assert summary["r_hat"].max() < 1.01 and not fit.warnings


def test_the_tree_holds_the_pointwise_likelihood_of_each_draw(fit):
    draw = {name: float(fit.posterior["posterior"][name][2, 77]) for name in fit.parameters}
    terms = fit.posterior["log_likelihood"]["in_bed"][2, 77]
    np.testing.assert_allclose(terms, by_scipy(**draw), atol=0.01)
    assert fit.posterior["posterior_predictive"]["in_bed"].shape == (4, 1000, 14)
    assert {"diverging", "energy", "lp"} <= set(fit.posterior["sample_stats"])


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # By ArviZ itself.
def test_arviz_finds_the_prior_and_the_depth_of_each_draw(fit, saved):
    from arviz_stats import psense

    tree = je.load_fit(saved).posterior
    assert {*tree["log_prior"]} == {*fit.parameters}
    assert not tree["sample_stats"]["reached_max_treedepth"].values.any()
    assert 0 < float(psense(tree, group="prior", var_names=["beta"])["beta"]) < 0.05


def test_the_same_seed_gives_the_same_result(study, fit):
    assert study.fit().posterior.identical(fit.posterior)
    assert study.fit(seed=1).parameters != fit.parameters


def test_new_data_priors_and_values_compile_nothing(study, fit, compilations):
    values = np.append(IN_BED[1:], np.nan)
    wider = study.parameters["beta"]._replace(arguments={"mean": 3.0, "sd": 2.0})
    other = refit(study, values, {"I0": 0.003, "beta": wider})
    assert not compilations
    assert other.posterior["log_likelihood"]["in_bed"].shape[-1] == 13


def test_too_few_draws_are_said_to_be(study):
    assert "low-ess" in dict(study.fit(draws=20).warnings)


def test_maximum_likelihood_laplace_and_profile_agree_with_scipy(study):
    fit = study.fit(method="mle")

    def best(function, start):
        options = {"xatol": 1e-7, "fatol": 1e-9}
        return optimize.minimize(function, start, method="Nelder-Mead", options=options)

    peak = best(lambda z: -by_scipy(*np.exp(z)).sum(), np.log([1.7, 0.5, 10]))
    assert fit.log_likelihood == pytest.approx(-peak.fun, abs=1e-6)
    assert fit.summary()["estimate"][:3].tolist() == pytest.approx(np.exp(peak.x), rel=1e-4)
    profile = je.profile(fit, "beta")
    for end in (profile.low, profile.high):
        held = best(lambda z, beta=end: -by_scipy(beta, *np.exp(z)).sum(), peak.x[1:])
        assert held.fun - peak.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.005)
    laplace = fit.parameters["beta"]
    assert laplace["high"] - laplace["low"] == pytest.approx(profile.high - profile.low, rel=0.15)
    assert profile.warnings == ()
    assert je.plot.profile(profile).get_xlabel() == "β (per day)"


def test_a_saved_fit_opens_whole(fit, saved):
    again = je.load_fit(saved)
    assert again.posterior.equals(fit.posterior) and again.model == fit.model
    assert (again.parameters, again.seed, again.versions) == (fit.parameters, 0, fit.versions)
    assert again.study["text"] == STUDY.read_text()
    pd.testing.assert_frame_equal(
        je.forecast(again, 3).to_pandas(), je.forecast(fit, 3).to_pandas()
    )


@pytest.mark.parametrize("trouble", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_an_interrupted_save_leaves_the_old_file(fit, tmp_path, monkeypatch, trouble):
    def half(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise trouble

    (path := tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(type(trouble)):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_damaged_fit_is_refused(saved, command):
    Path("cut.nc").write_bytes(saved.read_bytes()[:5000])
    outcome = command("report", "cut.nc")
    assert outcome.code == 2 and "damaged" in outcome.err


def test_the_forecast_carries_on_from_the_data(fit, saved, command):
    result = command("forecast", saved, "--days", 3, "--json").json
    table = pd.read_csv(result["files"][0])
    assert sorted(set(table["date"])) == [15, 16, 17] and len(table) == 3 * 23
    median = table[table["quantile"] == 0.5]["value"].to_numpy()
    expected = 763 * je.simulate(fit.model, fit.estimates, [15, 16, 17])["I"]
    np.testing.assert_allclose(median, expected, atol=1.5)


def test_nothing_after_an_origin_reaches_its_fit(study, compilations):
    def forecasts(values):
        fit = refit(study, values, method="map")
        compilations.clear()
        return je.backtest(fit, 3, origins=[7, 9]).to_pandas().set_index("origin")

    real = forecasts(IN_BED)
    assert not compilations
    altered = forecasts([*IN_BED[:6], *IN_BED[6:] * 2])  # From day 7 on.
    assert real.loc[7, "value"].tolist() == altered.loc[7, "value"].tolist()
    assert real.loc[9, "value"].tolist() != altered.loc[9, "value"].tolist()
    assert sorted(set(real.loc[7, "date"])) == [7, 8, 9]


def test_the_backtest_command_scores_beside_the_baseline(saved, command):
    words = ("--backtest", "--days", 2, "--origins", 3, "--method", "map", "--json")
    model, baseline = command("forecast", saved, *words).json["scores"]
    assert (model["forecaster"], baseline["forecaster"]) == ("model", "last value")
    assert model["relative_wis"] == pytest.approx(model["wis"] / baseline["wis"])
    assert 0 < model["wis"] < baseline["wis"]


def test_comparison_ranks_a_wrong_seeding_last(study, fit, saved, command):
    refit(study, IN_BED, {"I0": 0.1}).save("wrong.nc")
    first, second = command("compare", "wrong.nc", saved, "--json").json["ranking"]
    assert (first["study"], second["study"]) == ("school", "wrong")
    assert first["aic"] == pytest.approx(6 - 2 * study.fit(method="mle").log_likelihood, abs=1e-3)
    terms = fit.posterior["log_likelihood"]["in_bed"].values.reshape(-1, 14)
    plain_importance_sampling = -np.log(np.exp(-terms).mean(axis=0)).sum()
    assert first["elpd_loo"] == pytest.approx(plain_importance_sampling, abs=0.5)
    assert second["elpd_diff"] < -2 * second["diff_se"] < 0 < second["aic_diff"]
    with pytest.raises(je.InputError, match="not fits of the same data"):
        je.compare({"a": fit, "b": refit(study, IN_BED + 1, method="map")})


def test_a_counterfactual_meets_the_final_size_equation(fit, saved, command):
    words = ("--multiply", "beta=0.5", "--days", 200, "--json")
    outcomes = command("counterfactual", saved, *words).json["outcomes"]
    attack = {row["scenario"]: row for row in outcomes if row["outcome"] == "attack_rate"}
    R0 = float(fit.posterior["posterior"]["R0"].median()) / 2
    size = optimize.brentq(lambda z: 1 - z - 762 / 763 * np.exp(-R0 * z), 0.1, 1)
    assert attack["counterfactual"]["median"] == pytest.approx(size, abs=0.01)
    assert attack["difference"]["high"] < 0


def test_a_peak_beyond_the_horizon_is_not_given_as_the_peak(fit):
    slower = {"beta": lambda p: 0.5 * p["beta"]}
    assert "counterfactual runs" in dict(je.counterfactual(fit, slower).warnings)["ongoing"]
    assert "ongoing" not in dict(je.counterfactual(fit, slower, days=200).warnings)


def test_a_period_says_how_many_draws_it_stands_for(fit):
    half_endemic = {"mu": lambda p: np.resize([1e-4, 5.0], len(p["beta"]))}
    assert "Only 500 of the draws" in je.oscillation(fit, half_endemic, over={}).describe()


def test_the_long_run_needs_births_and_is_called_an_extrapolation(fit, saved, command):
    refused = command("oscillation", saved)
    assert refused.code == 2 and "--change mu=" in refused.err
    result = command("oscillation", saved, "--change", "mu=1e-4", "--json").json
    assert result["warnings"][0]["code"] == "extrapolation" and result["probability"] == 0
    beta, gamma = fit.estimates["beta"], fit.estimates["gamma"]
    period = 2 * np.pi / np.sqrt(1e-4 * (beta - gamma))
    assert result["period"]["median"] == pytest.approx(period, rel=0.01)


def test_r0_and_the_long_run_say_when_they_leave_out_most_of_transmission(study):
    model = dataclasses.replace(study.model, policy=[je.Covariate([0], [2.5])])
    options = {"population": 763, "start": 0, "method": "map", "starts": 2, "progress": False}
    found = je.fit(model, study.data.observed[0], study.parameters, **options)
    assert found.derived["R0"]["estimate"] == pytest.approx(3.22 / 2.5, rel=0.05)
    assert dict(found.warnings)["covariate-left-out"].startswith("R0 leaves out the covariate")
    waves = je.oscillation(found, {"mu": 1e-4, "beta": 1.7}, over={})
    assert waves.warnings[0].message.startswith("This long run leaves out the covariate on beta")
