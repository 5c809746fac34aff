"""Every example, and the Python in every page, runs."""

import re
import runpy
from pathlib import Path

import example_checks
import matplotlib.pyplot as plt
import pytest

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


def examples():
    for path in sorted(ROOT.glob("examples/*.py")):
        yield pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))


@pytest.mark.parametrize("path", [*examples()])
def test_an_example_gives_the_right_values_and_shows_them(path, capsys):
    names = runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out or list(Path().glob("*.png"))
    getattr(example_checks, path.stem)(**names)


def test_every_example_has_a_check():
    assert {path.stem for path in ROOT.glob("examples/*.py")} <= {*vars(example_checks)}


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
