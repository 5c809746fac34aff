"""An intervention that ends: its run, its gradients, and its place in a study and a saved fit."""

import json

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.models.recipe import from_recipe, recipe

P = {"beta": 0.4, "gamma": 1 / 7, "I0": 2e-4}
MODEL = je.SIR(
    response="none",
    policy=[
        je.Covariate([0, 20, 45], [1, 1.3, 0.9], on="gamma"),
        je.Intervention("day", "size", ramp=4, duration="length"),
        je.Intervention("second", -0.5, on="gamma", end="lifted"),
    ],
)


def by_scipy(day, size, length, second, lifted):
    """Those left susceptible on day 70."""
    y, edges = [1 - P["I0"], P["I0"]], [0, 20, 45, 70, day, day + 4, day + length, second, lifted]
    for span in zip(np.unique(edges), np.unique(edges)[1:], strict=False):
        mid = np.mean(span)
        gamma = P["gamma"] * [1, 1.3, 0.9][(mid > 20) + int(mid > 45)]
        gamma *= 1.5 if second < mid < lifted else 1
        cut = size * (day < mid < day + length)

        def field(t, y, gamma=gamma, cut=cut):
            new = P["beta"] * (1 - cut * min((t - day) / 4, 1)) * y[0] * y[1]
            return [-new, new - gamma * y[1]]

        y = solve_ivp(field, span, y, "DOP853", rtol=1e-13, atol=1e-20).y[:, -1]
    return y[0]


@jax.jit
@jax.value_and_grad
def ours(plan):
    return je.simulate(MODEL, P | plan, [0, 70], tolerance=1e-11)["S"][-1]


@pytest.mark.parametrize(
    "dates",
    [(12.3, 19.1, 25.7, 52.2), (12.3, 2.5, 25.7, 52.2), (10.0, 10.0, 20.0, 45.0)],
    ids=["apart", "ended-during-the-ramp", "on-the-same-days-as-others"],
)
def test_the_run_and_its_gradients_agree_with_scipy(dates):
    plan = dict(zip(("day", "length", "second", "lifted"), dates, strict=True)) | {"size": 0.6}
    (value, slopes), here = ours(plan), by_scipy(**plan)
    assert value == pytest.approx(here, rel=1e-8)
    for name, slope in slopes.items():
        # Policies on one parameter multiply, so where they meet the two sides differ.
        sides = [(by_scipy(**plan | {name: plan[name] + h}) - here) / h for h in (1e-5, -1e-5)]
        assert np.isclose(slope, sides, rtol=1e-4, atol=0).any(), name


def test_an_end_that_makes_no_sense_is_refused_or_warned_of():
    for ending, words in (
        ({"end": 9, "duration": 3}, "both an end and a duration"),
        ({"end": 4}, "before it starts"),
        ({"duration": -1}, "out of range"),
    ):
        with pytest.raises(je.InputError, match=words):
            je.Intervention(5, 0.5, **ending)
    model = je.SIR(response="none", policy=[je.Intervention(5, 0.5, end="lifted")])
    with pytest.warns(UserWarning, match="before it starts"):
        model.bind(P | {"lifted": 4})


def test_a_study_gives_an_end_or_a_duration_and_a_saved_model_keeps_them(tmp_path):
    entry = "[[intervention]]\ndate = 2020-03-12\nsize = 0.5\n"
    endings = ("", "end = 2020-04-01\n", 'end = "lifted"\n', "duration = 14\n")
    text = '[model]\nresponse = "none"\nstart = 2020-03-02\n' + entry + entry.join(endings)
    (path := tmp_path / "study.toml").write_text(text)
    model = je.load_study(path).model
    ends = [(each.end, each.duration) for each in model.policy]
    assert ends == [(None, None), (30, None), ("lifted", None), (None, 14)]
    saved = json.loads(json.dumps(recipe(model)))
    assert from_recipe(saved) == model and "end" not in saved["policy"][0]
