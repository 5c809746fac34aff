"""Every example, and the Python in every page, runs."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.inference.observations.noise import NOISES
from jaxepi.inference.priors.named import weak_prior
from jaxepi.models.parameters import FAMILY_PARAMETERS

ROOT = Path(__file__).parent.parent
PAGES = [
    page for folder in ("", "docs/", "fitting/") for page in sorted(ROOT.glob(f"{folder}*.md"))
]
CODE = re.compile(r"^(<!-- slow -->\n)?```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Examples and pages that take over ten seconds.
SLOW = {"neural_response", "own_model", "bdl12_convergence", "own_loop", "bg23_overexposure"}
SLOW |= {"lockdown_timing", "dm09_persistence", "dm09_chaos", "bg23_diagram", "dm09_seasons"}
SLOW |= {"dynamics", "fitting", "log-density", "models", "sweeps"}
pytestmark = pytest.mark.xdist_group("examples")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXEPI_QUICK", "1")
    yield
    plt.close("all")


def relaxation_solves_its_equations(names):
    p, runs = names["params"] | names["cases"]["caution relaxes"], names["runs"]

    def rates(t, y, uptake):
        S, I, V, M, W = y
        new = p["beta"] * S * I / (1 + p["zeta"] * M * np.exp(-p["relief"] * V))
        shots = uptake * S / (1 + p["fear"] * W)
        heard = p["epsilon"] * (p["k"] * I - M), p["epsilon_W"] * (p["harm"] * shots - W)
        return [-new - shots, new - p["gamma"] * I, shots, *heard]

    y = [1 - p["I0"], p["I0"], 0, 0, 0]
    for span, uptake in (((0, p["opening"]), 0), ((p["opening"], 200), p["uptake"])):
        y = solve_ivp(rates, span, y, args=(uptake,), rtol=1e-11, atol=1e-18).y[:, -1]
    found = [float(runs["caution relaxes"][name][200]) for name in ("S", "I", "coverage", "M", "W")]
    assert found == pytest.approx(y, rel=1e-5)
    assert runs["caution relaxes"]["R"][-1] > 1.3 * runs["caution stays"]["R"][-1]


def measles_growth(beta, zeta, epsilon):
    """The largest real part at the endemic state of DM09, from its Jacobian written out."""
    mu, removal = 1 / 27375, 1 / 27375 + 1 / 7
    I = mu * (1 - removal / beta) / (removal + mu * removal * zeta / beta)
    force, by_M = beta * I / (1 + zeta * I), -removal * I * zeta / (1 + zeta * I)
    jacobian = [
        [-mu - force, -removal, 0, -by_M],
        [force, 0, 0, by_M],
        [0, epsilon, -epsilon, 0],
        [0, 0, epsilon, -epsilon],
    ]
    return np.linalg.eigvals(jacobian).real.max()


def bdl12_convergence(evidence, **_):
    assert [each.arrived.all() for each in evidence.values()] == [True, True]
    assert evidence["SIS"].endemic[1] == pytest.approx(13 / 46)


def bg23_overexposure(backward, **_):
    (fold,) = (each for each in backward.special if each.kind == "fold")
    assert fold.parameters["b"] == pytest.approx(0.7402530733520, rel=1e-7)


def deaths(**_):
    assert Path("deaths.csv").read_text() == (ROOT / "examples" / "deaths.csv").read_text()


def dm09_biennial(peaks, **_):
    assert np.diff(peaks).mean() == pytest.approx(744.465, abs=1)


def dm09_boundary(boundary, unit, cycles, **_):
    assert boundary.special[0].parameters["zeta"] / unit == pytest.approx(0.03859712, rel=1e-6)
    assert cycles[0].period == pytest.approx(189.04144802, rel=1e-7)


def dm20_distancing(boundary, **_):
    rates = np.concatenate([each.parameters["epsilon"] for each in boundary.curves])
    assert [rates.min(), rates.max()] == pytest.approx([1.005072742e-4, 0.040737104], rel=1e-6)


def large_sweep(result, **_):
    plane = result.isel(beta=-1)
    growth = np.vectorize(measles_growth)(3.0, plane.zeta.values[:, None], plane.epsilon.values)
    assert (plane["unstable"].values == (growth > 0)).all() and (growth > 0).any()


def own_solver(model, params, height, day, slope, **_):
    R0, S0 = 4.0, 1 - params["I0"]
    assert height == pytest.approx(1 - (1 + np.log(R0 * S0)) / R0, rel=1e-8)
    assert slope == pytest.approx(np.log(R0 * S0) / R0**2 / params["gamma"], rel=1e-6)
    ours = je.simulate(model, params, [0, float(day)])
    assert [float(ours[name][-1]) for name in "SI"] == pytest.approx(
        [1 / R0, float(height)], rel=1e-6
    )


CHECKS = [bdl12_convergence, bg23_overexposure, deaths, dm09_biennial, dm09_boundary]
CHECKS += [dm20_distancing, large_sweep, own_solver]
VALUES = {check.__name__: check for check in CHECKS}


def examples():
    for path in sorted(ROOT.glob("examples/*.py")):
        yield pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))


@pytest.mark.parametrize("path", [*examples()])
def test_an_example_prints_or_draws_its_result(path, capsys):
    names = runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out or list(Path().glob("*.png"))
    VALUES.get(path.stem, lambda **_: None)(**names)
    if path.stem == "lockdown_timing":
        assert names["peaks"]["best"] < 0.55 * names["peaks"]["early and strict"]
    if path.stem == "dm20_swings":
        # Coverage and contacts are the paper's functions of one M, whose waves do not fade.
        swings = names["swings"]
        M = (1 / swings["activity"] - 1) / names["params"]["zeta"]
        assert swings["coverage"] == pytest.approx(0.75 + 0.25 * 2e4 * M / (1 + 2e4 * M))
        first, last = np.array_split(swings["I"], 2)
        assert last.max() == pytest.approx(first.max(), rel=1e-3) and last.max() > 2 * last.min()
    if path.stem == "vaccine_relaxation":
        relaxation_solves_its_equations(names)
    if path.stem == "neural_response":
        # The true response falls by 0.6 over the range that is compared.
        assert names["error"] < 0.05
        assert {k: float(names["learned"][k]) for k in names["TRUTH"]} == pytest.approx(
            names["TRUTH"], rel=0.1
        )


def runs_of_pages():
    """A page with slow blocks is run without them, and as a slow test with them."""
    for page in PAGES:
        blocks = CODE.findall(page.read_text())
        if quick := [code for slow, code in blocks if not slow]:
            marks = [pytest.mark.slow] * (page.stem in SLOW)
            yield pytest.param(page, quick, id=page.stem, marks=marks)
        if len(quick) < len(blocks):
            whole = [code for _, code in blocks]
            yield pytest.param(page, whole, id=f"{page.stem}-whole", marks=pytest.mark.slow)


@pytest.mark.parametrize(("page", "blocks"), [*runs_of_pages()])
def test_the_code_of_a_page_runs(page, blocks):
    # Paths in the manual are relative to the checkout.
    for folder in ("data", "fitting"):
        Path(folder).symlink_to(ROOT / folder)
    namespace = {}
    for block in blocks:
        exec(compile(block, page.name, "exec"), namespace)
    assert "je" in namespace
    if "by_blackjax" in namespace:
        for name, row in namespace["fit"].parameters.items():
            found = namespace["by_blackjax"].parameters[name]["estimate"]
            assert found == pytest.approx(row["estimate"], abs=0.25 * row["sd"])


def test_no_block_of_python_escapes_being_run():
    languages = {x for page in PAGES for x in re.findall(r"(?m)^ *```(\w+)", page.read_text())}
    assert languages <= {"python", "sh", "toml"}


def test_the_manual_gives_the_weak_priors_of_the_code():
    rows = re.findall(r"(?m)^\| (`.*`) \| (\w+\(.*\)) \|$", (ROOT / "docs/fitting.md").read_text())
    written = {name: prior for names, prior in rows for name in re.findall(r"\w+", names)}
    known = FAMILY_PARAMETERS | {"dispersion": NOISES["negative-binomial"].parameter}
    assert written == {name: str(weak_prior(parameter)) for name, parameter in known.items()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"(?s)```.*?```", "", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []
