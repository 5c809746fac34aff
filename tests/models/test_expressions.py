"""The parser of rates: Python's arithmetic, clear refusals, and nothing else whatever the text."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.models.flows.parser import MAX_LENGTH, MAX_NESTING, parse
from jaxepi.models.flows.scope import Scope
from jaxepi.models.flows.terms import show

VALUES = {"a": 0.7, "b": 1.9, "S": 0.31, "beta": 2.3, "lambda": 5.0, "I0": 0.5, "beta_h": 7.0}
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def value(text):
    with np.errstate(all="ignore"):
        return float(Scope({}, VALUES, 4.0, xp=np).value(parse(text)))


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 ** -1", 0.5),
        ("8/4/2", 1),
        ("1/7*14", 2),
        ("1 - 2 - 3", -4),
        ("1.5e-3 + .5", 0.5015),
        ("β·S − λ×2", 2.3 * 0.31 - 10),
        ("β_h * I₀", 3.5),
        ("b² + b⁻¹", 1.9**2 + 1 / 1.9),
        ("min(a, b, S) + max(a, b)", 2.21),
        ("after(4) + 2*after(4.1) + t", 5),
        ("a *\n b", 1.33),
    ],
)
def test_arithmetic(text, right):
    assert value(text) == pytest.approx(right, rel=1e-14)


def joined(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " / ", "**"]), inner).map("".join),
        st.tuples(st.sampled_from(["", "-", "exp", "sin", "abs"]), inner).map(
            lambda x: f"{x[0]}({x[1]})"
        ),
        st.tuples(inner, inner).map(lambda x: f"max({x[0]}, {x[1]})"),
        inner.map("-{}".format),
    )


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "S", "beta", "0.0", "1.0", "2.0", "0.25", "3e-1"]),
    joined,
    max_leaves=10,
)


@SEEDED
@given(ARITHMETIC)
def test_it_agrees_with_python_and_reads_what_it_prints(text):
    try:
        right = eval(text, {"exp": math.exp, "sin": math.sin} | VALUES)
        term = parse(text.replace("**", "^"))
    except (ArithmeticError, TypeError, ValueError):
        assume(False)
    assume(isinstance(right, float) and math.isfinite(right))
    assert value(text) == pytest.approx(right, rel=1e-9, abs=1e-12)
    assert value(show(term)) == pytest.approx(right, rel=1e-9, abs=1e-12)


@SEEDED
@given(st.text(max_size=30) | st.text("ab1e.,+-*/^() β²", max_size=30))
def test_any_text_is_read_or_refused(text):
    try:
        term = parse(text)
    except je.InputError as error:
        assert str(error).startswith("cannot read")
    else:
        assert show(parse(show(term))) == show(term)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("beta S", r"Write \* for each"),
        ("2S", r"Write \* for each"),
        ("beta(1 - p)", r"write \* before the bracket"),
        ("ln(2)", "'ln' is not a function"),
        ("(a + b", "it ends where"),
        ("", "it ends where"),
        ("0,5 * I", "decimals with a point"),
        ("a * (t > 3)", r"after\(day\)"),
        ("min(a)", "two or more"),
        ("a/(1 - 1) + 1/0", "not a finite number"),
        ("9^9^9^9", "not a finite number"),
        ("open('notes')", "not a function"),
        ("a.real", "stands where an operator should"),
        ("(" * (MAX_NESTING + 1) + "a" + ")" * (MAX_NESTING + 1), "nested over 20"),
        ("-" * 500 + "a", "nested over 20"),
        ("a+" * MAX_LENGTH + "a", "2,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_a_remedy(text, words):
    with pytest.raises(je.InputError, match=words):
        parse(text)


def test_text_at_the_limits_is_read():
    assert value("(" * MAX_NESTING + "a" + ")" * MAX_NESTING) == 0.7
    assert value("+".join("a" * (MAX_LENGTH // 2))) == pytest.approx(700)
