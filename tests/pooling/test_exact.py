"""Pooling straight lines with normal errors, whose posterior is known but for one integral."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import halfnorm, multivariate_normal, norm

import jaxepi as je
from jaxepi.inference.density.hierarchy import Hierarchy
from jaxepi.inference.estimators.hierarchical.block_arrowhead import Sites
from jaxepi.inference.estimators.hierarchical.joint import build_joint
from jaxepi.inference.estimators.hierarchical.propagation import find_optimum
from jaxepi.inference.estimators.lbfgs import climb
from jaxepi.inference.estimators.map import settle
from jaxepi.inference.posterior.pose import pose
from jaxepi.inference.posterior.ties import tie
from jaxepi.inference.results.pooled_summary import second_optimum_notices

LINE = je.Model(lambda t, y, p: [p["slope"]], ["X"], initial=lambda p: [p["level"]])
PRIORS = {"level": dist.Normal(20.0, 3.0), "slope": dist.Normal(0.0, 2.0), "noise_sd": 1.0}
DAYS, REGIONS = np.arange(5.0), 8
QUICK = {"starts": 1, "progress": False}


def observed(values):
    return je.Observed(
        je.Series(values, np.arange(len(values) + 1.0)), measures="X", scale=1.0, noise="normal"
    )


def lines(spread, slopes=0.5):
    rng = np.random.default_rng(0)
    levels = 21 + spread * rng.standard_normal((REGIONS, 1))
    return levels + np.multiply.outer(slopes, DAYS) + rng.standard_normal((REGIONS, len(DAYS)))


def fitted(values, priors=PRIORS, **options):
    series = {f"r{index}": observed(row) for index, row in enumerate(values)}
    return je.fit_pooled(LINE, series, priors, **QUICK | options)


def given_spread(values, spread, shared, width=1.0):
    """The evidence, and the mean and sd of the centre, the first level and the first slope."""
    each = np.eye(REGIONS)
    slopes = np.ones((REGIONS, 1)) if shared else each
    to_levels = np.hstack([np.ones((REGIONS, 1)), each, 0 * slopes])
    to_slopes = np.hstack([np.zeros((REGIONS, 1 + REGIONS)), slopes])
    design = np.kron(to_levels, np.ones((len(DAYS), 1))) + np.kron(to_slopes, DAYS[:, None])
    prior = np.diag([3 * width, *[spread] * REGIONS, *[2 * width] * slopes.shape[1]]) ** 2
    total, misses = design @ prior @ design.T + np.eye(values.size), values.ravel() - 20
    wanted = np.array([np.eye(len(prior))[0], to_levels[0], to_slopes[0]])
    gain = wanted @ prior @ design.T @ np.linalg.inv(total)
    variances = np.diag((wanted - gain @ design) @ prior @ wanted.T)
    return multivariate_normal.logpdf(misses, cov=total), gain @ misses + [20, 20, 0], variances


def exact(values, shared):
    """The means and sds of those three, and of the spread."""
    grid = (np.arange(300) + 0.5) / 40
    logs, means, variances = map(
        np.array, zip(*(given_spread(values, s, shared) for s in grid), strict=True)
    )
    weights = np.exp(logs - logs.max() - (grid / 3) ** 2 / 2)
    weights /= weights.sum()
    means, variances = np.c_[means, grid], np.c_[variances, 0 * grid]
    return weights @ means, np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)


@pytest.mark.parametrize("method", ["map", "nuts"])
@pytest.mark.parametrize(("spread", "share"), [(0.0, ["slope"]), (2.0, [])])
def test_the_posterior_is_the_exact_one_whether_the_spread_is_none_or_large(method, spread, share):
    values = lines(spread)
    result = fitted(values, pool="level", share=share, method=method, draws=600)
    top, first = result.posterior["posterior"], result.fits["r0"].draws()
    draws = [top["level"].values, first["level"], first["slope"], top["level_spread"].values]
    means, sds = exact(values, bool(share))
    if method == "map":  # A region is centred on the spread's mode, and is as wide as about there.
        peak = minimize_scalar(
            lambda s: (s / 3) ** 2 / 2 - np.log(s) - given_spread(values, s, share)[0],
            bounds=(0, 9),
        ).x
        assert result.pooled["level"]["spread"] == pytest.approx(peak, rel=1e-3)
        centred = np.where([0, 1, 1, 0], [*given_spread(values, peak, share)[1], 0], means)
        means, sds = centred, np.hypot(sds, means - centred)
    np.testing.assert_allclose(([x.mean() for x in draws] - means) / sds, 0, atol=0.15)
    np.testing.assert_allclose([x.std() for x in draws], sds, rtol=0.08)
    assert not result.warnings and result.pooled["level"]["scale"] == "linear"
    if method == "nuts":
        statistics = result.posterior["sample_stats"]
        assert not statistics["diverging"].any() and statistics["n_steps"].mean() < 16
        assert not statistics["reached_max_treedepth"].any()
    if share:
        rows = [fit.parameters["slope"]["estimate"] for fit in result.fits.values()]
        np.testing.assert_allclose(rows, result.shared["slope"]["estimate"])


@pytest.mark.parametrize("method", ["map", "nuts"])
def test_the_log_prior_of_a_region_is_given_the_centre_and_the_spread(method):
    result = fitted(lines(2.0), pool={"level": 1.5}, method=method, draws=25)
    whole, own = result.posterior, result.fits["r3"].posterior
    centre, spread = (whole["posterior"][name] for name in ("level", "level_spread"))
    np.testing.assert_allclose(whole["log_prior"]["level"], norm.logpdf(centre, 20, 3))
    np.testing.assert_allclose(whole["log_prior"]["level_spread"], halfnorm.logpdf(spread, 0, 1.5))
    if method == "map":
        centre, spread = (result.pooled["level"][key] for key in ("estimate", "spread"))
    for name, about in {"level": (centre, spread), "slope": (0, 2)}.items():
        right = norm.logpdf(own["posterior"][name], *about)
        np.testing.assert_allclose(own["log_prior"][name], right)


def test_with_no_priors_the_spread_is_that_of_restricted_maximum_likelihood():
    values = lines(2.0)
    best = minimize_scalar(lambda s: -given_spread(values, s, False, 100)[0], bounds=(0, 9)).x
    row = fitted(values, pool="level", method="mle", draws=20).pooled["level"]
    assert row["spread"] == pytest.approx(best, rel=5e-3)
    assert row["estimate"] == pytest.approx(given_spread(values, best, False, 100)[1][0], abs=5e-3)


def test_regions_that_differ_are_not_shared_in_silence():
    result = fitted(lines(0.0, np.linspace(-1, 1, REGIONS)), share="slope", method="map", draws=20)
    assert "regions-differ" in dict(result.warnings) and not result.pooled
    assert "regions-differ" in dict(result.fits["r3"].warnings)
    held = fitted(lines(8.0), pool={"level": 0.1}, method="map", draws=20)
    assert "spread of level" in dict(held.warnings)["prior-conflict"]


def test_one_program_serves_any_number_of_regions_and_one_more_each_other_form():
    def joint(lengths):
        problems = [pose(LINE, observed(np.ones(n)), PRIORS, None, None) for n in lengths]
        ties, ones = (
            tie(dict(enumerate(problems)), {"level": None}, [], True),
            np.ones((len(lengths), 2)),
        )
        sites = Sites(ones, ones[..., None] * np.eye(2), ones, np.eye(1), np.ones(1))
        return build_joint([p.as_block().target for p in problems], sites, ties, np.ones((2, 1)))

    def size(joint):
        return str(jax.make_jaxpr(joint.potential)(np.zeros(joint.size))).count(" = ")

    assert size(joint([5] * 3)) == size(joint([5] * 12))
    mixed = joint([5, 4, 5])
    assert [cohort.members.tolist() for cohort in mixed.cohorts] == [[0, 2], [1]]


def test_a_region_keeps_the_forest_in_its_file(tmp_path):
    result = fitted(lines(2.0)[:3], pool="level", method="map", draws=20)
    assert "few-regions" in dict(result.warnings)
    again = je.load_fit(result.fits["r1"].save(tmp_path / "r1.nc"), model=LINE)
    ax = je.plot.forest(again)
    alone, together = (line.get_xdata() for line in ax.lines if line.get_marker() == "o")
    np.testing.assert_allclose(alone, [rows["level"]["estimate"] for rows in result.alone.values()])
    assert together[1] == again.parameters["level"]["estimate"]
    assert [tick.get_fontweight() for tick in ax.get_yticklabels()] == ["normal", "bold", "normal"]
    with pytest.raises(je.InputError, match="not pooled"):
        je.plot.forest(dataclasses.replace(again, pooling=None))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Nothing ties"),
        ({"pool": "levle"}, "No estimated parameter.*level"),
        ({"share": "noise_sd"}, "is fixed"),
        ({"pool": "level", "share": "level"}, "both pooled and shared"),
        ({"pool": {"level": 0}}, "spread of level"),
        ({"pool": "level", "population": {"r0": 5}}, "population has no entry for 'r1'"),
    ],
)
def test_bad_requests_are_refused_by_name(options, words):
    with pytest.raises(je.InputError, match=words):
        fitted(lines(1.0)[:2], **options)


def test_one_region_is_no_pool():
    with pytest.raises(je.InputError, match="two regions"):
        fitted(lines(1.0)[:1], pool="level")


def test_a_second_optimum_of_the_whole_is_found_and_told():
    """The data tell only the square of `root`, and the regions alone fall to either side."""
    model = je.Model(lambda t, y, p: [0.0], ["X"], initial=lambda p: [p["root"] ** 2])
    rng, priors = np.random.default_rng(0), {"root": dist.Normal(1.0, 2.0), "noise_sd": 1.0}
    problems = [
        pose(model, observed(4 + rng.standard_normal(5)), priors, None, None).as_block()
        for _ in range(3)
    ]
    alone = [
        settle(p, [climb(p, np.array([z]))])
        for p, z in zip(problems, [-2.0, -2.0, 2.0], strict=True)
    ]
    ties = tie(dict(enumerate(problems)), {}, ["root"], True)
    optimum = find_optimum(Hierarchy(problems, ties, True), alone, 3, rng)
    root = optimum.centre[0]
    assert root == pytest.approx(2, abs=0.2)
    assert optimum.second[0][0] == pytest.approx(-root, abs=0.01)
    assert optimum.second[1] == pytest.approx(2 * root * 1.0 / 2.0**2, abs=0.02)
    assert "root = -" in second_optimum_notices(problems[0], ties, optimum.second)[0].message


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_cluster_gives_the_same_pooled_fit():
    from distributed import Client, LocalCluster

    asked = {"pool": "level", "method": "map", "draws": 20}
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options |= {"processes": False, "protocol": "tcp"}  # Tasks are still sent as bytes.
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        spread = fitted(lines(2.0)[:3], client=client, **asked)
    here = fitted(lines(2.0)[:3], **asked)
    assert (
        spread.pooled == here.pooled and spread.fits["r1"].parameters == here.fits["r1"].parameters
    )
