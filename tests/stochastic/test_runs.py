"""Random runs against the exact laws. Each bound is 4 standard errors, or a p-value of 1e-4."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.solve.stochastic.batch import whole_people

PLAIN = je.SIR(response="none")
GAMMA = 0.2


def outbreaks(R0, population, first=1, ts=(0, 5, 20, 60, 3000), **options):
    params = {"beta": R0 * GAMMA, "gamma": GAMMA, "I0": first / population}
    return je.simulate_runs(PLAIN, params, ts, population=population, **options)


def slowing(R0, population, first, fade=1e-4, **options):
    """All rates fade alike, which changes the times of events and not their order."""
    flows = [
        je.Flow("infection", "S", "I", "beta * S * I * exp(-fade * t)"),
        je.Flow("recovery", "I", "R", "gamma * I * exp(-fade * t)"),
    ]
    params = {"beta": R0 * GAMMA, "gamma": GAMMA, "I0": first / population, "fade": fade}
    model = je.from_flows(["S", "I", "R"], flows)
    return je.simulate_runs(model, params, (0, 5, 20, 60, 3000), population=population, **options)


def final_size_law(R0, population, first):
    """By the jump chain. `chances[i]` is that of i infected, as the next susceptible is at risk."""
    chances, law = np.zeros(population + 2), []
    chances[first] = 1.0
    for left in range(population - first, -1, -1):
        recovers = 1 / (1 + R0 * left / population)
        for infected in range(population, 0, -1):
            chances[infected - 1] += recovers * chances[infected]
        law.append(chances[0])
        chances = np.r_[0, 0, (1 - recovers) * chances[1:-1]]
    return np.array(law)


def agrees(sample, expected, slack=0.0):
    error = np.std(sample, axis=0) / np.sqrt(len(sample))
    return np.all(np.abs(np.mean(sample, axis=0) - expected) <= 4 * error + slack)


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize(
    ("R0", "population", "first"), [(2.0, 40, 1), (0.8, 40, 3), (1.3, 600, 30), (3.0, 600, 2)]
)
def test_the_final_size_has_its_exact_law(R0, population, first, steady):
    """At 40 people every event is exact. At 600 most are leapt over, unless rates are steady."""
    run = outbreaks if steady else slowing
    sizes = run(R0, population, first, runs=20_000).final_size.astype(int)
    law = final_size_law(R0, population, first)
    bins = np.unique((np.cumsum(law) - law / 2) // 0.04, return_inverse=True)[1]
    expected = np.bincount(bins, law) * len(sizes)
    assert stats.chisquare(np.bincount(bins[sizes], minlength=len(expected)), expected)[1] > 1e-4


def test_a_rate_that_reads_the_time_is_not_taken_for_steady():
    runs = slowing(0.0, 40, 10, fade=0.1, runs=2000)
    assert agrees(runs["I"], 10 * np.exp(GAMMA * np.expm1(-0.1 * runs.t) / 0.1))


def test_a_rate_that_turns_negative_within_a_row_of_events_is_named():
    flows = [
        je.Flow("in", None, "I", "1"),
        je.Flow("out", "I", None, "0.01 * I * (2.5 - I) * (3.5 - I)"),
    ]
    model = je.from_flows(["I"], flows, units="people", infected=["I"])
    with pytest.raises(je.InputError, match="'out' fell below zero"):
        je.simulate_runs(model, {"I0": 1}, [100], runs=8)


def test_blocks_that_share_a_call_give_the_runs_that_they_give_alone():
    many = outbreaks(2.0, 40, runs=40_001).extinct_at
    some = outbreaks(2.0, 40, runs=range(0, 40_001, 100)).extinct_at
    np.testing.assert_array_equal(many[::100], some)


@pytest.mark.parametrize(("R0", "first"), [(2.0, 1), (1.5, 3), (1.05, 30)])
def test_minor_outbreaks_have_the_chance_of_a_branching_process(R0, first):
    runs = outbreaks(R0, 60e6, first, runs=4000)
    assert agrees(runs.final_size <= runs.threshold, R0**-first)
    chance = runs.take_off()
    assert chance.probability == np.mean(runs.final_size > runs.threshold)
    exact = stats.binomtest(round(4000 * chance.probability), 4000).proportion_ci(method="wilson")
    np.testing.assert_allclose(chance[1:], exact, rtol=1e-4)


@pytest.mark.parametrize("first", [1, 1000])
def test_the_time_to_extinction_is_that_of_births_and_deaths(first):
    """Kendall (1948), while susceptibles are not depleted."""
    runs = outbreaks(0.6, 1e12, first, runs=5000)

    def extinct_by(t):
        growth = np.exp(-0.4 * GAMMA * t)
        return ((1 - growth) / (1 - 0.6 * growth)) ** first

    assert stats.kstest(runs.extinct_at, extinct_by).pvalue > 1e-4
    assert runs.extinction(60).probability == np.mean(runs["I"][:, 3] == 0)


@pytest.mark.parametrize("population", [2, 40, 250, 1e4, 60e6])
def test_people_are_whole_and_never_negative_even_in_an_explosion(population):
    runs = outbreaks(200.0, population, ts=(0, 0.1, 0.3, 1, 3000), runs=128)
    people = np.stack([runs[name] for name in "SIR"])
    assert (people >= 0).all() and (people % 1 == 0).all() and (people.sum(0) == population).all()
    np.testing.assert_array_equal(runs["incidence"], -np.diff(runs["S"]))
    assert not runs.warnings


def test_a_run_depends_on_its_seed_and_number_alone():
    whole = outbreaks(2.0, 1e5, runs=300, seed=7)
    part = outbreaks(2.0, 1e5, runs=range(290, 100, -7), seed=jax.random.key(7))
    np.testing.assert_array_equal(part["I"], whole["I"][290:100:-7])
    np.testing.assert_array_equal(part.extinct_at, whole.extinct_at[290:100:-7])
    assert not np.isin(outbreaks(2.0, 1e5, runs=300, seed=8).extinct_at, whole.extinct_at).any()


def test_runs_compose_with_vmap_and_lower_for_cuda_with_no_callback():
    def run(R0, population, seed):
        return outbreaks(R0, population, runs=16, seed=seed, max_steps=2000)

    given = np.array([2.0, 3.0, np.nan]), np.array([40.0, 60e6, 40.0]), np.array([1, 2, 3])
    traced = jax.jit(jax.vmap(run)).trace(*given)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text
    together = traced.lower().compile()(*given)
    for at in range(2):
        alone = run(*(values[at] for values in given))
        np.testing.assert_array_equal(together["I"][at], alone["I"])
    assert not together.ok[2].any() and np.isnan(together.final_size[2]).all()
    with pytest.raises(je.InputError, match="16 runs failed"):
        jax.tree.map(lambda x: x[2], together).take_off()


def test_what_cannot_run_is_refused_by_name():
    params = {"beta": 0.4, "gamma": 0.2, "I0": 1e-3}
    delayed = params | {"zeta": 1.0, "k": 1.0, "delay": 5.0}
    bare = je.Model(lambda t, y, p: -y, ["S", "I"])
    flows = [je.Flow("infection", "S", "I", "beta*S*I/5"), je.Flow("end", "I", None, "gamma*I")]
    counted = je.from_flows(["S", "I"], flows, units="people", population=5)
    refused = {
        "bare function": lambda: je.simulate_runs(bare, params, [1], population=40),
        "kernel 'fixed'": lambda: je.simulate_runs(je.SIR(kernel="fixed"), delayed, [1]),
        "Give population": lambda: je.simulate_runs(PLAIN, params, [1]),
        "set I0 to 1/40": lambda: je.simulate_runs(PLAIN, params, [1], population=40),
        "population = -1": lambda: je.simulate_runs(PLAIN, params, [1], population=-1),
        "of its own, 5": lambda: je.simulate_runs(counted, params | {"I0": 1}, [1], population=40),
        "runs must be": lambda: outbreaks(2, 40, runs=2.5),
        "seed = -1": lambda: outbreaks(2, 40, seed=-1),
        "GB": lambda: outbreaks(2, 40, runs=10**6, ts=np.arange(1e4)),
    }
    for words, call in refused.items():
        with pytest.raises(je.InputError, match=words):
            call()
    with pytest.raises(je.ConvergenceError, match="used up their steps"):
        outbreaks(2, 1e6, 100, max_steps=10)


def test_one_case_among_groups_is_one_case_and_every_group_keeps_its_size():
    groups = je.Groups(["a", "b", "c"], [300, 400, 300], np.ones((3, 3)))
    people = whole_people(np.outer([999, 1], groups.shares).ravel(), groups)
    assert people.tolist() == [300, 399, 300, 0, 1, 0]


def test_doubts_travel_with_the_result():
    runs = outbreaks(2, 1000, 1.4, ts=(0, 1, 2, 3, 4))
    assert [code for code, _ in runs.warnings] == ["rounded-start", "outbreak-ongoing"]
    assert "may yet take off" in repr(runs)
    assert runs.to_pandas().loc[(3, 2.0), "S"] == runs["S"][3, 2]


def test_the_command_gives_the_runs_of_the_function(command, tmp_path, monkeypatch):
    (tmp_path / "a.toml").write_text(
        '[model]\nresponse = "none"\npopulation = 40\n'
        '[parameters]\nbeta = 0.4\ngamma = 0.2\nI0 = "1/40"\n'
    )
    monkeypatch.setattr("jaxepi.cli.runs._KEPT_VALUES", 1)
    words = ("simulate", "a.toml", "--days", 400, "--step", 100, "--seed", 3)
    found = command(*words, "--runs", 300, "--json").json
    runs = outbreaks(2.0, 40, ts=np.arange(0, 401, 100), runs=300, seed=3)
    assert found["runs"]["final_size"] == runs.final_size.tolist()
    assert found["runs"]["take_off"]["probability"] == runs.take_off().probability
    np.testing.assert_allclose(found["states"]["S"], runs["S"][:128].mean(axis=0) / 40)
    assert [each["code"] for each in found["warnings"]] == ["paths-thinned"]
    assert all((tmp_path / name).stat().st_size for name in found["files"])
    assert "Add --runs" in command(*words).err
