"""No parameter and no policy is accepted and then ignored in silence."""

import itertools

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.errors import ParameterWarning
from jaxepi.inference.posterior.pose import pose
from jaxepi.models.parameters import FAMILY_PARAMETERS

PLAIN = {"beta": 0.3, "gamma": 0.1, "zeta": 50.0, "k": 0.5, "epsilon": 0.1, "I0": 1e-4}
FULL = {name: 0.5 * min(kind.typical or 20, kind.high) for name, kind in FAMILY_PARAMETERS.items()}
del FULL["delay"], FULL["activity_power"]  # That is a power of the policies on beta, too.
FULL["fatigue_rate"] = 0.02
STARTS = ("S0", "E0", "I0", "M0")
SIZES = np.array([2e5, 8e5])
GROUPS = je.Groups(["young", "old"], SIZES, [[6, 4], [1, 5]])


def halved(on):
    return [je.Intervention(5.0, 0.5, on=on), je.Covariate([0, 5], [1, 0.5], on=on)]


def full_model(policy=()):
    return je.SEIR(
        kernel="acquisition-fading", message="saturating", fatigue="state", policy=policy
    )


def own_model(policy=(), **options):
    flows = [
        je.Flow("infection", "S", "I", "force * S * (1 - c * after(day))", noise="shake"),
        je.Flow("recovery", "I", "R", "I / stay", stages=2),
        je.Flow("jab", "S", "R", "min(doses, S) * between(mod(t, year), opens, 300)"),
    ]
    define = {"force": "beta * (I + iota) / N", "seen": "rho * recovery"}
    options |= {"units": "people", "population": 1e6, "initial": {"S": "N - I0"}}
    return je.from_flows(list("SIR"), flows, define=define, policy=policy, **options)


OWN = {"beta": 0.03, "c": 0.2, "day": 3.0, "shake": 0.1, "stay": 7.0, "doses": 100.0, "N": 1e6}
OWN |= {"year": 365.0, "opens": 2.0, "iota": 1.0, "rho": 0.3, "I0": 10.0}


def computed(model, params):
    y = np.linspace(0.3, 0.01, len(model.states)) * (1e6 if model.units == "people" else 1)
    flows = [model.flow(name, 9.0, y, params) for name in model.declaration.sums]
    return np.array([*model(9.0, y, params), *flows])


@pytest.mark.parametrize(
    ("make", "params", "name"),
    [(full_model, FULL, name) for name in FULL if name not in STARTS]
    + [(own_model, OWN, name) for name in ("beta", "c", "stay", "doses", "iota", "N", "rho")],
)
def test_a_policy_in_force_is_the_changed_parameter(make, params, name):
    right = computed(make(), params | {name: params[name] / 2})
    assert (right != computed(make(), params)).any()
    for policy in halved(name):
        np.testing.assert_allclose(computed(make([policy]), params), right, rtol=1e-13)
    assert make([policy]).bind(params).keys() == params.keys()


def lagged(policy):
    return je.SIR(kernel="fixed", policy=policy)


def drifting(policy):
    return je.SIR(policy=policy, drift=[je.Drift()])


def dated(policy):
    return je.SIR(policy=[*policy, je.Intervention("when", 0.2, "ramp")])


def bare(policy):
    return je.Model(lambda t, y, p: -p.get("loss", 1.0) * y, ["I"], policy=policy)


@pytest.mark.parametrize(
    ("make", "params", "name", "words"),
    [
        *((full_model, FULL, name, "sets the start") for name in STARTS),
        (lagged, PLAIN | {"delay": 9.0}, "delay", "fixed delay"),
        (lagged, PLAIN | {"delay": 9.0, "M0": 0.1}, "M0", "no rate reads it"),
        (drifting, PLAIN | {"drift_beta": 0.1}, "drift_beta", "one sd"),
        *((dated, PLAIN | {"when": 3, "ramp": 2}, x, "time of a change") for x in ("when", "ramp")),
        *((own_model, OWN, name, "time of a change") for name in ("day", "opens", "year")),
        *((own_model, OWN, x, "no parameter") for x in ("population", "force", "jab", "I")),
        (own_model, OWN, "dosse", "Did you mean 'doses'"),
        (lagged, PLAIN | {"delay": 9.0}, "omega", "Give omega a value"),
        (bare, {"I0": 0.1}, "loss", "Give loss a value"),
        (bare, {"I0": 0.1}, "I0", "sets the start"),
    ],
)
def test_a_policy_that_cannot_act_is_refused_by_name(make, params, name, words):
    for policy in halved(name):
        with pytest.raises(je.InputError, match=f"{name}.*{words}"):
            je.simulate(make([policy]), params, [0, 10])


def test_policies_act_alike_in_any_order_and_multiply_where_they_overlap():
    policies = [je.Intervention(2.0, "cut"), halved("cut")[0], halved("beta")[1]]
    right = computed(je.SIR(), PLAIN | {"beta": 0.3 * (1 - 0.4 / 2) / 2})
    for order in itertools.permutations(policies):
        found = computed(model := je.SIR(policy=order), model.bind(PLAIN | {"cut": 0.4}))
        np.testing.assert_allclose(found, right, rtol=1e-13)
    with pytest.raises(je.InputError, match="depends on cut itself"):
        je.SIR(policy=[je.Intervention(2.0, "cut", on="cut")]).bind(PLAIN | {"cut": 0.4})


@pytest.mark.parametrize(
    ("policy", "changed"),
    [
        (halved("beta[old]")[:1], {"beta": np.array([0.03, 0.015])}),
        (halved("beta[old]")[:1] + halved("beta")[:1], {"beta": np.array([0.015, 0.0075])}),
        (halved("doses[old]")[1:], {"doses": np.array([20.0, 40.0])}),
        ([je.Intervention(0.0, "cut", on="doses")], {"doses": np.array([10.0, 80.0])}),
    ],
)
def test_a_policy_may_act_on_one_group(policy, changed):
    model = own_model(policy, groups=GROUPS)
    cut = {"cut": [0.5, 0.0]} if policy[0].parameters() else {}
    right = computed(own_model(groups=GROUPS), OWN | changed)
    np.testing.assert_allclose(computed(model, model.bind(OWN | cut)), right, rtol=1e-13)


@pytest.mark.parametrize(
    ("model", "params", "words"),
    [
        (je.SIR(), PLAIN | {"p0": 0.9}, "p0 can have no effect while mu is 0"),
        (je.SIS(), PLAIN | {"phi0": 5, "phi_slope": 1, "mu": 0}, "phi0, phi_slope .* while mu"),
        (je.SIR(groups=GROUPS), PLAIN | {"p0": 0.9, "mu": [0, 0]}, "p0 .* while mu"),
        (je.SIR(), PLAIN | {"seasonality": 0, "season_peak": 9}, "season_peak .* seasonality"),
        (je.SIR(), PLAIN | {"delay": 9, "sigma": 1}, "delay, sigma can have no effect in this"),
        (own_model(), OWN | {"c": 0}, "day can have no effect while c is 0"),
        (je.Model(lambda t, y, p: p["a"] * p["b"] * y, ["I"]), {"a": 0, "b": 2}, "b .* while a"),
        (je.SIR(policy=halved("rho")), PLAIN | {"rho": 1}, "policy on rho has no effect"),
        (own_model([je.Intervention(0.0, 0.5, on="N")]), OWN, "start is worked out from N"),
        (full_model([je.Intervention(9.0, -2.0, on="p0")] * 2), FULL, "takes p0 to 2.25"),
    ],
)
def test_what_does_not_do_what_it_seems_to_is_told_of(model, params, words):
    with pytest.warns(ParameterWarning, match=words) as said:
        model.bind(params)
    assert len(said) == 1


def test_nothing_is_said_of_a_zero_that_is_about_to_move():
    params = PLAIN | {"p0": 0.9, "mu": 0.0}
    assert "p0" in je.SIR().bind(params, varying=["mu"])
    assert "p0" in jax.eval_shape(lambda mu: je.SIR().bind(params | {"mu": mu}), 0.0)


def test_sweeps_and_fits_name_mu_too():
    with pytest.raises(je.InputError, match="p0 can have no effect while mu is 0"):
        je.sweep_model(je.SIR(), PLAIN, "outbreak", p0=[0.0, 0.5])
    series = je.Observed(np.arange(9), noise="poisson")
    for births, count in [({}, 1), ({"mu": 0.0}, 1), ({"mu": "estimate"}, 0)]:
        given = PLAIN | births | {"beta": "estimate", "p0": "estimate"}
        notices = pose(je.SIR(), series, given, 1e6, None).warnings
        assert sum("p0 can have no effect while mu is 0" in x.message for x in notices) == count


def test_a_command_says_so_once(command, tmp_path):
    lines = [f"{name} = {value}" for name, value in (PLAIN | {"p0": 0.9}).items()]
    (tmp_path / "jabs.toml").write_text("\n".join(["[parameters]", *lines]))
    outcome = command("simulate", "jabs.toml", "--days", 5)
    assert outcome.code == 0
    assert (outcome.out + outcome.err).count("p0 can have no effect while mu is 0") == 1
