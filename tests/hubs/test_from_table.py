"""From a table of counts to forecasts, with no study. All counts here are simulated."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hubverse_rules import accepted
from test_hub_files import made_up

import jaxepi as je
from jaxepi.realtime import mechanistic

QUICK = ("--member", "autoregression")
SIZES = {"01": 60.0, "06": 900.0, "US": 8000.0}
LAST = pd.Timestamp("2030-12-28")  # A Saturday.


def expected(weeks_after_last):
    return np.exp(1.5 * np.sin(2 * np.pi * np.asarray(weeks_after_last) / 40))


def waves(weeks=110, sizes=SIZES):
    """Waves of 40 weeks, which are rising fastest at the end."""
    rng, back = np.random.default_rng(0), np.arange(1 - weeks, 1)
    dates = LAST + pd.to_timedelta(7 * back, "D")
    return pd.concat(
        pd.DataFrame({"week_ending": dates, "place": name}).assign(
            cases=rng.negative_binomial(200, 200 / (200 + size * expected(back))),
            deaths=rng.poisson(0.05 * size * expected(back - 2)),
        )
        for name, size in sizes.items()
    )


def regions(table, *values):
    read = {"date": "week_ending", "dated_by": "end"}
    return {
        name: [je.read_series(rows, value=value, **read) for value in values or ["cases"]]
        for name, rows in table.groupby("place")
    }


def quick(series, **options):
    return je.auto_forecast(series, members=["autoregression"], progress=False, **options)


def assert_foreseen(quantiles, target="cases", lag=0, share=1.0):
    """The intervals hold the true means, and the medians beat the last true mean by a third."""
    rows = pd.DataFrame(quantiles).query("target == @target")
    wide = rows.pivot(index=["location", "target_end_date"], columns="quantile", values="value")
    places, ends = zip(*wide.index, strict=True)
    weeks = (pd.to_datetime(ends) - LAST).days // 7
    truth = share * np.array([SIZES[x] for x in places]) * expected(weeks - lag)
    assert sorted({*weeks}) == [1, 2, 3, 4] and (np.diff(wide) >= 0).all()
    assert ((wide[0.025] < truth) & (truth < wide[0.975])).all()
    flat = np.log(expected(weeks - lag) / expected(-lag)).mean()
    assert np.abs(np.log(wide[0.5] / truth)).mean() < 2 / 3 * flat


def test_the_command_forecasts_and_saves_a_study_of_what_it_fitted(command, monkeypatch):
    waves().drop(columns="deaths").to_csv("counts.csv", index=False)
    fitted, run_on = [], mechanistic._run_on
    monkeypatch.setattr(mechanistic, "_run_on", lambda *x: fitted.append(x[:2]) or run_on(*x))
    monkeypatch.setattr(mechanistic, "map_threads", lambda *given: [*map(*given)])
    flags = ("--each", "place", *QUICK, "--member", "reaction", "--json")
    found = command("forecast", "counts.csv", *flags).json
    assert_foreseen(found["quantiles"])
    assert found["members"] == pytest.approx({"autoregression": 0.6, "reaction": 0.4})
    assert [x["code"] for x in found["warnings"]] == ["dated-by-end"] and found["failed"] == {}
    assert Path("jaxepi-out/counts-forecast.html").read_text().count("<img") == 3

    # The total is fitted first, and then the first region, which the study is of.
    (density, data), (path,) = fitted[1], map(Path, found["studies"])
    study = je.load_study(path)
    (series,) = study.data.observed
    assert series.series.values.tolist() == data.observed[0].series.values.tolist()
    assert study.population == data.population
    common = density.parameters[mechanistic._COMMON]
    assert np.ptp(np.log(common)) > 0.05
    assert study.model.policy[0].values == pytest.approx(common)

    path.write_text(edited := path.read_text().replace("timescale = 70", "timescale = 99"))
    again = command("forecast", "counts.csv", *flags).json
    assert path.read_text() == edited and again["studies"] != found["studies"]
    assert again["quantiles"] == found["quantiles"]

    def lost(like, data, *rest):
        if data.population == study.population:
            raise je.ConvergenceError("its search did not converge")
        return run_on(like, data, *rest)

    monkeypatch.setattr(mechanistic, "_run_on", lost)
    result = je.auto_forecast(regions(waves()), members=["reaction"], progress=False)
    told = dict(result.warnings)
    assert "in 01," in told["member-failed"] and told["fallback"].startswith("01:")
    assert (
        result.summary()
        .loc["cases", "01"]
        .equals(quick(regions(waves())).summary().loc["cases", "01"])
    )


@pytest.mark.slow
def test_all_members_forecast_cases_and_the_deaths_that_follow(tmp_path):
    result = je.auto_forecast(regions(waves(), "deaths", "cases"), progress=False)
    assert [*result.weights] == ["autoregression", "reaction", "immunity", "shares"]
    assert_foreseen(result.to_pandas())
    assert_foreseen(result.to_pandas(), "deaths", lag=2, share=0.05)
    studies = [*map(je.load_study, result.write_studies(tmp_path))]
    assert [x.link for x in studies[-1].model.drift] == ["log", "logit", "logit"]


@pytest.mark.slow
def test_the_released_recipe_still_forecasts():
    recipe = runpy.run_path(str(Path(__file__).parents[2] / "fitting/forecast_recipe.py"))
    weekly = waves().query("place == 'US'").set_index("week_ending")
    fits = recipe["fit_members"](weekly.rename(columns={"cases": "case", "deaths": "death"}), 1e7)
    rows = je.forecast([*fits.values()], 7).to_pandas().set_index(["series", "quantile"])["value"]
    assert rows["case", 0.025] < SIZES["US"] * expected(1) < rows["case", 0.975]


def test_several_series_are_columns_or_rows(command):
    (wide := waves()).to_csv("wide.csv", index=False)
    wide.melt(["week_ending", "place"], var_name="what").to_csv("long.csv", index=False)
    flags = ("--each", "place", *QUICK, "--json")
    one = command("forecast", "wide.csv", "--value", "cases,deaths", *flags).json
    other = command("forecast", "long.csv", "--series-by", "what", *flags).json
    assert one["quantiles"] == other["quantiles"]
    assert_foreseen(one["quantiles"], "deaths", lag=2, share=0.05)


def test_a_table_with_a_column_for_each_date_has_one_series(command):
    waves().pivot(index="place", columns="week_ending", values="cases").to_csv("wide.csv")
    found = command("forecast", "wide.csv", "--each", "place", *QUICK, "--json").json
    assert_foreseen(found["quantiles"], "count")


def test_a_region_that_cannot_be_forecast_is_named_and_the_others_go_on(command):
    table = waves(sizes=SIZES | dict.fromkeys(["text", "new", "<b>=none", "late"], 50.0))
    table = table.drop(columns="deaths").astype({"cases": object}).reset_index(drop=True)
    age = (LAST - table["week_ending"]).dt.days // 7
    table.loc[(table["place"] == "text") & (age == 9), "cases"] = "many"
    table.loc[table["place"] == "<b>=none", "cases"] = 0
    dropped = ((table["place"] == "new") & (age > 2)) | ((table["place"] == "late") & (age < 2))
    table[~dropped].to_csv("counts.csv", index=False)
    found = command("forecast", "counts.csv", "--each", "place", *QUICK, "--json").json
    told = {x["code"]: x["message"] for x in found["warnings"]}
    assert [*found["failed"]] == ["text"] and "many" in told["no-forecast"]
    assert told["fallback"].startswith("new:") and "late" in told["stale"]
    medians = pd.DataFrame(found["quantiles"]).query("quantile == 0.5").groupby("location")["value"]
    assert len(medians) == 6 and medians.max()["<b>=none"] < 1
    page = Path("jaxepi-out/counts-forecast.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;=none" in page


def versions(table):
    """The newest week is 70% complete on the Wednesday after it, and final a week later."""
    first = table.assign(known=table["week_ending"] + pd.Timedelta(days=4))
    final = first.assign(known=first["known"] + pd.Timedelta(days=7))
    first["cases"] = (0.7 * first["cases"]).round().astype(int)
    return pd.concat([first, final]).drop(columns="deaths")


def test_a_hubs_file_is_made_from_what_was_known_before_its_date(command, tmp_path):
    table, tasks = versions(waves()), made_up(tmp_path)
    table.to_csv("all.csv", index=False)
    table[table["known"] < "2031-01-04"].to_csv("then.csv", index=False)
    flags = ("--each", "place", "--known", "known", "--hub", tasks, "--team", "a-b", *QUICK)
    later = command("forecast", "all.csv", *flags, "--reference-date", "2031-01-04", "--json").json
    found = command("forecast", "then.csv", *flags, "--json").json
    assert later["quantiles"] == found["quantiles"] and found["reference_date"] == "2031-01-04"
    accepted(Path(found["hub_file"]), tasks)
    rows = pd.read_csv(found["hub_file"], dtype={"location": str})
    assert {*rows["location"]} == {*SIZES} and {*rows["horizon"]} == {0, 1, 2}
    newest = {x["location"]: x for x in found["nowcast"] if x["week_ending"] >= "2030-12-28"}
    assert newest["US"]["nowcast"] == pytest.approx(waves()["cases"].iloc[-1], rel=0.01)


def test_days_are_summed_to_the_weeks_of_a_hub(command, tmp_path):
    days = pd.date_range(end=LAST + pd.Timedelta(days=3), periods=200)
    pd.DataFrame({"date": days, "admissions": 100}).to_csv("daily.csv", index=False)
    flags = ("--hub", made_up(tmp_path), "--team", "a-b", "--location", "6", *QUICK, "--json")
    rows = pd.read_csv(command("forecast", "daily.csv", *flags).json["hub_file"], dtype=str)
    assert rows["target_end_date"].min() == "2031-01-04" and {*rows["location"]} == {"06"}
    medians = rows.loc[rows["output_type_id"] == "0.5", "value"].astype(float)
    assert medians.to_numpy() == pytest.approx(700, rel=0.03)


def test_a_stated_completeness_restores_the_newest_count(tmp_path):
    table = waves()
    whole = quick(regions(table))
    table.loc[table["week_ending"] == LAST, "cases"] //= 2
    low, mended = (quick(regions(table), completeness=x) for x in (None, [0.5]))
    ratios = [(x.summary()[0.5] / whole.summary()[0.5]).mean() for x in (low, mended)]
    assert abs(np.log(ratios[1])) < abs(np.log(ratios[0])) / 3
    assert mended.history()["nowcast"].tolist() == pytest.approx(whole.history()["count"], abs=1)
    assert je.write_report(mended, tmp_path / "page.html").read_text().count("<img") == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("counts.csv --each place --backtest", "--backtest is for a study"),
        ("counts.csv --each place --change beta=1", "--change is for a study"),
        ("counts.csv --each place --member trend", "no member 'trend'"),
        ("counts.csv --each place --days 200", "1 to 91 days"),
        ("counts.csv --each town", "town"),
        ("counts.csv", "place"),
        ("counts.csv study.toml", "one table"),
        ("study.toml --each place", "--each is for a table"),
        ("counts.csv --each place --hub tasks.json --team a-b", "no location 'Mars'"),
        ("rates.csv --each place", "not counts"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_fit(command, tmp_path, words, message):
    made_up(tmp_path)
    table = waves(20, {"01": 9.0, "Mars": 9.0}).drop(columns="deaths")
    table.to_csv("counts.csv", index=False)
    table.assign(cases=table["cases"] / 7 + 0.01).to_csv("rates.csv", index=False)
    outcome = command("forecast", *words.split())
    assert outcome.code == 2 and message in outcome.err
    assert not [*Path("jaxepi-out").glob("*")]
