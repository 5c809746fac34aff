"""Fits of a simulated outbreak whose newest counts are still coming in."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.inference.observations.incomplete import final_values, learnt_together
from jaxepi.inference.observations.noise import NOISES
from jaxepi.inference.questions.scores import LEVELS, scores

MODEL, PEOPLE, DAYS = je.SIR(response="none"), 1e6, 50
TRUTH = {"beta": 0.32, "gamma": 0.2, "I0": 1e-4}
SHARES = np.array([0.2, 0.5, 0.8, 1.0])
FIRST = pd.Timestamp("2024-01-01")
STUDY = """
[model]
response = "none"
population = 1e6
[parameters]
beta = "estimate"
gamma = 0.2
I0 = "estimate"
[[series]]
file = "versions.csv"
known = "as_of"
noise = "poisson"
where = { region = "01" }
"""


@pytest.fixture(scope="module")
def course():
    """New infections by day, and Rt, from SciPy."""
    from scipy.integrate import solve_ivp

    def field(_, y):
        return -0.32 * y[0] * y[1], (0.32 * y[0] - 0.2) * y[1]

    days = np.arange(DAYS + 8)
    S = solve_ivp(field, (0, days[-1]), [1 - 1e-4, 1e-4], t_eval=days, rtol=1e-11, atol=1e-14).y[0]
    return -PEOPLE * np.diff(S), 1.6 * S


def versions(means, seed, days=DAYS):
    """The table up to the last day, and the final counts."""
    rng = np.random.default_rng(seed)
    totals = np.cumsum(rng.poisson(means[:days, None] * np.diff(SHARES, prepend=0)), axis=1)
    rows = [(t, t + lag, totals[t, lag]) for t in range(days) for lag in range(4) if t + lag < days]
    table = pd.DataFrame(rows, columns=["date", "as_of", "cases"])
    dates = {x: FIRST + pd.to_timedelta(table[x], "D") for x in ("date", "as_of")}
    return table.assign(**dates), totals[:, -1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, course):
    folder = tmp_path_factory.mktemp("versions")
    tables = [versions(course[0], seed)[0].assign(region=f"0{seed}") for seed in (1, 2)]
    # The third region has only its latest version, and so no revision of its own to learn from.
    latest = versions(course[0], 3)[0].drop_duplicates("date", keep="last")
    tables.append(latest.assign(region="03", as_of=latest.as_of.max()))
    pd.concat(tables).to_csv(folder / "versions.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return folder


@pytest.fixture(scope="module")
def fit(folder):
    return je.load_study(folder / "study.toml").fit(method="map", starts=2, progress=False)


@pytest.mark.parametrize("noise", ["poisson", "negative-binomial", "lognormal", "normal"])
def test_the_likelihood_is_that_of_a_share_of_the_final_value(course, noise):
    mean, share, sd = course[0][:4] * [1, 1, 0.9, 0.5], [0.5, 0.9], np.array([0, 0, 0.1, 0.3])
    values, variance = np.array([30.0, 41, 35, 28]), np.expm1(sd**2)
    spread = {"poisson": None, "negative-binomial": 20.0, "lognormal": 0.2, "normal": 5.0}[noise]
    known = {"share": share, "sd": sd[:1:-1]}
    observed = je.Observed(values, noise=noise, noise_parameter=spread, completeness=known)
    if noise == "lognormal":
        terms = stats.lognorm.logpdf(values, np.hypot(0.2, sd), scale=mean)
    elif noise == "normal":
        terms = stats.norm.logpdf(values, mean, np.sqrt(25 + variance * values**2))
    else:
        excess = (1 + variance) * (1 + 1 / (spread or np.inf)) - 1
        size = 1 / np.where(excess, excess, 1)
        terms = stats.nbinom.logpmf(values, size, size / (size + mean))
        terms = np.where(excess, terms, stats.poisson.logpmf(values, mean))
    found = je.log_likelihood(MODEL, observed, population=PEOPLE)(TRUTH)
    assert found == pytest.approx(terms.sum(), abs=1e-4)


@pytest.mark.parametrize("noise", ["negative-binomial", "lognormal"])
@pytest.mark.parametrize("share", [0.05, 0.6])
def test_nowcasts_are_calibrated(noise, share):
    rng, count, sd = np.random.default_rng(0), 600, 0.2
    shares = share * np.exp(sd * rng.normal(size=count) - sd**2 / 2 * (noise != "lognormal"))
    spread = 0.3 if noise == "lognormal" else 10.0
    final = NOISES[noise].sample(rng, np.full(count, 300.0), spread)
    values = final * shares
    if noise != "lognormal":
        values = rng.binomial(final.astype(int), shares.clip(max=1))
    mean = np.full((100, count), 300.0)
    draws = final_values(NOISES[noise], values, share, sd, mean, [spread], rng)
    ranks = ((draws < final).sum(axis=0) + rng.random(count) * ((draws == final).sum(0) + 1)) / 101
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


def test_regions_learn_together(folder):
    study = je.load_study(folder / "study.toml")
    (observed,) = study.where("region", "03").data.observed
    assert observed.completeness.share == pytest.approx(SHARES[:3], abs=0.02)
    series = [
        je.read_series(folder / "versions.csv", known="as_of", where={"region": region})
        for region in ("01", "02", "03")
    ]
    assert learnt_together(series)[2].completeness.share == pytest.approx(SHARES[:3], abs=0.02)
    alone = je.log_density(MODEL, series[2], TRUTH | {"beta": "estimate"}, population=PEOPLE)
    assert "few-versions" in dict(alone.warnings)


@pytest.mark.slow
def test_a_fit_nowcasts_and_forecasts_final_counts(fit, course, tmp_path):
    assert fit.estimates["beta"] == pytest.approx(0.32, rel=0.005)
    table, final = je.load_fit(fit.save(tmp_path / "fit.nc")).nowcast(), versions(course[0], 1)[1]
    pd.testing.assert_frame_equal(table, fit.nowcast())
    newest = table.tail(3)
    assert newest.share.tolist() == pytest.approx(SHARES[2::-1], abs=0.02)
    assert ((newest.low <= final[-3:]) & (final[-3:] <= newest.high)).all()
    assert (newest.high - newest.low < 0.1 * final[-3:]).all()
    assert newest.Rt.tolist() == pytest.approx(course[1][DAYS - 2 : DAYS + 1], rel=0.005)
    assert je.forecast(fit, 7).summary()[0.5].values == pytest.approx(course[0][DAYS:], rel=0.02)
    page = je.write_report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>Nowcast</h2>" in page and f"{newest.reported.iloc[-1]:,.0f}" in page


@pytest.mark.slow
def test_a_backtest_sees_only_what_was_known(fit, course):
    origin, final = FIRST + pd.Timedelta(days=35), versions(course[0], 1)[1]
    table = je.backtest(fit, 7, origins=[origin], progress=False).to_pandas()
    median = table[table["quantile"] == 0.5].set_index("forecaster")
    assert median.loc["model", "observed"].tolist() == final[35:42].tolist()
    assert median.loc["model", "value"].values == pytest.approx(course[0][35:42], rel=0.04)
    # Yesterday's count was half in.
    then = fit.data.observed[0].series.as_of(origin).values[-2]
    assert (median.loc["last value", "value"] == then).all() and then < 0.6 * final[34]

    later = versions(course[0], 1)[0]
    later.loc[later.as_of > origin, "cases"] *= 2
    observed = je.Observed(je.read_series(later, known="as_of"), noise="poisson")
    params = TRUTH | {"beta": "estimate", "I0": "estimate"}
    other = je.fit(MODEL, observed, params, population=PEOPLE, method="map", starts=2)
    again = je.backtest(other, 7, origins=[origin], progress=False).to_pandas()
    assert again.value.tolist() == table.value.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["drift", "student-t", "particles"])
def test_every_filter_allows_for_it(course, kind):
    """Stating the shares is the same as scaling the share reported by them."""
    drift = je.Drift("beta", 0.02, steps="student-t" if kind == "student-t" else "normal")
    model = MODEL if kind == "particles" else je.SIR(response="none", drift=drift)
    values = np.random.default_rng(0).poisson(course[0][:20] / 2) * 1.0
    options = {"population": PEOPLE, "particles": 200 * (kind == "particles")}
    stated = je.Observed(values, completeness={"share": [0.5] * 20, "sd": 0})
    one, other = (
        je.log_likelihood(model, each, **options)(TRUTH | {"dispersion": 30.0})
        for each in (stated, je.Observed(values, reporting=0.5))
    )
    assert float(one) == pytest.approx(float(other), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--share", "beta"]])
def test_the_command_nowcasts_each_region(command, folder, course, flags):
    words = ["fit", folder / "study.toml", "--each", "region", "--method", "map", "--starts", 2]
    fits = command(*words, *flags, "--json").json["fits"]
    for seed in (1, 2, 3):
        newest = fits[f"0{seed}"]["nowcast"][-1]
        assert newest["date"] == "2024-02-19"
        assert newest["estimate"] == pytest.approx(versions(course[0], seed)[1][-1], rel=0.04)
        assert newest["Rt_low"] < newest["Rt"] < newest["Rt_high"]


@pytest.mark.slow
def test_people_hear_the_completed_counts_as_they_were_known(course):
    series = je.read_series(versions(course[0], 1)[0], known="as_of")
    params = TRUTH | {"beta": "estimate", "zeta": 1.0, "epsilon": 0.2}
    fit = je.fit(je.SIR(hears="cases"), series, params, population=PEOPLE, method="map", starts=2)
    assert fit.estimates["beta"] == pytest.approx(0.32, rel=0.005)
    assert PEOPLE * fit.data.heard.series.values[-1] == pytest.approx(course[0][DAYS - 1], rel=0.06)
    then = fit.data.as_of(fit.model, 35.0)
    share = then.observed[0].completeness.share[0]
    assert then.heard_until == 35 and share == pytest.approx(0.5, abs=0.03)
    yesterday = series.as_of("2024-02-05").values[34]
    assert PEOPLE * then.heard.series.values[34] == pytest.approx(yesterday / share)
    result = je.backtest(fit, 7, origins=2, progress=False)
    rows = result.to_pandas().query("forecaster == 'model' and quantile == 0.5")
    oracle = stats.poisson.ppf(LEVELS[:, None], course[0][(rows.date - FIRST).dt.days])
    best = scores(oracle, rows.observed.to_numpy())["wis_log"].mean()
    assert result.summary().loc[("cases", "model"), "wis_log"] < 1.5 * best
    assert "incomplete-truth" not in dict(result.warnings)
