"""Sweeps of plain functions: labels, failures, bad input and compilation."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.sweep import engine
from jaxepi.sweep.engine import FailedPoints


def affine(p):
    return p["a"] * p["b"] + p["c"]


def test_a_grid_of_three_axes_is_labelled_in_order():
    a, b, c = np.linspace(0, 1, 13), np.geomspace(1, 9, 37), np.arange(5)
    result = je.sweep_parameters(affine, {}, b=b, a=a, c=c)
    assert result["value"].dims == ("b", "a", "c")
    np.testing.assert_allclose(result["value"], b[:, None, None] * a[:, None] + c, rtol=1e-15)
    np.testing.assert_array_equal(result["b"], b)
    assert result.attrs == {"points": 13 * 37 * 5, "failed_points": 0}


def test_samples_change_together_and_combine_with_axes():
    samples = pd.DataFrame({"a": [1, 2, 3], "b": [10, 20, 30]})
    result = je.sweep_parameters(affine, {}, samples=samples, c=[0, 1])
    assert result["value"].values.tolist() == [[10, 11], [40, 41], [90, 91]]
    assert result["b"].dims == ("sample",)


def test_a_function_may_loop_and_return_arrays():
    def halvings(p):
        count = jax.lax.while_loop(lambda n: p["store"] / 2.0**n > 1, lambda n: n + 1, 0)
        return {"count": count, "powers": p["store"] ** jnp.arange(3)}

    values = np.linspace(1.1, 500, 3001)
    result = je.sweep_parameters(halvings, {}, axes={"store": values})
    np.testing.assert_array_equal(result["count"], np.ceil(np.log2(values)))
    np.testing.assert_allclose(result["powers"], values[:, None] ** np.arange(3))


def test_failed_points_are_marked_counted_and_blank():
    def verdict(p):
        return {"stable": True, "count": 3, "size": p["x"], "ok": p["x"] >= 0}

    with pytest.warns(FailedPoints, match="2 of 3"):
        result = je.sweep_parameters(verdict, {}, x=[-2, -1, 4])
    assert result["failed"].values.tolist() == [True, True, False]
    assert result["stable"].values.tolist() == [False, False, True]
    assert result["count"].values.tolist() == [-1, -1, 3]
    np.testing.assert_array_equal(result["size"], [np.nan, np.nan, 4])
    with pytest.warns(FailedPoints):
        assert je.sweep_parameters(lambda p: jnp.sqrt(p["x"]), {}, x=[-1, 4]).failed_points == 1


def test_other_values_and_other_grids_compile_nothing(compilations):
    function = jax.jit(affine)
    je.sweep_parameters(function, {"c": 1}, a=[1, 2], b=[3])
    compilations.clear()
    result = je.sweep_parameters(function, {"c": 0.5}, a=np.arange(700), b=np.arange(300))
    assert not compilations
    assert result["value"][-1, -1] == 699 * 299 + 0.5


def test_a_changed_closure_is_not_served_from_a_cache():
    weights = [np.ones(50)]

    def weighted(p):
        return (p["x"] * weights[0]).sum()

    assert je.sweep_parameters(weighted, {}, x=[2])["value"] == 100
    weights[0] = np.full(50, 3.0)
    assert je.sweep_parameters(weighted, {}, x=[2])["value"] == 300


def test_a_log_shows_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(engine, "_LOG_SECONDS", 0.0)
    je.sweep_parameters(affine, {"b": 1, "c": 1}, a=np.arange(2000))
    assert re.search(r"of 2,000 points, \d:\d\d:\d\d left", capsys.readouterr().err)
    je.sweep_parameters(affine, {"b": 1, "c": 1}, a=np.arange(2000), progress=False)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (affine, {}, "nothing to sweep"),
        (affine, {"a": [1], "bb": [1]}, "does not use 'bb'. Did you mean 'b'"),
        (affine, {"a": 1.0}, "list of one or more"),
        (affine, {"a": []}, "list of one or more"),
        (affine, {"a": [1, np.nan]}, "finite"),
        (affine, {"a": ["x"]}, "not a number"),
        (affine, {"b": [1]}, "needs a value for 'a'"),
        (affine, {"samples": {"a": [1, 2], "b": [1]}}, "same number"),
        (affine, {"samples": {"a": [1]}, "a": [1]}, "twice"),
        (affine, {"a": [1], "device": "gpuu"}, "Did you mean 'gpu'"),
        (affine, {"a": [1], "device": "cpu:99"}, "no device"),
        (affine, {"a": [1], "client": "somewhere"}, "Dask client"),
        (lambda p: 1.0 if p["a"] > 0 else 0.0, {"a": [1]}, "jnp.where"),
        (lambda p: {"a": 2 * p["a"]}, {"a": [1]}, "both an output and an axis"),
        (lambda p: {"x": {"y": p["a"]}}, {"a": [1]}, "flat dict"),
    ],
)
def test_bad_input_names_its_remedy(function, options, message):
    with pytest.raises(je.InputError, match=message):
        je.sweep_parameters(function, {"b": 1.0, "c": 1.0}, **options)


def test_many_verdicts_each_keep_their_own_value():
    def verdicts(p):
        return {f"above_{n}": p["a"] > n for n in range(11)} | {"pair": p["a"] > np.array([2, 5])}

    a = np.arange(12.0)
    result = je.sweep_parameters(verdicts, {}, a=a, progress=False)
    for n in range(11):
        np.testing.assert_array_equal(result[f"above_{n}"].values, a > n, strict=True)
    np.testing.assert_array_equal(result["pair"], a[:, None] > [2, 5])
