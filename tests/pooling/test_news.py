"""A message that is an observed series."""

from datetime import datetime

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.models.recipe import from_recipe, recipe

DEATHS = np.array([70.0, 700, 1400, 350])
SERIES = je.Series(DEATHS, 7.0 * np.arange(5), datetime(2020, 3, 2), "deaths")
NEWS = je.News.of(SERIES, population=1e6)
PARAMS = {"beta": 0.4, "gamma": 0.2, "zeta": 2e4, "epsilon": 0.1, "I0": 1e-3}
FLOWS = [je.Flow("infection", "S", "I", "beta*S*I"), je.Flow("recovery", "I", "R", "gamma*I")]
STUDY = """
[model]
population = 1e6
start = 2020-02-28
[parameters]
beta = 0.4
gamma = 0.2
zeta = 2e4
epsilon = 0.1
I0 = 1e-3
k = 1
[news]
file = "deaths.csv"
value = "deaths"
population = 1e6
"""


def by_hand(days, lead=0.0):
    """Nothing is heard before the news begins, and its last value holds after it ends."""

    def rates(t, y):
        S, I, M = y
        news = 0.0 if t < lead else DEATHS[min(int((t - lead) // 7), 3)] / 7e6
        new = 0.4 * S * I / (1 + 2e4 * M)
        return [-new, new - 0.2 * I, 0.1 * (news - M)]

    start = [1 - 1e-3, 1e-3, 0]
    return solve_ivp(rates, (0, days[-1]), start, t_eval=days, rtol=1e-11, atol=1e-15).y


@pytest.fixture
def study(tmp_path):
    rows = [f"{day},{count:g}" for day, count in zip(SERIES.dates.astype("M8[D]"), DEATHS)]  # noqa: B905
    (tmp_path / "deaths.csv").write_text("\n".join(["date,deaths", *rows]))
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_a_study_puts_the_news_on_its_clock_and_says_when_it_runs_out(study, command):
    result = command("simulate", study, "--days", 50, "--json").json
    expected = by_hand(np.arange(51.0), lead=3)
    np.testing.assert_allclose(result["states"]["I"], expected[1], rtol=1e-6)
    np.testing.assert_allclose(result["states"]["M"], expected[2], rtol=1e-6, atol=1e-12)
    assert "19 days" in {each["code"]: each["message"] for each in result["warnings"]}["news-held"]


def test_own_flows_hear_it_alone_or_mixed_and_can_be_saved():
    states = ["S", "I", "R"]
    alone = je.from_flows(states, FLOWS, message=NEWS, response="hyperbolic")
    mixed = je.from_flows(states, FLOWS, message="I + news", response="hyperbolic", policy=[NEWS])
    y = np.array([0.9, 0.1, 0.0, 0.0])
    assert alone(8.0, y, PARAMS)[3] == pytest.approx(0.1 * 1e-4)
    assert mixed(8.0, y, PARAMS)[3] == pytest.approx(0.1 * (0.1 + 1e-4))
    assert alone.hears_only_news and not mixed.hears_only_news
    for model in (alone, mixed, je.SEIR(message=NEWS)):
        assert from_recipe(recipe(model)) == model
    with pytest.raises(je.InputError, match="Nothing reads the news"):
        je.from_flows(states, FLOWS, policy=[NEWS])


def test_a_fixed_delay_hears_the_news_of_that_long_ago():
    params = {name: value for name, value in PARAMS.items() if name != "epsilon"} | {"delay": 5.0}
    run = je.simulate(je.SIR(message=NEWS, kernel="fixed"), params, np.array([0, 4, 6, 13.0, 20]))
    np.testing.assert_allclose(run["M"], [0, 0, 1e-5, 1e-4, 2e-4], atol=1e-12)


def test_with_no_loop_there_is_no_hopf_point_and_r0_leaves_the_news_out():
    model, params = je.SIR(message=NEWS, kernel="instant"), PARAMS | {"mu": 1e-3}
    assert je.reproduction_number(model, params) == pytest.approx(0.4 / 0.201)
    with pytest.raises(je.InputError, match="no feedback loop"):
        je.hopf_points(model, params, zeta=(1, 1e5))


def test_gaps_and_corrections_hold_the_value_before():
    series = je.Series(np.array([np.nan, 4, -2, np.nan, 6, np.nan]), np.arange(7.0))
    with pytest.warns(UserWarning, match="4 missing or negative"):
        news = je.News.of(series)
    assert (news.days[0], news.values, news.end) == (1, (4, 4, 4, 6, 6), 6)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[model]", '[model]\nmessage = "incidence"', r"nothing reads \[news\]"),
        (STUDY[STUDY.index("[news]") :], "", None),
        ('value = "deaths"', 'value = "deeths"', r"\[news\].*deaths"),
    ],
)
def test_a_study_says_what_is_wrong_with_its_news(study, old, new, words):
    study.write_text(STUDY.replace(old, new))
    with pytest.raises(je.InputError, match=words or r"needs a \[news\] table"):
        je.load_study(study, {} if words else {"model.message": "news"})


def test_the_message_can_be_changed_for_one_run(study):
    assert je.load_study(study, {"model.message": "prevalence"}).model == je.SIR()


def test_random_runs_among_very_many_hear_the_same_news(study, command):
    words = ("--days", 50, "--runs", 8, "--set", "model.population=1e12", "--json")
    result = command("simulate", study, *words).json
    np.testing.assert_allclose(result["states"]["I"], by_hand(np.arange(51.0), 3)[1], rtol=1e-3)
