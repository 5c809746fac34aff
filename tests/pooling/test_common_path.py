"""Regions with a common drift, against the one large normal law that their activity has."""

import dataclasses
import html
import re

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, multivariate_t

import jaxepi as je

REGIONS, WEEKS, PEOPLE = 6, 24, 1e6
EDGES = 7.0 * np.arange(WEEKS + 1)
TRUTH = {"zeta": 1500.0, "epsilon": 0.1, "orders": -0.3, "noise_sd": 0.015}
TRUTH |= {"drift_baseline": 0.01, "common_drift_baseline": 0.05}
PRIORS = {k: dist.LogNormal(np.log(2 * v), 1.5) for k, v in TRUTH.items() if v > 0}
PRIORS |= {"orders": dist.Normal(0, 1), "baseline": 1.0, "outliers": 0.0}
STILL = {k: v for k, v in PRIORS.items() if "drift" not in k and k != "outliers"}
SHARED = [name for name in TRUTH if not name.startswith("common")]
DRIFT = [je.Drift("baseline"), je.Drift("baseline", common=True)]
OPTIONS = {"population": PEOPLE, "starts": 1, "draws": 100, "progress": False}


def response(cases, zeta, epsilon):
    """Its log mean over each week, by the midpoint rule."""
    days, memory, found = (np.arange(200) + 0.5) * 7 / 200, np.zeros(len(cases)), []
    for rate in cases.T / PEOPLE / 7:
        within = rate[:, None] + (memory - rate)[:, None] * np.exp(-epsilon * days)
        found.append(np.log((1 / (1 + zeta * within)).mean(axis=1)))
        memory = rate + (memory - rate) * np.exp(-7 * epsilon)
    return np.transpose(found)


def law(cases, orders, p):
    walk = np.minimum.outer(*[np.arange(1, WEEKS + 1)] * 2)
    own = p["drift_baseline"] ** 2 * walk + p["noise_sd"] ** 2 * np.eye(WEEKS)
    common = np.kron(np.ones((REGIONS, REGIONS)), p["common_drift_baseline"] ** 2 * walk)
    mean = response(cases, p["zeta"], p["epsilon"]) + p["orders"] * orders
    return mean.ravel(), np.kron(np.eye(REGIONS), own) + common


class World:
    def __init__(self, **changes):
        rng, shape = np.random.default_rng(0), (REGIONS, WEEKS)
        phases = rng.uniform(0, 6, (REGIONS, 1))
        self.cases = np.round(1000 * np.exp(1.2 * np.sin(np.arange(WEEKS) / 2 + phases)))
        self.orders = np.repeat(rng.random((REGIONS, WEEKS // 3)), 3, axis=1)
        mean, covariance = law(self.cases, self.orders, TRUTH | changes)
        self.logs = (mean + np.linalg.cholesky(covariance) @ rng.normal(size=mean.size)).reshape(
            shape
        )
        self.logs[1, 5:8] = np.nan

    def log_likelihood(self, p):
        (mean, covariance), seen = law(self.cases, self.orders, p), np.isfinite(self.logs.ravel())
        lower = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
        misses = np.linalg.solve(lower, (self.logs.ravel() - mean)[seen])
        of_logs = multivariate_normal.logpdf(misses).sum() - np.log(np.diag(lower)).sum()
        return of_logs - np.nansum(self.logs)

    def model(self, at, drift=DRIFT):
        orders = je.Covariate(EDGES[:-1], self.orders[at], "orders", "exponential")
        return je.SIR(hears="cases", policy=[orders], drift=drift)

    def series(self, at):
        activity = je.Series(np.exp(self.logs[at]), EDGES, name="activity")
        return [
            je.Observed(activity, measures="activity", scale="baseline"),
            je.Observed(je.Series(self.cases[at], EDGES, name="cases"), fitted=False),
        ]

    def fit(self, params=PRIORS, drift=DRIFT, more=None, **options):
        series = {f"r{at}": self.series(at) for at in range(REGIONS)} | (more or {})
        models = {name: self.model(at % REGIONS, drift) for at, name in enumerate(series)}
        return je.fit_pooled(models, series, params, **{"share": SHARED} | OPTIONS | options)


def estimates(fit):
    return {name: row["estimate"] for name, row in fit.shared.items()}


@pytest.fixture(scope="module")
def world():
    return World()


@pytest.fixture(scope="module")
def fit(world):
    unmeasured = {"unmeasured": world.series(0)[1:]}
    return world.fit(method="mle", placebo=3, more=unmeasured)


def test_the_likelihood_is_that_of_the_whole_normal_law(world, fit):
    assert fit.log_likelihood == pytest.approx(world.log_likelihood(estimates(fit)), abs=2e-3)


def test_the_optimum_and_its_intervals_are_those_of_that_law(world, fit):
    found, signs = estimates(fit), {name: np.sign(value) for name, value in TRUTH.items()}

    def best(**held):
        free = [name for name in TRUTH if name not in held]

        def loss(logs):
            moved = {k: signs[k] * np.exp(x) for k, x in zip(free, logs, strict=True)}
            return -world.log_likelihood(moved | held)

        return -minimize(loss, np.log([abs(found[k]) for k in free]), tol=1e-2).fun

    top = best()
    assert top - fit.log_likelihood < 0.02
    for name in ("zeta", "epsilon"):
        for end in ("low", "high"):
            assert top - best(**{name: fit.shared[name][end]}) == pytest.approx(1.92, abs=0.5)


def test_true_news_gains_and_shuffled_news_does_not(fit):
    test = fit.feedback
    assert test["found"] and test["parameters"] == ("zeta", "epsilon")
    assert len(test["placebo"]) == 3 and max(test["placebo"]) < test["gain"] / 4
    assert "the best of 3 placebos" in fit.describe()


def test_a_region_with_no_activity_is_named(fit):
    assert list(fit.failed) == ["unmeasured"]
    assert dict(fit.warnings)["fit-failed"].startswith("unmeasured: ")


def test_the_split_adds_up_and_has_the_parts_of_the_formula(world, fit):
    found, table = estimates(fit), fit.split().summary().loc["on average", "estimate"] / 100
    seen = np.isfinite(world.logs)
    own = response(world.cases, found["zeta"], found["epsilon"])
    assert table["measured"] == pytest.approx(world.logs[seen].mean())
    assert table["own response"] == pytest.approx(own[seen].mean(), rel=0.03)
    assert table["orders"] == pytest.approx(found["orders"] * world.orders[seen].mean(), rel=0.03)
    assert table.drop("measured").sum() == pytest.approx(table["measured"], abs=0.005)
    left = np.nanmean(world.logs - own - found["orders"] * world.orders, axis=0)
    assert np.log(fit.common["baseline"]["estimate"]) == pytest.approx(left, abs=0.02)


@pytest.mark.slow
def test_a_region_keeps_the_whole_in_its_file(fit, tmp_path):
    opened = je.load_fit(fit.fits["r1"].save(tmp_path / "r1.nc"))
    assert opened.parameters["zeta"] == fit.shared["zeta"]
    assert opened.feedback["placebo"] == tuple(fit.feedback["placebo"])
    labels = [line.get_label() for line in je.plot.split(opened).lines]
    assert labels[:5] == ["own response", "orders", "common path", "the rest", "measured"]


def test_behaviour_is_not_claimed_where_there_is_none():
    found = World(zeta=0.0).fit()
    assert found.method == "map" and not found.feedback["found"]
    assert {"no-nuts", "no-feedback"} <= dict(found.warnings).keys()


def test_a_search_that_is_cut_short_gives_no_verdict(world, monkeypatch):
    monkeypatch.setattr("jaxepi.inference.estimators.hierarchical.path_search._MOST_ROUNDS", 1)
    found = world.fit(placebo=2)
    assert not found.feedback and "Feedback gains" not in found.describe()
    assert found.describe().startswith("This fit did not converge")
    assert {"not-converged", "feedback-untested"} <= dict(found.warnings).keys()


@pytest.mark.slow
def test_the_intervals_allow_for_doubt_about_the_noise(world):
    """Against importance sampling of the whole law, in which all but orders is in logs."""
    draws, logged = world.fit().posterior["posterior"], np.array([x > 0 for x in TRUTH.values()])
    ours = np.stack([draws[name].values.ravel() for name in TRUTH], axis=1)
    ours[:, logged] = np.log(ours[:, logged])
    proposal = multivariate_t(ours.mean(axis=0), 1.3 * np.cov(ours.T), df=8, seed=0)
    z = proposal.rvs(6000)
    logs = [
        world.log_likelihood(dict(zip(TRUTH, x, strict=True)))
        for x in np.where(logged, np.exp(z), z)
    ]
    centres, sds = np.transpose([(PRIORS[name].loc, PRIORS[name].scale) for name in TRUTH])
    logs = logs - (((z - centres) / sds) ** 2).sum(axis=1) / 2 - proposal.logpdf(z)
    weights = np.exp(logs - logs.max())
    exact = np.quantile(z, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
    ratios = np.diff(np.quantile(ours, [0.05, 0.95], axis=0), axis=0) / np.diff(exact, axis=0)
    assert ratios[0, :3] == pytest.approx(1, abs=0.1)


def test_a_gain_that_a_placebo_matches_is_no_finding():
    from jaxepi.inference.checks.placebo import with_placebo

    test, notices = with_placebo({"gain": 9.0, "found": True}, [1.0, np.nan, 9.5], True)
    assert not test["found"] and [x.code for x in notices] == ["placebo-failed", "no-feedback"]
    test, notices = with_placebo({"gain": 9.0, "found": True}, [np.nan], True)
    assert not test["found"] and [x.code for x in notices] == ["placebo-failed"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pool": "common_drift_baseline"}, "it is shared"),
        ({"particles": 100}, "with particles"),
        ({"start": {f"r{at}": -7 * at for at in range(REGIONS)}}, "needs one time 0"),
        ({"placebo": -1}, "out of range"),
        ({"placebo": 2, "drift": [], "share": "zeta", "params": STILL}, "needs drift"),
    ],
)
def test_what_cannot_be_done_is_refused(world, options, words):
    with pytest.raises(je.InputError, match=words):
        world.fit(**options)


def test_a_placebo_needs_news(world):
    model, cases = je.SIR(drift=[je.Drift()]), dataclasses.replace(world.series(0)[1], fitted=True)
    params = {"beta": "estimate", "gamma": 0.2, "zeta": 1, "epsilon": 1, "I0": 1e-4, "k": 1}
    with pytest.raises(je.InputError, match="hears no series"):
        je.fit(model, cases, params, population=PEOPLE, placebo=2)


@pytest.mark.slow
def test_the_extended_filter_agrees_with_the_exact_one(world, fit):
    found = world.fit(PRIORS | {"outliers": 1e-12}, method="mle")
    assert found.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.3)
    for name, row in fit.shared.items():
        # Only an exact likelihood has the intervals of its noise corrected.
        keys = row if name in ("zeta", "epsilon", "orders") else ["estimate"]
        for key in keys:
            assert found.shared[name][key] == pytest.approx(row[key], abs=0.3 * row["sd"])


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
def test_placebos_need_no_common_drift(pooled, tmp_path):
    world = World(common_drift_baseline=0.0)
    params = {k: v for k, v in PRIORS.items() if "common" not in k}
    options = {"method": "map", "placebo": 2}
    if pooled:
        test = world.fit(params, DRIFT[:1], **options).feedback
    else:
        model = world.model(0, DRIFT[:1])
        found = je.fit(model, world.series(0), params, **options | OPTIONS)
        test, text = found.feedback, findings_of(found, tmp_path)[1]
        assert "good evidence" in text and "Not shown: whether this is a response to local" in text
        close = dataclasses.replace(found, feedback=test | {"placebo": [np.nan, test["gain"] - 1]})
        assert "weak evidence" in findings_of(close, tmp_path)[1]
    assert test["found"] and len(test["placebo"]) == 2 and max(test["placebo"]) < test["gain"] / 2


def findings_of(fit, folder):
    page = html.unescape(je.write_report(fit, folder / "report.html").read_text("utf-8"))
    return re.search(r'<h2>(.*?)</h2>\s*<ul class="findings(.*?)</ul>', page, re.DOTALL).groups()


@pytest.mark.slow
def test_the_report_opens_with_what_was_found_and_what_was_not(fit, tmp_path):
    heading, text = findings_of(fit.fits["r1"], tmp_path)
    assert heading == "Findings" and "the best of 3 placebos" in text and "Not shown" in text
    assert f"'cases' stayed at {1e5 / fit.shared['zeta']['estimate']:.0f} (95%" in text


@pytest.mark.slow
def test_the_report_of_a_search_that_is_cut_short_has_no_findings(world, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxepi.inference.estimators.hierarchical.path_search._MOST_ROUNDS", 1)
    heading, text = findings_of(world.fit().fits["r1"], tmp_path)
    assert heading == "This fit did not converge" and "95% interval" not in text
