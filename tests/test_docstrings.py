"""Every public parameter is documented, and the examples in docstrings give what they show."""

import doctest
import inspect
import re

import pytest

import jaxepi as je

PUBLIC = {name: getattr(je, name) for name in je.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(je.plot, name) for name in je.plot.__all__}
# docs/api.md describes these once, for all.
COMMON = {"model", "params", "fit", "ax"}
MADE_BY_USERS = {"Model", "Delay", "Flow", "Erlang", "Intervention", "Covariate", "News", "Reports"}
MADE_BY_USERS |= {"Drift", "Groups", "Series", "Observed", "ReportingDelay", "Serosurvey"}
QUICK = {"from_flows", "read_series", "simulate"}


def test_every_public_parameter_is_documented():
    lacking = [
        f"{name}({parameter})"
        for name, public in PUBLIC.items()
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
