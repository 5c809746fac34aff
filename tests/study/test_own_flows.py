"""Studies whose model is their author's own flows, through the commands."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je

EXAMPLE = Path(__file__).parents[2] / "examples" / "deaths.toml"


def flows(*rows):
    tables = []
    for name, source, target, rate in rows:
        ends = "".join(f'{k} = "{v}"\n' for k, v in (("from", source), ("to", target)) if v)
        tables.append(f'[[flow]]\nname = "{name}"\n{ends}rate = "{rate}"\n')
    return "".join(tables)


SIRS = (
    '[model]\nstates = ["S", "I", "R"]\n[define]\nλ = "β * I"\n'
    "[parameters]\nbeta = 0.5\ngamma = 0.2\nτ = 100\nI0 = 1e-3\n"
) + flows(
    ("infection", "S", "I", "lambda * S"),
    ("recovery", "I", "R", "gamma * I"),
    ("waning", "R", "S", "R / tau"),
)


@pytest.fixture
def write(tmp_path):
    def write(text, old="", new=""):
        assert old in text
        (path := tmp_path / "study.toml").write_text(text.replace(old, new), "utf-8")
        return path

    return write


def test_a_study_gives_the_model_that_python_does(write):
    study = je.load_study(write(SIRS, "[define]", 'response = "Quadratic"\n[define]'), {"τ": 50})
    assert study.parameters["tau"] == 50
    params = study.parameters | {"zeta": 100.0, "k": 0.5, "epsilon": 0.1}
    right = je.SIR(response="quadratic")(0.0, [0.6, 0.1, 0.05], params | {"omega": 0.02})
    assert np.delete(study.model(0.0, [0.6, 0.1, 0.3, 0.05], params), 2) == pytest.approx(right)


def test_letter_case_tells_names_apart(write):
    path = write(SIRS.replace("τ = 100", "K = 100\nk = 2"), "R / tau", "k * R / K")
    assert je.load_study(path, {"K": 7}).point()[0].items() >= {"K": 7, "k": 2}.items()


def test_a_share_that_splits_a_flow_is_kept_between_zero_and_one():
    with pytest.raises(je.InputError, match=r"fatality = 1.5 is out of range.*at most 1"):
        je.load_study(EXAMPLE, {"fatality": 1.5})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("gamma * I", "gama * I", "flow 'recovery' reads the unknown name 'gama'.*mean 'gamma'"),
        ("gamma * I", "alpha * gamma * I", "flow 'recovery' reads the unknown name 'alpha'"),
        ("β * I", "β * I / (1 + M)", "definition of lambda reads the unknown name 'M'.*message"),
        ("R / tau", "R / 100", r"\[parameters\] tau: .*unused"),
        ("I0 = 1e-3", "I0 = 1e-3\nzeta = 5", r"\[parameters\] zeta: .*unused"),
        ("I0 = 1e-3", "I0 = 1e-3\nR0 = 0.1", "R starts at R_init"),
        (
            "β * I",
            "β * infection",
            "lambda -> infection -> lambda|infection -> lambda -> infection",
        ),
        ("R / tau", "1 / tau", "'waning' keeps draining R"),
        ("[define]", 'compartments = "sir"\n[define]', "Keep one"),
        ('states = ["S", "I", "R"]', "", "Add states"),
        ('rate = "R / tau"', "", r"\[flow\] #3 rate: this key is needed"),
        ("[define]", '[[drift]]\non = "b"\n[define]', "'b', which is no parameter"),
    ],
)
def test_errors_name_the_flow_and_the_remedy(write, old, new, words):
    with pytest.raises(je.InputError, match=words):
        je.load_study(write(SIRS, old, new)).point()


def test_keys_of_own_flows_are_refused_for_a_built_in_model(write):
    with pytest.raises(je.InputError, match=r"\[initial\] belongs to a model of your own"):
        je.load_study(write("[initial]\nI = 0.1"))


def test_head_counts_start_from_the_population(write, command):
    text = SIRS.replace("β * I", "β * I / population").replace("1e-3", "10")
    path = write(text, "[define]", 'units = "people"\npopulation = 1000\n[define]')
    assert command("simulate", path, "--days", 1, "--json").json["states"]["S"][0] == 990
    found = command("analyze", path, "--json").json
    assert found["R0"] == pytest.approx(2.5)
    assert found["equilibria"][-1]["state"]["S"] == pytest.approx(400)


def test_coverage_and_incidence_are_of_people_and_not_of_mosquitoes(write, command):
    path = write(
        '[model]\nstates = ["Sh", "Ih", "Sv", "Iv"]\ninfected = ["Ih", "Iv"]\n'
        "[initial]\nIh = 0.3\nSv = 4\nIv = 1\n"
        + flows(
            ("bite", "Sh", "Ih", "0.15 * Sh * Iv"),
            ("recovery", "Ih", "Sh", "0.05 * Ih"),
            ("uptake", "Sv", "Iv", "0.15 * Sv * Ih"),
            ("turnover", "Iv", "Sv", "0.1 * Iv"),
        )
    )
    found = command("analyze", path, "--json").json
    assert found["critical_coverage"] == pytest.approx(1 - 0.05 * 0.1 / (0.15**2 * 5))
    assert "guessed-hosts" in [warning["code"] for warning in found["warnings"]]
    run = je.simulate(je.load_study(path).model, {}, [0, 1e-6])
    assert run["incidence"][0] == pytest.approx(0.15 * 0.7 * 1e-6, rel=1e-5)


@pytest.mark.slow
def test_the_example_is_mapped_and_searched_for_hopf_points(command):
    def growth(epsilon, beta=0.45, zeta=4e5):
        def field(y):
            E, I, H, R, M1, M = y
            new = beta * I * (1 - E - I - H - R) / (1 + zeta * M)
            people = [
                new - E / 3,
                E / 3 - I / 5,
                0.006 * I - H / 10,
                0.194 * I + 0.08 * H - R / 365,
            ]
            return np.array([*people, epsilon * (0.02 * H - M1), epsilon * (M1 - M)])

        ray = np.array([0.6, 1, 0.06, 365 * 0.1988, 0.0012, 0.0012])
        y = ray * brentq(lambda I: field(ray * I)[0], 1e-6, 1e-2, xtol=1e-16)
        jacobian = np.array([field(y + 1e-30j * step).imag * 1e30 for step in np.eye(6)])
        return np.linalg.eigvals(jacobian).real.max()

    fixed = [f"--set={each}" for each in ("beta=0.45", "fatality=0.2", "zeta=4e5")]
    points = command("hopf", EXAMPLE, *fixed, "--along", "ε=0.001:10", "--json").json["points"]
    right = [brentq(growth, 0.001, 0.01), brentq(growth, 0.01, 1)]
    assert [point["parameters"]["epsilon"] for point in points] == pytest.approx(right, rel=1e-6)
    mapped = command("map", EXAMPLE, *fixed, "--over", "epsilon=0.001:1:30:log", "--json").json
    assert mapped["unstable"] == sum(growth(x) > 0 for x in np.geomspace(0.001, 1, 30))


def test_weekly_deaths_are_the_integral_of_their_flow(write):
    def by_hand(t, y):
        S, I, H, _ = y
        return [-0.5 * S * I, (0.5 * S - 0.2) * I, 0.004 * I - H / 8, H / 8]

    weeks = np.arange(0, 141.0, 7)
    dead = solve_ivp(
        by_hand, (0, 140), [1 - 1e-4, 1e-4, 0, 0], t_eval=weeks, rtol=1e-11, atol=1e-18
    )
    mean = 1e6 * np.diff(dead.y[3])
    text = '[model]\nstates = ["S", "I", "H"]\n' + flows(
        ("infection", "S", "I", "0.5 * S * I"),
        ("recovery", "I", None, "0.196 * I"),
        ("admission", "I", "H", "0.004 * I"),
        ("death", "H", None, "H / 8"),
    )
    deaths = je.Observed(je.Series(mean.round(), weeks), measures="death", noise="poisson")
    found = je.log_likelihood(je.load_study(write(text)).model, deaths, population=1e6)
    right = stats.poisson.logpmf(mean.round(), mean).sum()
    assert found({"I0": 1e-4}) == pytest.approx(right, abs=1e-4)


@pytest.mark.slow
def test_the_example_recovers_the_reaction_to_deaths(command):
    found = command("fit", EXAMPLE, "--method", "map", "--json").json["parameters"]
    truth = {"beta": 0.45, "fatality": 0.2, "zeta": 4e5, "epsilon": 0.08, "I0": 2e-5}
    for name, value in truth.items():
        assert abs(found[name]["estimate"] - value) < 3 * found[name]["sd"] < value
