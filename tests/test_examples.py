"""Every example, and the Python in every page, runs."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxepi.inference.observations.noise import NOISES
from jaxepi.inference.priors.named import weak_prior
from jaxepi.models.parameters import FAMILY_PARAMETERS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("fitting/*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
pytestmark = pytest.mark.xdist_group("examples")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXEPI_QUICK", "1")
    yield
    plt.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_prints_or_draws_its_result(path, capsys):
    names = runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out or list(Path().glob("*.png"))
    if path.stem == "lockdown_timing":
        assert names["peaks"]["best"] < 0.55 * names["peaks"]["early and strict"]
    if path.stem == "neural_response":
        # The true response falls by 0.6 over the range that is compared.
        assert names["error"] < 0.05
        assert {k: float(names["learned"][k]) for k in names["TRUTH"]} == pytest.approx(
            names["TRUTH"], rel=0.1
        )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text())], ids=lambda page: page.stem
)
def test_the_code_of_a_page_runs(page):
    # Paths in the manual are relative to the checkout.
    for folder in ("data", "fitting"):
        Path(folder).symlink_to(ROOT / folder)
    namespace = {}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)
    assert "je" in namespace


def test_the_manual_gives_the_weak_priors_of_the_code():
    rows = re.findall(r"(?m)^\| (`.*`) \| (\w+\(.*\)) \|$", (ROOT / "docs/fitting.md").read_text())
    written = {name: prior for names, prior in rows for name in re.findall(r"\w+", names)}
    known = FAMILY_PARAMETERS | {"dispersion": NOISES["negative-binomial"].parameter}
    assert written == {name: str(weak_prior(parameter)) for name, parameter in known.items()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"(?s)```.*?```", "", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []
