"""Fits of simulated drifting series, and everything that is asked of them afterwards."""

import runpy
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.plot.style import canvas

ROOT = Path(__file__).parents[2]
SIMULATED = runpy.run_path(str(ROOT / "benchmarks" / "drifting_series.py"))
STUDY = """
[model]
population = 10_000_000
[parameters]
gamma = "1/7"
omega = "1/365"
k = 1
beta = "estimate"
zeta = "estimate"
epsilon = "estimate"
I0 = "estimate"
[[series]]
file = "weekly.csv"
dated_by = "end"
reporting = 0.3
[[drift]]
on = "beta"
"""
SATURDAYS = pd.date_range("2021-01-09", periods=104, freq="7D")
QUICK = {"method": "map", "starts": 4, "draws": 200, "progress": False}


def study_of(kind, seed, folder, change=lambda counts: counts):
    truth = SIMULATED["simulate"](SIMULATED["KINDS"][kind], np.random.default_rng(seed))
    table = pd.DataFrame({"date": SATURDAYS, "cases": change(truth["counts"].copy())})
    table.to_csv(folder / "weekly.csv", index=False)
    (folder / "waves.toml").write_text(STUDY)
    return je.load_study(folder / "waves.toml"), truth


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("drift")


@pytest.fixture(scope="module")
def sampled(folder):
    study, truth = study_of("feedback", 0, folder)
    fit = study.fit(chains=2, draws=200, starts=4, progress=False)
    return je.load_fit(fit.save(folder / "waves-fit.nc")), truth


def test_nuts_recovers_the_parameters_the_path_and_the_means(sampled):
    fit, truth = sampled
    for name, value in (SIMULATED["WITH_FEEDBACK"] | {"drift_beta": 0.05}).items():
        logs = np.log(fit.draws()[name])
        assert abs(logs.mean() - np.log(value)) < 3 * logs.std() < 1.5
    path = fit.drift["beta"]
    assert path["t"].tolist() == list(range(0, 729, 7))
    assert np.mean((path["low"] <= truth["beta"]) & (truth["beta"] <= path["high"])) > 0.85
    miss, noise = (np.log(x / truth["means"]).std() for x in (fit.fitted["cases"], truth["counts"]))
    assert miss < 0.7 * noise
    assert fit.feedback["found"] and not {"poor-fit", "no-feedback"} & set(dict(fit.warnings))
    assert fit.derived["R0"]["r_hat"] < 1.05 and fit.derived["R0"]["ess_tail"] > 50


@pytest.mark.parametrize("kind", ["feedback", "walk", "reverting", "season"])
def test_feedback_is_claimed_only_where_there_is_some(kind, tmp_path):
    fits = [study_of(kind, seed, tmp_path)[0].fit(**QUICK) for seed in (1, 2, 3)]
    claims = sum("no-feedback" not in dict(fit.warnings) for fit in fits)
    assert claims == 3 if kind == "feedback" else claims <= 1
    assert {fit.feedback["rival"] for fit in fits} == {"reverting drift and a season"}


@pytest.mark.slow
def test_the_rival_may_explain_waves_by_immunity_and_few_cases_counted(command):
    assert command("init", ROOT / "data" / "simulated-waves.csv", "--population", 1e7).code == 0
    fit = je.load_study("simulated-waves.toml").fit(**QUICK)
    # Fitted in its own right, the model with no feedback reaches -661.9, at k = 0.008.
    assert fit.log_likelihood - fit.feedback["gain"] > -662.5


def test_a_report_gives_no_delay_when_there_is_no_feedback(tmp_path):
    def backlog(counts):
        counts[4], counts[5] = 0, 5 * counts[5]
        return counts

    fit = study_of("walk", 1, tmp_path, backlog)[0].fit(**QUICK)
    assert fit.not_findings == ("zeta", "epsilon", "mean_delay")
    assert "zeta (no finding)" in str(fit)
    assert "2021-02-06, 2021-02-13" in dict(fit.warnings)["outliers"].replace(" and", ",")
    page = je.write_report(fit, tmp_path / "page.html").read_text()
    opening = page.split("<figure>")[0]
    assert "do not show a reaction" in opening and "Rt ranged from" in opening
    assert "of the population, if 30% of them were counted" in opening
    assert "mean delay of" not in opening and "R0 =" not in opening


def test_residuals_are_those_of_one_step_predictions(sampled):
    fit, truth = sampled
    residuals = je.plot.residuals(fit, ax=canvas()[0]).lines[-1].get_ydata()
    assert (
        0.8 < residuals.std() < 1.2 and abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 0.3
    )
    ahead = np.median(fit.posterior["posterior_predictive"]["cases"], axis=(0, 1))
    assert (
        np.log(ahead / truth["counts"]).std()
        > 1.3 * np.log(fit.fitted["cases"] / truth["counts"]).std()
    )


def test_the_causes_of_a_change_in_contacts_multiply_up_to_it(sampled):
    fit = sampled[0]
    paths = fit.trajectories().sel(quantile=0.5)
    beta = np.median(fit.draws()["beta"])
    np.testing.assert_allclose(paths["by_all"] * beta, paths["contact"], rtol=0.05)
    np.testing.assert_allclose(paths["by_feedback"] * paths["beta"], paths["contact"], rtol=0.05)
    np.testing.assert_allclose(paths["beta"][::7], fit.drift["beta"]["estimate"], rtol=0.03)
    np.testing.assert_allclose(paths["Rt"], 7 * paths["contact"] * paths["S"], rtol=0.01)
    ax = je.plot.contacts(fit.trajectories(), ax=canvas()[0])
    assert ax.get_legend_handles_labels()[1] == ["feedback", "drift", "all together"]


def test_a_counterfactual_keeps_the_drift_that_happened(sampled):
    fit, truth = sampled
    same = je.counterfactual(fit, {"zeta": lambda draws: draws["zeta"]})
    assert same.summary().loc[("attack_rate", "difference")].tolist() == [0, 0, 0]
    table = same.to_pandas().query("scenario == 'fitted' and quantile == 0.5")
    weekly = 0.3 * table["infections"].to_numpy().reshape(-1, 7).sum(axis=1)
    np.testing.assert_allclose(weekly, fit.fitted["cases"], rtol=0.05)
    # With half the reaction, prevalence must double to hold contacts as low.
    weaker = je.counterfactual(fit, {"zeta": lambda draws: draws["zeta"] / 2}).summary()["median"]
    assert 1.7 < weaker["attack_rate", "counterfactual"] / weaker["attack_rate", "fitted"] < 2.05
    assert weaker["attack_rate", "fitted"] == pytest.approx(truth["means"].sum() / 3e6, rel=0.05)


def test_a_forecast_starts_from_the_filtered_state_and_goes_to_a_hub(sampled, folder, command):
    fit, saved = sampled[0], folder / "waves-fit.nc"
    result = command("forecast", saved, saved, "--days", 28, "--hubverse", "=DE", "--json").json
    ahead = pd.DataFrame(result["quantiles"]).pivot(
        index="date", columns="quantile", values="value"
    )
    assert ahead.index[0] == "2023-01-07"
    assert ahead[0.5].iloc[0] == pytest.approx(fit.fitted["cases"][-1], rel=0.25)
    assert (np.diff(np.log(ahead[0.9] / ahead[0.1])) > 0).all()
    hub = pd.read_csv(result["files"][-1])
    assert hub.iloc[0].tolist()[:-1] == [
        "2022-12-31",
        "'=DE",
        1,
        "cases",
        "2023-01-07",
        "quantile",
        0.01,
    ]
    assert hub["value"].tolist() == ahead.to_numpy().ravel().tolist()
    late = je.forecast(fit, 28).to_hubverse("DE", datetime(2023, 1, 9))
    assert late["horizon"].unique().tolist() == [0, 1, 2, 3]


def test_a_backtest_sees_nothing_after_its_origin(tmp_path):
    results = []
    for change in (
        lambda counts: counts,
        lambda counts: counts * np.where(np.arange(104) < 80, 1, 3),
    ):
        fit = study_of("feedback", 1, tmp_path, change)[0].fit(**QUICK)
        results.append(je.backtest(fit, 28, origins=["2022-07-17"], progress=False))
    first, second = (each.to_pandas() for each in results)
    assert first["value"].tolist() == second["value"].tolist()
    rows = first.query("forecaster == 'model'")
    miss = np.log1p(rows["observed"]) - np.log1p(rows["value"])
    expected = 2 * np.mean(miss * (rows["quantile"] - (miss < 0)))
    assert results[0].summary().loc[("cases", "model"), "wis_log"] == pytest.approx(expected)
    assert results[0].summary().loc[("cases", "model"), "coverage_95"] == 1


def test_profiles_and_oscillation_work_on_a_fit_with_drift(sampled):
    fit = sampled[0]
    profile, row = je.profile(fit, "epsilon"), fit.parameters["epsilon"]
    assert (profile.low, profile.high) == pytest.approx((row["low"], row["high"]), rel=0.25)
    waves = je.oscillation(fit, over={})
    assert "drift-held" in dict(waves.warnings) and waves.probability == 0
    latest = fit.drift["beta"]["estimate"][-1]
    assert float(waves.draws["beta"].median()) == pytest.approx(latest, rel=0.05)


def test_the_long_run_leaves_out_the_draws_whose_path_fails(sampled, monkeypatch):
    kind = type(sampled[0].likelihood())
    smooth = kind.smooth

    def spoilt(*arguments):
        found = smooth(*arguments)
        lost = np.arange(len(found.drift["beta"]))[:, None] < 7
        return found._replace(drift={"beta": np.where(lost, np.nan, found.drift["beta"])})

    monkeypatch.setattr(kind, "smooth", spoilt)
    waves = je.oscillation(sampled[0], over={})
    assert f"7 of {waves.draws.sizes['draw'] + 7} draws" in dict(waves.warnings)["failed-solves"]


def test_the_command_gives_the_fitted_values_and_the_path(sampled, folder, command):
    result = command("fit", folder / "waves.toml", "--method", "mle", "--starts", 4, "--json").json
    np.testing.assert_allclose(result["fitted"]["cases"], sampled[0].fitted["cases"], rtol=0.05)
    assert list(result["drift"]["beta"]) == ["t", "estimate", "low", "high"]
    assert result["feedback"]["gain"] > result["feedback"]["threshold"]
    study = je.load_study(folder / "waves.toml")
    function = je.log_likelihood(study.model, list(study.data.observed), population=1e7)
    found = {name: row["estimate"] for name, row in result["parameters"].items()}
    assert function(sampled[0].fixed | found) == pytest.approx(result["log_likelihood"], abs=0.01)


def test_a_score_one_step_ahead_is_not_called_leave_one_out(sampled):
    ranking = je.compare({"one": sampled[0], "same": sampled[0]})
    table = ranking.to_pandas()
    assert table["elpd_one_step"].tolist() == table["elpd_loo"].tolist()
    for shown in (ranking.describe(), ranking._repr_html_()):
        assert "elpd_one_step" in shown and "_loo" not in shown
