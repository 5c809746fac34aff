"""Thresholds and equilibria of models that are not of the family."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je


def new(t, y, p):
    return p["beta"] * y[0] * y[1]


@pytest.mark.parametrize(
    ("change", "mu", "expected"),
    [
        (lambda y, p: 0.9 * p["M"] - 0.25 * y[1], 1e-3, 0.9 * 0.6 / 0.25),
        (lambda y, p: new(0, y, p) - p["M"], 0.0, 0.6 * 4),
    ],
    ids=["latent-period-that-some-do-not-survive", "infectious-period"],
)
def test_r0_when_infection_passes_through_a_fixed_period(change, mu, expected):
    def field(t, y, p):
        return [mu * (1 - y[0]) - new(t, y, p), change(y, p)]

    model = je.Model(field, ("S", "I"), new_infections=new, delay=je.Delay(new), naive=[1, 0])
    found = je.reproduction_number(model, {"beta": 0.6, "delay": 4.0})
    assert found == pytest.approx(expected, rel=1e-8)


CONTACTS, SIZES = np.array([[1.0, 0.3], [0.2, 0.6]]), np.array([300.0, 700.0])


def caught(y, p):
    return p["beta"] * y[:2] * (CONTACTS @ (y[2:4] / SIZES))


def groups(**settings):
    return je.Model(
        lambda t, y, p: jnp.concatenate([-caught(y, p), caught(y, p) - y[2:4] / 4, y[2:4] / 4]),
        ("S1", "S2", "I1", "I2", "R1", "R2"),
        infected=["I1", "I2"],
        new_infections=lambda t, y, p: caught(y, p).sum(),
        initial=lambda p: [290, 700, 10, 0, 0, 0],
        **settings,
    )


def test_r0_of_groups_is_worked_out_from_the_sum_of_their_infections():
    each = 4 * np.linalg.eigvals(CONTACTS).max()

    def squared(beta):
        return je.reproduction_number(groups(), {"beta": beta}) ** 2

    assert squared(0.5) == pytest.approx((0.5 * each) ** 2, rel=1e-10)
    assert jax.grad(jax.grad(squared))(0.5) == pytest.approx(2 * each**2, rel=1e-8)


def test_coverage_says_when_it_cannot_tell_people_from_vectors():
    matrix = 0.3 * 4 * CONTACTS
    with pytest.warns(UserWarning, match="hosts=.*from_flows"):
        everyone = je.critical_coverage(groups(), {"beta": 0.3})
    assert everyone == pytest.approx(1 - 1 / np.linalg.eigvals(matrix).max())
    first = groups(hosts=["S1", "I1", "R1"])
    matrix[0] *= 1 - float(je.critical_coverage(first, {"beta": 0.3}))
    assert np.linalg.eigvals(matrix).max() == pytest.approx(1)
    assert je.critical_coverage(first, {"beta": 0.5}) == np.inf  # The others keep it going.


def test_r0_that_cannot_be_trusted_is_refused_or_doubted():
    def water(t, y, p):
        return [-y[0] * y[2], y[0] * y[2] - y[1], y[1] - y[2]]

    model = je.Model(water, "SIW", new_infections=lambda t, y, p: y[0] * y[2], naive=[1, 0, 0])
    with pytest.raises(je.InputError, match="also comes from W"):
        je.reproduction_number(model, {})

    def without_susceptibles(t, y, p):
        return (1 - y) * y.sum() - y

    total = {"infected": ["A", "B"], "new_infections": lambda t, y, p: ((1 - y) * y.sum()).sum()}
    model = je.Model(without_susceptibles, "AB", **total, naive=[0, 0])
    with pytest.raises(je.InputError, match="one flow for each"):
        je.reproduction_number(model, {})

    def swinging(t, y, p):
        return (2 + jnp.cos(t / 50)) * y[0]

    model = je.Model(lambda t, y, p: [swinging(t, y, p) - y[0]], "I", new_infections=swinging)
    with pytest.warns(UserWarning, match="do not repeat every 365"):
        assert je.reproduction_number(model, {}) == pytest.approx(3)


def test_states_that_only_count_hide_no_endemic_state():
    def field(t, y, p):
        S, I, _, _ = y
        return [0.01 * (1 - S) - S * I, S * I - 0.25 * I, S * I, 0.25 * I]

    found = je.equilibria(je.Model(field, ("S", "I", "cases", "ended")), {})
    free, endemic = (list(each.state.values()) for each in found)
    assert free == [1, 0, 0, 0] and found[1].stable
    assert endemic == pytest.approx([0.25, 0.03, np.nan, np.nan], nan_ok=True)
    assert "cases, ended" in dict(found.warnings)["counting-state"]


def strains(t, y, p):
    """SIS, in which A also takes over those who have B."""
    A, B = y
    taken = p["takeover"] * A * B
    return [A * (p["a"] * (1 - A - B) - 1) + taken, B * (4 * (1 - A - B) - 1) - taken]


STRAINS = je.Model(strains, ("A", "B"), infected=["A", "B"])


def test_each_set_of_strains_has_its_branch_however_narrow():
    # Both persist between the places where A can invade B and where B can invade A.
    takeover = 0.05
    diagram = je.branches(STRAINS, {"takeover": takeover}, a=(0.5, 50), cycles=False)
    places = [point.parameters["a"] for point in diagram.special]
    assert places == pytest.approx([1, 4 - 3 * takeover, (4 + takeover) / (1 + takeover)], rel=1e-6)
    held = [tuple(b.state[name].max() > 0 for name in "AB") for b in diagram.equilibria]
    assert sorted(held) == [(0, 0), (0, 1), (1, 0), (1, 1)] and not diagram.warnings


def test_one_strain_may_replace_another_outright():
    diagram = je.branches(STRAINS, {"takeover": 0.0}, a=(2, 9), cycles=False)
    assert [point.parameters["a"] for point in diagram.special] == pytest.approx([4, 4], rel=1e-6)
    assert len(diagram.equilibria) == 3 and not diagram.warnings


def test_a_map_judges_the_strains_that_prevail():
    found = je.sweep_model(
        STRAINS, {"takeover": 1.0}, "equilibria", a=[0.5, 2.0, 3.0], progress=False
    )
    assert found["endemic_states"].values.tolist() == [1, 3, 2]
    assert found["stable"].all() and (found["stable_endemic_states"] == 1).all()


def test_a_yearly_pulse_leaves_no_equilibrium():
    def field(t, y, p):
        return [y[0] * (1 - y[0] - jnp.where(jnp.abs(t % 365 - 200) < 0.1, 5.0, 0.0))]

    with pytest.raises(je.InputError, match="changes with time"):
        je.equilibria(je.Model(field, ("I",)), {})


def test_random_flow_models_agree_with_numpy_and_scipy():
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "random_models.py"))
    found = script["tally"](structures=1, sets=8, seed=1)
    assert [found[name, "agree"] for name in script["QUESTIONS"]] == [8] * 4
    assert found["Hopf points", "values compared"] > 0


def test_r0_counts_everyone_once_though_the_immune_never_die():
    """R only counts here, since its deaths are not written, as is usual in textbooks."""
    flows = [
        je.Flow("birth", None, "S", "births"),
        je.Flow("vaccination", "S", "R", "phi * S"),
        je.Flow("infection", "S", "I", "beta * S * I"),
        je.Flow("recovery", "I", "R", "gamma * I"),
        *(je.Flow(f"death_{state}", state, None, f"mu * {state}") for state in "SI"),
    ]
    model = je.from_flows(["S", "I", "R"], flows)
    params = {"beta": 2.0, "gamma": 0.2, "I0": 1e-3, "R_init": 0.9}
    params |= {"births": 0.01, "mu": 0.01, "phi": 0.0}
    for changes, expected in (
        ({}, 2 / 0.21),
        ({"births": 0.0, "mu": 0.0}, 2 / 0.2),
        ({"births": 0.015}, 3 / 0.21),
        ({"phi": 0.03, "R_init": 0.0}, 2 / 0.21),
    ):
        assert je.reproduction_number(model, params | changes) == pytest.approx(expected)
    assert je.invasion_threshold(model, params | changes) == pytest.approx(0.5 / 0.21)


def test_r0_takes_the_susceptible_as_they_settle_though_deaths_are_counted():
    flows = [
        je.Flow("birth", None, "S_young", 0.01),
        je.Flow("ageing", "S_young", "S_old", "0.03 * S_young"),
        je.Flow("young", "S_young", "I", "2 * S_young * I"),
        je.Flow("old", "S_old", "I", "S_old * I"),
        *(je.Flow(f"death_{x}", x, "D", f"0.01 * {x}") for x in ("S_young", "S_old", "I")),
    ]
    model = je.from_flows(["S_young", "S_old", "I", "D"], flows, initial={"S_young": 1, "S_old": 0})
    assert je.reproduction_number(model, {}) == pytest.approx((2 * 0.25 + 0.75) / 0.01)
