"""A small run of the equivalences. `benchmarks/pairs.py` crosses each with every feature."""

import pytest
from pair_cases import Case
from pair_equivalences import EQUIVALENCES, gap
from pair_features import FILTER_FAULTS

FEATURES = {"flows", "power force", "people", "stages", "exponential kernel", "ramp", "serosurvey"}
CASE = Case(frozenset({*FEATURES, "covariate on the share reported", "rounded-normal noise"}), 1)


@pytest.mark.parametrize("name", EQUIVALENCES)
def test_the_two_sides_agree(name):
    # A fit compiles its model seven times, so it gets a small one.
    case = Case(frozenset({"people"}), 2) if name == "pooled" else CASE
    assert gap(name, case) <= 1


@pytest.mark.parametrize(
    "feature",
    [
        pytest.param(name, marks=pytest.mark.xfail(reason=why, raises=AssertionError, strict=True))
        for name, why in FILTER_FAULTS.items()
    ]
    + ["weekly rhythm", "sudden recovery"],
)
def test_a_faint_drift_changes_nothing_where_rates_change_fast(feature):
    assert gap("faint drift", Case(frozenset({feature, "poisson noise"}), 3)) <= 1


def test_a_chain_and_a_share_that_changes_do_not_depend_on_the_unit_of_time():
    features = {"chain", "covariate", "covariate on the share reported"}
    assert gap("years", Case(frozenset(features), 1)) <= 0.01  # The runs draw the same numbers.
