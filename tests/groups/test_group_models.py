"""Grouped flows against equations that are written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs

import jaxepi as je
from jaxepi.dynamics.equilibria.endemic import endemic_states
from jaxepi.dynamics.equilibria.system import prepare
from jaxepi.models.equations import model_lines
from jaxepi.models.recipe import from_recipe, recipe
from jaxepi.solve.stochastic.batch import whole_people

SIZES = np.array([200.0, 500.0, 300.0])
W = SIZES / SIZES.sum()
C = np.array([[9.0, 5.0, 1.5], [2.0, 7.0, 1.8], [1.0, 3.0, 4.0]])
NAMES = ["young", "adult", "old"]
GROUPS = je.Groups(NAMES, SIZES, C)
PARAMS = {
    "beta": np.array([0.03, 0.02, 0.04]),
    "gamma": np.array([0.2, 0.15, 0.1]),
    "zeta": np.array([10.0, 50.0, 200.0]),
    "k": np.array([0.1, 0.3, 0.8]),
    "mu": 1e-3,
    "epsilon": 0.05,
    "I0": np.array([1e-3, 0.0, 0.0]),
}
S, I = np.array([0.8, 0.6, 0.9]), np.array([0.05, 0.02, 0.01])


def own_model(rate, groups=GROUPS, extra=(), **options):
    flows = [je.Flow("infection", "S", "I", rate), je.Flow("recovery", "I", "R", "gamma * I")]
    return je.from_flows(["S", "I", "R"], [*flows, *extra], groups=groups, **options)


@pytest.mark.parametrize(
    ("news", "memory"), [("shared", "shared"), ("shared", "own"), ("local", "own")]
)
def test_the_family_is_the_equations_written_out(news, memory):
    model = je.SIR(
        message="saturating", groups=je.Groups(NAMES, SIZES, C, news=news, memory=memory)
    )
    M = np.array([0.01, 0.02, 0.03]) if memory == "own" else np.array([0.02])
    p = PARAMS | {"q": 30.0} | ({"epsilon": np.array([0.1, 0.2, 0.3])} if memory == "own" else {})
    new = p["beta"] / (1 + p["zeta"] * M) * S * (C @ I)
    message = p["k"] * I / (1 + 30 * I) if news == "local" else W @ (p["k"] * I) / (1 + 30 * W @ I)
    expected = [
        W * (p["mu"] * (1 - S) - new),
        W * (new - (p["mu"] + p["gamma"]) * I),
        p["epsilon"] * (message - M),
    ]
    y = np.concatenate([W * S, W * I, M])
    np.testing.assert_allclose(model(0.0, y, p), np.concatenate(expected), rtol=1e-13)
    np.testing.assert_allclose(model.flow("incidence[old]", 0.0, y, p), W[2] * new[2], rtol=1e-13)
    assert from_recipe(recipe(model)) == model


R = np.array([0.1, 0.2, 0.05])
N = S + I + R
BETA = PARAMS["beta"]


@pytest.mark.parametrize(
    ("rate", "options", "expected"),
    [
        ("beta * S * I / N", {"define": {"N": "S + I + R"}}, BETA * S * (C @ (I / N))),
        ("force * S", {"define": {"force": "beta * I + 0.001"}}, (BETA * (C @ I) + 0.001) * S),
        ("S * (1 - exp(-beta * I))", {}, S * (1 - np.exp(-BETA * (C @ I)))),
        ("S * contacts(beta * I)", {}, S * (C @ (BETA * I))),
        (
            lambda t, state, p: jnp.sum(p["beta"]) * state["S"] * state["met"],
            {"define": {"met": "contacts(I)"}},
            BETA * S * (C @ I),
        ),
    ],
)
def test_only_the_infected_who_are_met_are_mixed(rate, options, expected):
    model, y = own_model(rate, **options), np.concatenate([W * S, W * I, W * R])
    found = model.flow_by_group("infection", 0.0, y, PARAMS)
    np.testing.assert_allclose(found, W * expected, rtol=1e-13)


def test_other_flows_are_mixed_only_if_they_are_meetings():
    extra = [je.Flow("boost", "R", "S", "nu * beta * I * R"), je.Flow("jab", "S", "R", "v * S * I")]
    lines = model_lines(own_model("beta * S * I", extra=extra), {})
    assert {"boost = nu·beta·contacts(I)·R", "jab = v·S·I"} <= set(lines)


def test_in_people_one_number_is_shared_out_and_a_list_counts_heads():
    extra = [je.Flow("jab", "S", "R", "min(doses, 10 * S)")]
    model = own_model("beta * S * I / N", extra=extra, units="people")
    each = {"beta": BETA, "gamma": 0.1, "N": SIZES, "I0": np.array([5.0, 0, 1]), "doses": W[::-1]}
    start = model.start(each)
    np.testing.assert_allclose(start, [195, 500, 299, 5, 0, 1, 0, 0, 0], atol=1e-12)
    new = BETA * start[:3] * (C @ (start[3:6] / SIZES))
    np.testing.assert_allclose(model(0.0, start, each)[:3], -new - W[::-1], rtol=1e-13)
    whole = each | {"N": 1000.0, "I0": 10.0, "doses": 4.0}
    np.testing.assert_allclose(model.start(whole)[3:6], 10 * W)
    np.testing.assert_allclose(model(0.0, start, whole)[:3], -new - 4 * W, rtol=1e-13)


def test_one_element_can_be_set_and_a_policy_can_differ_by_group():
    model = je.SIR(groups=GROUPS, policy=[je.Intervention(1.0, "cut")])
    y = np.concatenate([W * S, W * I, [0.02]])
    found = model(2.0, y, PARAMS | {"beta[old]": 0.5, "cut": np.array([0.5, 0, 0.2])})
    plain = je.SIR(groups=GROUPS)(2.0, y, PARAMS | {"beta": np.array([0.015, 0.02, 0.4])})
    np.testing.assert_allclose(found, plain, rtol=1e-13)


def test_a_run_is_labelled_and_its_groups_add_up():
    run = je.simulate(je.SIR(groups=GROUPS), PARAMS | {"mu": 0.0}, np.arange(60))
    groups = run.by_group()
    assert list(groups["group"]) == NAMES
    np.testing.assert_allclose(groups["I"].sum("group"), run["I"], rtol=1e-13)
    np.testing.assert_allclose(groups["S"] + groups["I"] + groups["R"], W + 0 * groups["S"])
    np.testing.assert_allclose(run["incidence[old]"], -np.diff(run["S[old]"]), rtol=1e-5)


def test_R0_is_that_of_the_next_generation_matrix():
    matrix = BETA[:, None] * C * W[:, None] / W / (PARAMS["gamma"] + PARAMS["mu"])
    found = je.reproduction_number(je.SIR(groups=GROUPS), PARAMS)
    np.testing.assert_allclose(found, abs(np.linalg.eigvals(matrix)).max(), rtol=1e-12)


def test_the_weak_prior_of_beta_is_for_each_contact():
    alike = je.Groups(NAMES, SIZES, 20 * np.tile(W, (3, 1)))
    assert je.SIR(groups=alike).parameter("beta").typical == je.SIR().parameter("beta").typical / 20


def test_alike_groups_have_the_hopf_points_of_one():
    """Any two of these groups could sustain the infection without the third."""
    model, params = je.preset("dm09")
    contacts = 3 * np.eye(3) + 5 * W
    grouped = model.with_groups(je.Groups(NAMES, SIZES, contacts))
    one = je.hopf_points(model, params, epsilon=(1e-5, 1))
    many = je.hopf_points(grouped, params | {"beta": params["beta"] / 8}, epsilon=(1e-5, 1))
    assert len(one) == len(many) == 2
    assert not many.warnings
    for a, b in zip(one, many, strict=True):
        assert b.parameters["epsilon"] == pytest.approx(a.parameters["epsilon"], rel=1e-7)
        assert b.period == pytest.approx(a.period, rel=1e-7)
        np.testing.assert_allclose(b.by_group()["I"], W * a.state["I"], rtol=1e-7)


@pytest.mark.parametrize(
    ("R0", "omega", "count"), [(0.7, 0.01, 0), (3, 0.01, 1), (80, 0.01, 1), (3, 0.0, 0)]
)
def test_the_endemic_search_ends_for_places_that_hardly_meet(R0, omega, count):
    """The first place is not the one in which the infection takes hold first."""
    model = je.SIR(groups=je.Groups(NAMES, SIZES, np.eye(3) + 1e-5 * C, news="local"))
    params = PARAMS | {"beta": R0 * PARAMS["gamma"] * [0.5, 1, 0.8], "mu": 0.0, "omega": omega}
    system, bound = prepare(model, params, ["omega"])
    found = endemic_states(system, bound)
    assert (found.converged, found.number) == (True, count)
    for x in found.states[:count]:
        np.testing.assert_allclose(system.field(x, bound), 0, atol=1e-11)


def test_a_case_shared_among_groups_is_not_rounded_away():
    counts = whole_people(np.concatenate([SIZES - W, W]), GROUPS)
    np.testing.assert_array_equal(counts, [200, 499, 300, 0, 1, 0])


@pytest.mark.slow
def test_random_runs_take_off_as_a_branching_process_of_three_types_does():
    sizes, gamma, beta = 1000 * SIZES, PARAMS["gamma"], 0.025
    model = je.SIR(response="none", groups=je.Groups(NAMES, sizes, C))
    params = {"beta": beta, "gamma": gamma, "I0": [0, 0, 1 / sizes[2]]}
    runs = je.simulate_runs(model, params, [0, 100], runs=1024)
    offspring, dies = beta * C * W[:, None] / W / gamma, np.zeros(3)
    for _ in range(500):
        dies = 1 / (1 + (1 - dies) @ offspring)
    assert abs(np.mean(runs.final_size > 100) - (1 - dies[2])) < 4 * 0.5 / np.sqrt(1024)
    groups = runs.by_group()
    np.testing.assert_array_equal(groups["S"] + groups["I"] + groups["R"], sizes + 0 * groups["S"])
    np.testing.assert_array_equal(groups["incidence"].sum(["t", "group"]), runs.final_size)
    mapped = je.sweep_model(model, params, "extinction", beta=[beta], days=100, runs=1024)
    assert abs(mapped["take_off"].item() - (1 - dies[2])) < 4 * 0.5 / np.sqrt(1024)


def operations(jaxpr):
    return len(jaxpr.eqns) + sum(map(operations, subjaxprs(jaxpr)))


def test_programs_do_not_grow_with_the_groups():
    def sizes(count):
        groups = je.Groups(list(map(str, range(count))), np.ones(count), np.ones((count, count)))
        model, ones = je.SEIR(groups=groups), np.ones(count)
        params = {k: np.mean(v) * ones for k, v in PARAMS.items()} | {"epsilon": 0.1, "sigma": 0.3}
        series = [
            je.Observed(np.arange(5), measures=f"incidence[{name}]", reporting="k", noise="poisson")
            for name in groups.names
        ]
        system, bound = prepare(model, params)
        drifting = je.SEIR(groups=groups, drift=[je.Drift(sd=0.1)])
        programs = [
            je.log_likelihood(model, series, population=1e6),
            je.log_likelihood(drifting, series, population=1e6),
            lambda params: endemic_states(system, params),
        ]
        return [operations(jax.make_jaxpr(program)(bound).jaxpr) for program in programs]

    assert sizes(3) == sizes(12)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: je.Groups(NAMES, SIZES, C[:2]), "2 by 3 values for 3 groups"),
        (lambda: je.Groups(NAMES, [1, 0, 1], C), "Nobody is in 'adult'"),
        (lambda: je.Groups(NAMES, SIZES, -C), "at least 0"),
        (lambda: je.Groups(["a", "A", "b"], SIZES, C), "Two groups are named"),
        (lambda: je.Model(lambda t, y, p: y, ["I"]).with_groups(GROUPS), "bare function"),
        (lambda: own_model(lambda t, state, p: state["S"] * state["I"]), "hides whom people meet"),
        (lambda: own_model("S * (1 - c * I) * (I + iota)"), "unclear which of its factors"),
        (lambda: own_model("force * S"), "No flow takes people into infection"),
        (lambda: je.SIR(kernel="fixed", groups=je.Groups(NAMES, SIZES, C, news="local")), "one M"),
        (lambda: je.SIR(groups=GROUPS).bind(PARAMS | {"zeta": [1, 2]}), "zeta has 2 values"),
        (lambda: je.SIR(groups=GROUPS).bind(PARAMS | {"epsilon": W}), 'memory = "own"'),
        (lambda: je.SIR(groups=GROUPS).bind(PARAMS | {"zeta[olde]": 1}), "Did you mean 'old'"),
        (lambda: je.SIR(groups=GROUPS).bind(PARAMS | {"S0": [1, 1, 1]}), "In the group 'young'"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(make, words):
    with pytest.raises(je.InputError, match=words):
        make()


def test_a_matrix_that_breaks_reciprocity_is_told_of():
    assert not GROUPS.warnings
    assert [w.code for w in je.Groups(NAMES, SIZES, C.T).warnings] == ["transposed-contacts"]
    lopsided = je.Groups(["a", "b"], [1, 1], [[1, 6], [1, 1]])
    with pytest.warns(UserWarning, match="not-reciprocal"):
        je.SIR(groups=lopsided)
    assert lopsided.reciprocal().contacts == ((1, 3.5), (3.5, 1))
    assert not lopsided.reciprocal().warnings


def test_each_group_s_outputs_at_an_equilibrium_are_those_of_a_run_from_it():
    model = je.SIR(groups=je.Groups(["a", "b"], [3, 7], [[10, 7], [3, 5]]))
    params = {"beta": 0.03, "gamma": 0.2, "mu": 1e-3, "k": 1, "zeta": [10, 900], "epsilon": 0.5}
    for found in je.equilibria(model, params):
        run = je.simulate(model, params, [0.0], y0=found.state)
        assert {"contact[a]", "contact[b]"} <= found.outputs.keys()
        for name in found.outputs.keys() & run.values.keys():
            assert found.outputs[name] == pytest.approx(float(run[name][0]), rel=1e-9), name
