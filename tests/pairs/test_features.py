"""No key of a study, argument or built-in choice is without a row, and no refusal is unlisted."""

import inspect
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pair_cases import Case, Study
from pair_equivalences import EQUIVALENCES, gap, obstacle, plan
from pair_features import FACTORS, FEATURES, NEEDS, REFUSED

import jaxepi as je
from jaxepi.study.schema import Table

ROOT = Path(__file__).parents[2]
# For each key or argument, the features or factors that give it.
ROWS = {
    "flows": "field states flows flow rate source target from to name infected parameters params",
    "compartments": "compartments model",
    "definitions": "define",
    "bare function": "new_infections outputs breakpoints signal",
    "kernel": "kernel",
    "Erlang kernel": "order",
    "fixed kernel": "lag",
    "response": "response",
    "message": "message",
    "news message": "news level",
    "reports message": "hears fitted fit delay_sd",
    "fatigue": "fatigue",
    "second message": "messages information",
    "activity series": "aggregate",
    "overexposure": "overexposure",
    "vaccination": "birth_vaccination later_vaccination",
    "season": "season period",
    "people": "units population ranges",
    "vectors": "hosts",
    "stages": "stages",
    "initial": "initial",
    "groups": "groups names sizes contacts",
    "own memory": "memory",
    "series by group": "group by_group",
    "intervention": "intervention policy day date size on",
    "ramp": "ramp",
    "end date": "end",
    "duration": "duration",
    "covariate": "covariate days values effect",
    "interpolated covariate": "interpolate link",
    "random walk": "drift sd",
    "reverting drift": "timescale",
    "common drift": "common",
    "student-t steps": "steps",
    "logit link": "link",
    "particles": "particles",
    "chain": "step",
    "noise": "noise noise_parameter",
    "binomial noise": "trials",
    "delay": "delay mean distribution",
    "weekly": "series reporting",
    "weekdays": "weekdays",
    "incomplete values": "completeness",
    "counts of a flow": "measures",
    "scale": "scale",
    "lead-in": "start",
    "serosurvey": "serosurvey positive tested sensitivity specificity",
    "fading antibodies": "fading",
    "pooled": "pool share",
}
# These leave a study's model and likelihood as they are.
NO_FEATURES = {
    "they say how a table is read": "file source value where decimal encoding separator sheet "
    "cumulative sum_over weekly negative date_format missing dated_by blank count_rows per "
    "relative key rows columns bands transpose reciprocal noted percent_change known as_of",
    "they steer a computation": "method seed chains draws starts progress tolerance runs revision "
    "client placebo optimizer sampler",
    "they are for reports and for R0": "title derived naive",
    "it stands for other keys": "preset",
}
CALLS = "from_flows Flow Model Delay Erlang Groups Intervention Covariate News Reports Drift"
CALLS += " Observed ReportingDelay Serosurvey"
CALLS += " log_likelihood log_density fit fit_pooled particle_filter"
HOLD_NO_FEATURES = """ConvergenceError InputError Notice Series Study Bifurcation BifurcationDiagram
Boundary Cycle Diagram Elasticity Equilibrium Filtered Fit Forecast GlobalStability LogPosterior
LeadingOscillation LyapunovSpectrum NearestHopf NoiseSpectrum Oscillation PooledFit Profile Runs
PooledLogPosterior SobolIndices Summarised TrackedCurves TrackedCycle TrackedHopf Trajectory
Hub Submission Counterfactual AutoForecast"""


def choices(attempt):
    """What an error offers in place of a name that is nothing like any."""
    with pytest.raises(je.InputError) as caught:
        attempt("zzzz")
    offered = str(caught.value).partition("zzzz")[2].rpartition(":")[2]
    return set(re.findall(r"[\w-]+", offered))


def study_keys(table=Table):
    keys = {field.alias or name for name, field in table.model_fields.items()}
    return keys.union(*map(study_keys, table.__subclasses__()))


def test_every_key_and_argument_has_a_row():
    found = study_keys() | choices(lambda part: je.SIR(**{part: None}))
    classes = [name for name in dir(je) if inspect.isclass(getattr(je, name))]
    assert {*classes} - {*CALLS.split()} == {*HOLD_NO_FEATURES.split()}
    for name in CALLS.split():
        found |= {*inspect.signature(getattr(je, name)).parameters}
    assert found == {*" ".join([*ROWS.values(), *NO_FEATURES.values()]).split()}
    assert {*ROWS} <= {*FEATURES, *FACTORS, *EQUIVALENCES}


def test_every_built_in_choice_is_a_feature():
    series = je.Series(np.ones(3), np.arange(4.0))
    attempts = {
        "kernel": lambda name: je.SIR(kernel=name),
        "response": lambda name: je.SIR(response=name),
        "message": lambda name: je.SIR(message=name),
        "fatigue": lambda name: je.SIR(fatigue=name),
        "noise": lambda name: je.Observed(series, noise=name),
        "delay": lambda name: je.ReportingDelay(1, distribution=name),
    }
    for factor, attempt in attempts.items():
        offered = {f"{name} {factor}" for name in choices(attempt) - {"none"}}
        assert len(offered) > 1 and offered <= {*FACTORS[factor]}


def test_the_long_run_crosses_each_equivalence_with_each_feature_that_is_not_refused():
    crossed = {(name, feature) for name, case in plan(0) for feature in case.features}
    for name in EQUIVALENCES:
        for feature in FEATURES:
            if (name, feature) not in crossed:
                ways = [{feature, x} for x in NEEDS.get(feature, [feature])]
                assert all(obstacle(name, way) for way in ways), (name, feature)


def two_drifts(command):
    je.SIR(drift=[je.Drift("beta"), je.Drift("beta", 0.1)])


def hearing(**options):
    def attempt(command):
        groups = je.Groups(["a", "b"], [50, 50], np.ones((2, 2)))
        series = je.Observed(je.Series(np.ones(3), np.arange(4.0), name="cases"), **options)
        model = je.SIR(hears=series.series.name, groups=groups)
        je.log_likelihood(model, series, population=100)

    return attempt


def common_path(*others, **options):
    def attempt(command):
        model = je.SIR(response="none", drift=[je.Drift(common=True), *others])
        counts = np.arange(5.0)
        series = dict.fromkeys("ab", je.Series(counts, np.arange(6.0)))
        params = {"beta": "estimate", "gamma": 0.2, "I0": 1e-3}
        je.fit_pooled(model, series, params, population=1e4, **options)

    return attempt


def one_region(command):
    own = Study(Case(frozenset()))
    params = own.params | {"rho": "estimate"}
    je.fit_pooled(own.model, {"a": own.series(0)}, params, share="rho", **own.setting)


def two_regions(function, *features, **options):
    def attempt(command):
        own = Study(Case(frozenset(features)))
        series, params = dict.fromkeys("ab", own.series(0)), own.params | {"rho": "estimate"}
        setting = {name: value for name, value in own.setting.items() if name != "particles"}
        getattr(je, function)(own.model, series, params, share="rho", **setting | options)

    return attempt


def svi_by_particles(command):
    own = Study(Case(frozenset()))
    params, options = own.params | {"rho": "estimate"}, {"method": "svi", "particles": 100}
    je.fit(own.model, own.series(0), params, **own.setting | options)


def svi_by_iterated_filter(command):
    own = Study(Case(frozenset({"random walk", "student-t steps"})))
    je.fit(own.model, own.series(0), own.params | {"rho": "estimate"}, **own.setting, method="svi")


def delayed_level(command):
    je.Observed(np.ones(3), measures="prevalence", delay=je.ReportingDelay(3))


def spectrum_of_a_season(command):
    je.noise_spectrum(*je.preset("dm09-seasonal"), population=1e6)


def with_stages(rate, **options):
    flows = [je.Flow("in", "S", "I", "beta * S * I"), je.Flow("out", "I", "R", rate, **options)]
    return lambda command: je.from_flows(["S", "I", "R"], flows)


def in_groups(rate):
    flows = [je.Flow("in", "S", "I", rate), je.Flow("out", "I", "R", "gamma * I")]
    groups = je.Groups(["a", "b"], [1, 1], np.ones((2, 2)))
    return lambda command: je.from_flows(["S", "I", "R"], flows, groups=groups)


def by_group(name, *features):
    def attempt(command):
        own = Study(Case(frozenset({"groups", *features})))
        own.log_likelihood(**{name: own.params[name] * np.array([1, 1.1])})

    return attempt


def policy_by_group(command):
    own = Study(Case(frozenset({"groups"})))
    model = je.SIR(policy=[je.Intervention(9, 0.5, on="rho[a]")], response="none")
    je.log_likelihood(model.with_groups(own.model.groups), own.series(0))(own.params)


# The refusals that no set of features describes.
OTHERS = {
    ("Groups", "A curved force in which no one parameter is `beta`"): (
        in_groups("b * S * tanh(a * I)"),
        "beta",
    ),
    ("Groups", "An infection that is a function, and reads no `contacts`"): (
        in_groups(lambda t, state, params: state["S"] * state["I"]),
        "hides whom people meet",
    ),
    ("Stages", "A rate out of that state that is a function"): (
        with_stages(lambda t, state, params: state["I"], stages=2),
        "must be an expression",
    ),
    ("A value for each group", "A fixed delay"): (by_group("delay", "fixed kernel"), "every group"),
    ("A value for each group", "The rates of a shared memory"): (
        by_group("epsilon", "exponential kernel"),
        "share one M",
    ),
    ("A value for each group", "The parameters of a series of the total"): (
        by_group("rho"),
        "unless each series that uses it measures one group",
    ),
    ("A policy that differs by group", "The parameters of a series of the total"): (
        policy_by_group,
        "is the total of the groups",
    ),
    ("Drift", "Another drift on the same parameter"): (two_drifts, "two drifts"),
    ("`hears`", "A series of levels"): (hearing(measures="prevalence"), "is no flow|is a level"),
    ("`hears`", "A series of one group"): (hearing(measures="incidence[a]"), "is of one group"),
    ("`hears`", "Positives out of trials"): (hearing(noise="binomial", trials=9), "out of trials"),
    ("Pooling with a common drift", "Particles"): (common_path(particles=50), "with particles"),
    ("Pooling with a common drift", "Regions that start on different days"): (
        common_path(start={"a": 0, "b": -7}),
        "needs one time 0",
    ),
    ("Pooling with a common drift", "Student-t steps, or the link `logit`"): (
        common_path(je.Drift("gamma", 0.1, steps="student-t")),
        "normal steps and the link log",
    ),
    ("A placebo", "No news, or no drift"): (common_path(placebo=2), "hears no series"),
    ("Pooling", "`svi`, an `optimizer` or a `sampler`"): (
        two_regions("fit_pooled", method="svi"),
        "svi cannot be used",
    ),
    ("Particles", "`svi`, an `optimizer` or a `sampler`"): (svi_by_particles, "svi cannot be used"),
    ("A drift that needs the iterated filter", "`svi`, an `optimizer` or a `sampler`"): (
        svi_by_iterated_filter,
        "svi cannot be used with the iterated",
    ),
    ("`pooled_log_density`", "Particles, or a common drift"): (
        two_regions("pooled_log_density", "common drift"),
        "cannot have particles",
    ),
    ("Pooling", "One region"): (one_region, "two regions or more"),
    ("A reporting delay", "A series of levels"): (delayed_level, "incidence or a flow"),
    ("A season", "The noise spectrum"): (spectrum_of_a_season, "season|forc"),
}


@pytest.mark.filterwarnings("ignore:level-not-flow")
@pytest.mark.parametrize("refusal", REFUSED, ids=lambda each: f"{each.one}, {each.other}")
def test_a_listed_pair_is_refused_by_name(refusal):
    longest = max(map(len, refusal.choices))
    for turn in range(longest):
        features = frozenset(each[turn % len(each)] for each in refusal.choices)
        with pytest.raises(je.InputError, match=refusal.message):
            if "pooled" in features:
                gap("pooled", Case(features))
            Study(Case(features)).log_likelihood()


@pytest.mark.parametrize("pair", OTHERS, ids=", ".join)
def test_another_listed_pair_is_refused_by_name(pair, command):
    attempt, message = OTHERS[pair]
    with pytest.raises(je.InputError, match=message):
        attempt(command)


def test_the_manual_lists_the_refused_pairs():
    page = (ROOT / "docs" / "pairs.md").read_text().split("## Refused pairs")[1].split("\n## ")[0]
    rows = [line.split(" | ") for line in page.splitlines() if line.startswith("| ")][1:]
    listed = [(one.removeprefix("| "), other) for one, other, _ in rows]
    assert sorted(listed) == sorted([*OTHERS, *(each[:2] for each in REFUSED)])


def test_a_drift_that_no_rate_reads_is_named():
    model, params = je.preset("dm09")
    model = replace(model, drift=[je.Drift(name, 0.01, 30) for name in ("beta", "I0", "betta")])
    spectrum = je.noise_spectrum(model, params | {"epsilon": 0.2, "I0": 1e-4}, population=6e7)
    idle = [message.split()[3] for code, message in spectrum.warnings if code == "unused-drift"]
    assert idle == ["I0", "betta"]
