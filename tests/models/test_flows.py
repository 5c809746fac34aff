"""Models declared by flows, against their equations written out by hand."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi import Flow
from jaxepi.models.equations import model_lines
from jaxepi.models.recipe import from_recipe, recipe
from jaxepi.plot.style import canvas

INFECTION, RECOVERY = Flow("infection", "S", "I", "beta*S*I"), Flow("recovery", "I", "R", "gamma*I")
P = {"beta": 0.5, "gamma": 0.2, "I0": 1e-3}
FEEDBACK = P | {"zeta": 30.0, "k": 0.7, "epsilon": 0.1}


def sir(*more, flows=(INFECTION, RECOVERY), states="SIR", **options):
    return je.from_flows(list(states), [*flows, *more], **options)


def hospital(**options):
    flows = [
        Flow("infection", "S", "E", "force * S"),
        Flow("onset", "E", "I", "σ * E"),
        Flow("admission", "I", "H", "0.1 * gamma * I"),
        Flow("recovery", "I", "R", "0.9 * gamma * I"),
        Flow("death", "H", "D", "H / 10"),
    ]
    define = {"force": "beta * I / (1 + zeta * M)", "exits": "admission + recovery"}
    return sir(flows=flows, states="SEIHRD", define=define, message="k * death", **options)


def mosquitoes(**options):
    flows = [
        Flow("bite", "Sh", "Ih", "0.15 * Sh * Iv"),
        Flow("recovery", "Ih", "Sh", "0.05 * Ih"),
        Flow("uptake", "Sv", "Iv", "0.15 * Sv * Ih"),
        Flow("turnover", "Iv", "Sv", "0.1 * Iv"),
    ]
    return je.from_flows(["Sh", "Ih", "Sv", "Iv"], flows, infected=["Ih", "Iv"], **options)


def test_everything_follows_from_the_flows():
    model, params = hospital(policy=[je.Intervention(5, 0.5)]), FEEDBACK | {"sigma": 0.25}
    y, new = np.array([0.6, 0.08, 0.05, 0.03, 0.2, 0.04, 0.02]), 0.25 * 0.05 * 0.6 / 1.6
    right = [-new, new - 0.02, 0.01, -0.002, 0.009, 0.003, 0.1 * (0.7 * 0.003 - 0.02)]
    assert model(6.0, y, params) == pytest.approx(right)
    for name, rate in {"incidence": new, "death": 0.003, "exits": 0.01}.items():
        assert model.flow(name, 6.0, y, params) == pytest.approx(rate)
    assert model.quantities(6.0, y, params)["force"] == pytest.approx(new / 0.6)
    assert "force" not in model.flow_names
    assert model.declaration.counters == ("R", "D")
    assert model.declaration.conserved == (tuple("SEIHRD"),)


@pytest.mark.parametrize("kernel", ["instant", "fixed", "acquisition-fading", je.Erlang(3)])
@pytest.mark.parametrize("message", ["prevalence", "incidence"])
def test_parts_attach_as_they_do_to_the_family(kernel, message):
    parts = {"kernel": kernel, "message": message, "response": "exponential"}
    own, built_in = sir(**parts), je.SIR(**parts)
    params, y = FEEDBACK | {"acquisition": 0.3, "M": 0.01}, np.linspace(0.6, 0.1, len(own.states))
    right = built_in(0.0, np.delete(y, 2), params)
    assert np.delete(own(0.0, y, params), 2) == pytest.approx(np.asarray(right), rel=1e-12)
    assert bool(own.delay) == (kernel == "fixed")


def test_functions_serve_as_rates():
    rate = Flow("infection", "S", "I", lambda t, x, p: p["beta"] * x["S"] * x["I"] * x["calm"])
    model = sir(flows=[rate, RECOVERY], define={"calm": "1 - R"})
    assert model(0.0, [0.5, 0.1, 0.4], P)[0] == pytest.approx(-0.015)
    assert recipe(model) is None
    draining = sir(Flow("doses", "S", "R", lambda t, x, p: 0.01))
    with pytest.raises(je.InputError, match="'doses' keeps draining S"):
        draining.bind(P)


def test_a_wait_in_stages_is_erlang_with_its_mean_and_its_branches():
    flows = [
        Flow("recovery", "I", "R", "0.15 * I", stages=3),
        Flow("death", "I", "D", "I / 20", stages=3),
        Flow("emigration", "I", None, "0.01 * I"),
    ]
    ts = np.arange(0.0, 30, 3)
    run = je.simulate(sir(flows=flows, states="IRD"), {"I0": 1.0}, ts)
    right = stats.gamma.sf(ts, 3, scale=5 / 3) * np.exp(-0.01 * ts)
    assert np.asarray(run["I"]) == pytest.approx(right, rel=1e-6)
    assert np.asarray(run["R"]) == pytest.approx(3 * np.asarray(run["D"]), rel=1e-6)


def test_a_step_in_time_is_a_breakpoint():
    model = sir(Flow("campaign", "S", "R", "S * (after(day) - after(day + 0.1))"))
    run = je.simulate(model, P | {"beta": 0.0, "day": 200.0}, [0.0, 1000.0])
    assert run["S"][-1] == pytest.approx(0.999 * np.exp(-0.1), rel=1e-7)


def test_incidence_counts_people_and_not_their_vectors():
    with pytest.warns(UserWarning, match="Sh, Ih are taken to be the people"):
        guessed = mosquitoes()
    y = np.array([0.7, 0.3, 4.0, 1.0])
    assert guessed.flow("incidence", 0.0, y, {}) == pytest.approx(0.105)
    assert guessed.infection_flows(0.0, y, {}) == pytest.approx([0.105, 0.18])
    assert mosquitoes(hosts=["Sv", "Iv"]).flow("incidence", 0.0, y, {}) == pytest.approx(0.18)
    with pytest.raises(je.InputError, match="needs a value for Sv0"):
        guessed.bind({"Ih0": 0.1})


def test_the_start():
    model = sir(states="SVIR", initial={"R": "2 * I"})
    assert model.start(P | {"V0": 0.4}) == pytest.approx([0.597, 0.4, 1e-3, 2e-3])
    people = sir(units="people", population=1000)
    assert people.start(people.bind(P | {"I0": 10})) == pytest.approx([990, 10, 0])
    sir(initial={"I": 1e-4}).require_start({"beta": 0.5, "gamma": 0.2})
    with pytest.raises(je.InputError, match="needs a value for I0"):
        sir().require_start({"beta": 0.5, "gamma": 0.2})


@pytest.mark.parametrize("model", [hospital(), je.SEIR(kernel="fixed"), je.SEIR(kernel="instant")])
def test_without_feedback_is_the_model_with_no_reaction(model):
    rival, params = model.without_feedback(), FEEDBACK | {"sigma": 0.25, "M": 0.1}
    y, size = np.linspace(0.3, 0.1, len(model.states)), len(rival.states)
    right = model(0.0, y, params | {"zeta": 0.0})[:size]
    assert rival(0.0, y[:size], params) == pytest.approx(np.asarray(right))
    assert rival.usage(params).read == {"beta", "gamma", "sigma", "I0"}
    assert rival.without_feedback() is None


@pytest.mark.parametrize(
    "make",
    [
        lambda: hospital(kernel=je.Erlang(2), initial={"E": "2*I0"}, ranges={"k": (0, np.inf)}),
        lambda: hospital(policy=[je.Covariate([0, 5], [1, 2], "e")], drift=[je.Drift()], period=7),
        lambda: hospital(units="people", population=1e6).without_feedback(),
        lambda: je.SEIR(kernel="fixed", policy=[je.Intervention("day", 0.5)], drift=[je.Drift()]),
    ],
)
def test_a_model_survives_json_and_pickle(make):
    copies = [make(), pickle.loads(pickle.dumps(make()))]
    copies.append(from_recipe(json.loads(json.dumps(recipe(make()), allow_nan=False))))
    assert {*copies} == {make()} != {hospital()}


def test_importation_and_a_listed_relapse_are_new_infections():
    more = Flow("travel", "S", "I", "0.1*S/(S + I + R)"), Flow("relapse", "R", "I", "0.1*R")
    incidence = sir(*more, infected=["I"]).flow("incidence", 0.0, np.array([0.5, 0.1, 0.4]), P)
    assert incidence == pytest.approx(0.025 + 0.05 + 0.04)


def test_a_kernel_may_have_its_rate_defined():
    model = sir(response="hyperbolic", kernel=je.Erlang(2), define={"epsilon": "2/wait"})
    assert model.derived(model.bind(P | {"zeta": 1, "k": 1, "wait": 9}))["mean_delay"] == 9


def test_a_parameter_given_in_vain_is_reported():
    with pytest.warns(UserWarning, match="does not use the parameter 'mu'"):
        sir().bind(P | {"mu": 0.01})


def test_a_flow_may_share_its_name_with_its_parameter():
    model = sir(Flow("waning", "R", "S", "waning * R"))
    assert model.flow("waning", 0.0, np.array([0.5, 0.1, 0.4]), P | {"waning": 0.5}) == 0.2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sir(Flow("doses", "S", "R", "v")), "'doses' keeps draining S.*multiply it by S"),
        (lambda: sir(Flow("late", "S", "R", "v*after(900)")), "'late' keeps draining S"),
        (lambda: sir(Flow("waning", "r", "S", "R")), "'waning' names 'r'.*Did you mean 'R'"),
        (lambda: sir(Flow("waning", "R", "S", "w R")), "'waning': cannot read 'w R'"),
        (lambda: sir(Flow("loop", "R", "R", "R")), "'loop' goes nowhere"),
        (lambda: sir(RECOVERY), "Two flows are named 'recovery'"),
        (lambda: sir(Flow("incidence", "R", "S", "R")), "name of something else"),
        (lambda: sir(define={"a": "b", "b": "2*a"}), "a -> b -> a"),
        (lambda: sir(Flow("f", "R", "S", "a*R"), define={"a": "f"}), "f -> a -> f"),
        (lambda: sir(define={f"a{i}": f"a{i + 1}" for i in range(1500)}), "nested over 100"),
        (lambda: sir(initial={"I": "S/100"}), "defined by itself"),
        (lambda: sir(Flow("f", "R", "S", "R*after(I)")), "cannot depend on I"),
        (lambda: sir(Flow("f", "R", "S", "sqrt(R)", stages=2)), "'f' leaves R, which has stages"),
        (lambda: sir(states="SIRM", message="I"), "'M' is the information"),
        (lambda: hospital(response="quadratic"), "read M already"),
        (
            lambda: sir(Flow("f", "I", "A", "I"), Flow("g", "A", "I", "A"), states="SIRA"),
            "A may be",
        ),
        (
            lambda: sir(Flow("f", None, "W", "I"), Flow("g", "S", "I", "S*W"), states="SIRW"),
            "through W",
        ),
        (lambda: sir(flows=[Flow("f", "S", "X", "S*X")], states="SX"), "there is no E or I"),
        (lambda: sir(units="persons"), "Unknown units"),
        (lambda: sir().bind(P | {"I0": 10}), "I0 = 10 is out of range"),
        (lambda: sir(initial={"S": 990}).bind(P), 'total of 990.*units = "people"'),
        (lambda: sir(units="people").bind(P), "needs a value for S0"),
        (lambda: sir(Flow("f", "R", "S", "w*R")).bind(P | {"w": -1}), "'f' is negative"),
        (lambda: sir().flow("recover", 0.0, np.ones(3), P), "Did you mean 'recovery'"),
        (
            lambda: mosquitoes(hosts=["Sh", "Ih"], policy=[je.Intervention(1, 0.5)]).bind(
                {"Sv0": 1}
            ),
            "A policy multiplies beta",
        ),
    ],
)
def test_bad_declarations_name_their_remedy(call, words):
    with pytest.raises(je.InputError, match=words):
        call()


def test_the_equations_show_the_parts_that_are_on():
    assert model_lines(je.SIS(kernel="fixed", drift=[je.Drift(sd=0.1)]), P | {"mu": 0.1}) == [
        "new = beta · response · S · I",
        "S′ = mu + gamma·I − new − mu·S",
        "I′ = new − gamma·I − mu·I",
        "M(t) = message(t − delay)",
        "response = 1/(1 + zeta·M)",
        "message = k·I",
        "beta is multiplied by exp(x), where x is a random walk from 0, with a weekly sd of 0.1",
    ]
    assert {"death = H/10", "H′ = admission − death", "message = k·death"} < {
        *model_lines(hospital(), P)
    }


def test_pictures_keep_a_flow_name_as_text():
    model = sir(Flow(r"$\frac$", "R", "S", "w*R", stages=2), response="hyperbolic")
    left, right = canvas(1, 2)
    je.plot.compartments(model, ax=left)
    je.plot.equations(model, ax=right).figure.draw_without_rendering()
    labels = {text.get_text() for text in left.texts}
    assert labels == {"S", "I", "R\n2 stages", "M", "infection", "recovery", r"\$\frac\$"}
