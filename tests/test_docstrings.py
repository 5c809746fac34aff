"""Every public parameter is documented, and the examples in docstrings give what they show."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import jaxepi as je

PUBLIC = {name: getattr(je, name) for name in je.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(je.plot, name) for name in je.plot.__all__}
# docs/api.md describes these once, for all.
COMMON = {"model", "params", "fit", "ax", "self"}
MADE_BY_USERS = {"Model", "Delay", "Flow", "Erlang", "Intervention", "Covariate", "News", "Reports"}
MADE_BY_USERS |= {"Drift", "Groups", "Series", "Observed", "ReportingDelay", "Serosurvey"}
QUICK = {"from_flows", "read_series", "simulate"}

# A method is public if the overview calls it. The site's reference is chosen by the same page.
CALLED = {*re.findall(r"`([\w.]+)\(", (Path(__file__).parents[1] / "docs/api.md").read_text())}
METHODS = {
    f"{owner}.{name}": method
    for owner, kind in PUBLIC.items()
    if isinstance(kind, type) and owner != "Erlang"  # Whose call is the solver's business.
    for name, method in inspect.getmembers(kind, inspect.isroutine)
    if {name, f"{owner}.{name}"} & {*CALLED, "__call__"}
    if getattr(method, "__module__", "").startswith("jaxepi")
    if not method.__qualname__.startswith("Posterior.")  # What estimators ask of a density.
}


def test_every_public_parameter_is_documented():
    assert {"Fit.save", "Model.__call__", "LogPosterior.constrain", "News.of"} <= {*METHODS}
    assert [name for name, method in METHODS.items() if not method.__doc__] == []
    lacking = [
        f"{name}({parameter})"
        for name, public in (PUBLIC | METHODS).items()
        if name in MADE_BY_USERS or not isinstance(public, type)
        for parameter in inspect.signature(public).parameters.keys() - COMMON
        if not re.search(rf"(?m)`{parameter}\b|^ +{parameter}: ", public.__doc__)
    ]
    assert lacking == []


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name, public in PUBLIC.items()
        if ">>>" in (public.__doc__ or "")
    ],
)
def test_the_example_of_a_docstring(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"je": je}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
