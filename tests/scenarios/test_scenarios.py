"""Scenarios against equations that SciPy solves, and what must be exactly zero."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

PEOPLE, WEEKS, START = 1e6, 8, pd.Timestamp("2021-01-04")
TRUTH = {"beta": 0.3, "gamma": 0.15, "omega": 0.0, "I0": 1e-4, "share": 0.3, "cut": 0.3}
QUICK = {"method": "map", "starts": 1, "draws": 25, "progress": False, "population": PEOPLE}


def date(day):
    return str((START + pd.Timedelta(days=day)).date())


def by_hand(weeks, change=lambda t, p: p, lockdown=(21, 42)):
    """Each week's reports and deaths, by one solve for each day."""

    def rates(t, y, p):
        S, I, R = y[:3]
        new = p["beta"] * S * I
        waning, recovery = p["omega"] * R, p["gamma"] * I
        return [waning - new, new - recovery, recovery - waning, p["share"] * new, 0.01 * recovery]

    ys = [np.array([1 - TRUTH["I0"], TRUTH["I0"], 0, 0, 0])]
    for day in range(7 * weeks):
        p = change(day, TRUTH)
        p = p | {"beta": p["beta"] * (1 - p["cut"] * (lockdown[0] <= day < lockdown[1]))}
        ys.append(solve_ivp(rates, (0, 1), ys[-1], args=(p,), rtol=1e-10, atol=1e-16).y[:, -1])
    return PEOPLE * np.diff(np.array(ys)[::7, 3:], axis=0).T


def weekly(values, name, **options):
    table = pd.DataFrame({"date": [date(7 * x) for x in range(len(values))], name: np.rint(values)})
    return je.Observed(replace(je.read_series(table), name=name), **options)


def model(**options):
    flows = [
        je.Flow("infection", "S", "I", "beta * S * I"),
        je.Flow("recovery", "I", "R", "gamma * I"),
        je.Flow("waning", "R", "S", "omega * R"),
    ]
    return je.from_flows(
        ["S", "I", "R"], flows, policy=[je.Intervention(21, "cut", end=42)], **options
    )


def fit_of(model, params=TRUTH, **options):
    """Only the noise is estimated, so that every draw has the true course."""
    cases, deaths = by_hand(WEEKS)
    series = [
        weekly(cases, "cases", reporting="share"),
        weekly(deaths, "deaths", measures="recovery", reporting=0.01),
    ]
    return je.fit(model, series, params, **QUICK | options)


@pytest.fixture(scope="module")
def fit():
    return fit_of(model())


def medians(differences, scenario="difference"):
    table = differences.to_pandas().query("scenario == @scenario and quantile == 0.5")
    return np.array([rows["value"] for _, rows in table.groupby("series")])


def times(name, factor):
    return {name: lambda draws: factor * draws[name]}


def test_a_forecast_with_changes_between_two_dates(fit):
    change = times("beta", 0.6) | {"omega": 0.05, "share": 0.5}
    ahead = je.forecast(fit, 28, change=change, since=date(65), until=date(75))
    new = {"beta": 0.18, "omega": 0.05, "share": 0.5}
    unchanged, changed = (
        by_hand(12, x)[:, WEEKS:]
        for x in (lambda t, p: p, lambda t, p: p | new if 65 <= t < 75 else p)
    )
    assert medians(ahead.differences, "unchanged") == pytest.approx(unchanged, rel=1e-5)
    assert medians(ahead.differences) == pytest.approx(changed - unchanged, rel=1e-4, abs=0)
    total = ahead.differences.summary().loc["deaths", "difference"]
    assert total["median"] == pytest.approx((changed - unchanged)[1].sum(), rel=1e-4)
    assert ahead.to_pandas().equals(je.forecast(fit, 28).to_pandas())
    same = je.forecast(fit, 28, change={name: TRUTH[name] for name in change}).differences
    assert not medians(same).any()
    assert same.summary().loc[("infections since time 0", "difference"), "high"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "change", "lockdown", "quiet_weeks"),
    [
        ({"move": {date(21): date(16)}}, None, (16, 42), 2),
        ({"move": {date(42): timedelta(days=3)}}, None, (21, 45), 6),
        ({"move": {"cut": timedelta(days=-7)}}, None, (14, 35), 2),
        (
            {"changes": {"cut": 0.6}, "move": {"all": timedelta(days=2)}},
            lambda t, p: p | {"cut": 0.6},
            (23, 44),
            3,
        ),
        (
            {"changes": {"beta": 0.2}, "since": date(30)},
            lambda t, p: p | {"beta": 0.2} if t >= 30 else p,
            (21, 42),
            4,
        ),
    ],
)
def test_a_counterfactual_with_dates(fit, options, change, lockdown, quiet_weeks):
    found = medians(je.counterfactual(fit, days=70, **options).differences)
    expected = by_hand(10, change or (lambda t, p: p), lockdown) - by_hand(10)
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-3)
    assert not found[:, :quiet_weeks].any() and found[:, quiet_weeks].all()


@pytest.mark.parametrize(
    ("ask", "options", "message"),
    [
        (je.forecast, {"change": {"beta": 0.1}, "since": date(50)}, "which the data cover"),
        (je.forecast, {"change": {"beta": 0.1}, "since": date(70)}, "forecast has ended"),
        (je.forecast, {"change": {"beta": 0.1}, "since": 60}, "own clock"),
        (je.forecast, {"change": {"beta": 0.1}, "until": date(56)}, "end before it starts"),
        (je.forecast, {"change": {"I0": 0.1}}, "I0 cannot change from a date.*sets the start"),
        (je.forecast, {"change": {"betta": 0.1}}, "betta"),
        (je.forecast, {"change": {"share": 2}}, "share = 2 is out of range"),
        (je.forecast, {"since": date(60)}, "dates of a change"),
        (je.counterfactual, {"changes": {"beta": 0.1}, "since": date(56)}, "has ended"),
        (je.counterfactual, {"move": {date(20): date(10)}}, f"all, cut, {date(21)}, {date(42)}"),
        (je.counterfactual, {"move": {date(21): date(43)}}, "end before it starts"),
        (je.counterfactual, {"move": {"all": date(10)}}, "no one date"),
        (je.counterfactual, {"move": {"cut": date(9), date(21): date(8)}}, "moved twice"),
    ],
)
def test_refusals(fit, ask, options, message):
    with pytest.raises(je.InputError, match=message):
        ask(fit, **options)


@pytest.mark.slow
def test_the_commands_keep_each_scenario(fit, command, tmp_path):
    def keys(*words):
        return command(*words, "--json").json

    saved = fit.save(tmp_path / "town-fit.nc")
    first = keys("counterfactual", saved, "--change", "beta=0.2")
    before = {name: Path(name).read_bytes() for name in first["files"]}
    second = keys("counterfactual", saved, "--change", "beta=0.25")
    assert Path(first["files"][0]).name == "town-counterfactual.csv"
    assert Path(second["files"][0]).name == "town-counterfactual-beta-0_25.csv"
    assert before == {name: Path(name).read_bytes() for name in first["files"]}
    assert keys("counterfactual", saved, "--change", "beta=0.25")["files"] == second["files"]
    averted = (by_hand(8, lambda t, p: p | {"beta": 0.2}) - by_hand(8))[1].sum()
    assert first["differences"][-1]["median"] == pytest.approx(averted, rel=1e-4)
    ahead = keys("forecast", saved, "--multiply", "beta=0.5", "--since", date(60))
    averted = (by_hand(10, lambda t, p: p | {"beta": 0.15} if t >= 60 else p) - by_hand(10))[
        1
    ].sum()
    assert ahead["differences"][5]["median"] == pytest.approx(averted, rel=1e-4)
    assert Path(ahead["files"][3]).name == f"town-scenario-beta-times-0_5-since-{date(60)}.png"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "options"),
    [({"drift": [je.Drift("beta", 0.05)]}, {}), ({}, {"particles": 200})],
    ids=["drift", "particles"],
)
def test_both_scenarios_meet_the_same_chance(parts, options):
    fit = fit_of(model(**parts), TRUTH | {"dispersion": 200.0, "share": "estimate"}, **options)

    def differences(factor):
        return je.forecast(fit, 21, change=times("beta", factor), since=date(63)).differences

    assert not differences(1.0).to_pandas().query("scenario == 'difference'")["value"].any()
    found = differences(0.8)
    table = found.to_pandas().query("scenario == 'difference'")
    assert not table[table["date"] < date(63)]["value"].any()
    expected = (by_hand(11, lambda t, p: p | {"beta": 0.24} if t >= 63 else p) - by_hand(11))[0]
    cases = found.summary().loc["cases"]
    assert cases.loc["difference", "low"] < expected.sum() < cases.loc["difference", "high"] < 0
    # Unpaired, the difference would be wider than either scenario.
    width = cases["high"] - cases["low"]
    assert width["difference"] < 0.6 * width["unchanged"]


@pytest.mark.slow
def test_a_change_for_one_group():
    contacts, shares = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([0.5, 0.5])
    groups = je.Groups(["young", "old"], PEOPLE * shares, contacts)
    params = {"beta": 0.1, "gamma": 0.15, "I0": 1e-4}

    def cases(factor):
        def rates(t, y, beta):
            S, I = y.reshape(2, 2)
            new = beta * S * (contacts @ (I / shares))
            return np.ravel([-new, new - params["gamma"] * I])

        ys = [np.outer([1 - params["I0"], params["I0"]], shares).ravel()]
        for week in range(10):
            beta = params["beta"] * np.array([factor if week >= 9 else 1, 1])
            ys.append(
                solve_ivp(rates, (0, 7), ys[-1], args=(beta,), rtol=1e-10, atol=1e-16).y[:, -1]
            )
        return -PEOPLE * np.diff(np.array(ys)[:, :2].sum(axis=1))

    flows = [
        je.Flow("infection", "S", "I", "beta * S * I"),
        je.Flow("recovery", "I", "R", "gamma * I"),
    ]
    grouped = je.from_flows(["S", "I", "R"], flows, groups=groups)
    fit = je.fit(grouped, weekly(cases(1)[:WEEKS], "cases"), params, **QUICK)
    ahead = je.forecast(fit, 14, change=times("beta[young]", 0.4), since=date(63))
    assert medians(ahead.differences)[0] == pytest.approx((cases(0.4) - cases(1))[WEEKS:], rel=1e-4)


@pytest.mark.slow
def test_what_is_averted_counts_the_reports_still_to_come():
    known = np.append(np.ones(WEEKS - 1), 0.5)
    cases = weekly(known * by_hand(WEEKS)[0], "cases", reporting="share", completeness=[0.5])
    fit = je.fit(model(), cases, TRUTH, **QUICK)
    averted = by_hand(WEEKS, lambda t, p: p | {"beta": 0.2}) - by_hand(WEEKS)
    found = medians(je.counterfactual(fit, {"beta": 0.2}).differences)
    assert found[0] == pytest.approx(averted[0], rel=1e-4)
