"""A model that is only a function: what it closes over, its default start, and its units."""

import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import jaxepi as je

GAMMA = 0.2


@dataclass
class Decay:
    rate: float

    def __call__(self, t, y, params):
        return -self.rate * y


def left(model):
    return float(je.simulate(model, {"I0": 1.0}, [0.0, 1.0])["I"][-1])


def reads_a_global(t, y, params):
    return -GAMMA * y


def test_a_changed_global_is_seen_and_an_unchanged_one_compiles_nothing(monkeypatch, compilations):
    model = je.Model(reads_a_global, ["I"])
    assert left(model) == pytest.approx(np.exp(-0.2))
    compilations.clear()
    assert left(je.Model(reads_a_global, ["I"])) == pytest.approx(np.exp(-0.2))
    assert not compilations
    monkeypatch.setitem(globals(), "GAMMA", 0.1)
    assert left(model) == pytest.approx(np.exp(-0.1))


def test_every_way_to_hold_a_constant_is_in_the_identity():
    table, decay = np.ones(2000), Decay(0.2)

    def in_a_branch(t, y, params):
        return jax.lax.cond(t > 1, lambda: y * jax.numpy.asarray(table)[t.astype(int)], lambda: y)

    models = [
        je.Model(decay, ["I"]),
        je.Model(in_a_branch, ["I"]),
        je.Model(reads_a_global, ["I"], initial=lambda params: [decay.rate]),
        je.Model(reads_a_global, ["I"], outputs=lambda t, y, params: {"x": decay.rate}),
        je.SIR(response=lambda M, params: 1 - decay.rate * M),
        je.SIR(kernel=lambda params: [decay.rate]),
        je.from_flows(["I"], [je.Flow("out", "I", None, lambda t, x, p: decay.rate * x["I"])]),
    ]
    before = [model.current({}) for model in models]
    assert [model.current({"unread": 1.0}) for model in models] == before
    table[1000], decay.rate = 2.0, 0.1
    assert all(old.current({}) != old for old in before)


def test_a_callback_is_right_when_what_it_captured_changes():
    held = {"rate": 0.2}

    def field(t, y, params):
        rate = held["rate"]
        return -y * jax.pure_callback(lambda: np.float64(rate), jax.ShapeDtypeStruct((), float))

    model = je.Model(field, ["I"])
    assert model.current({}) == model.current({})
    assert left(model) == pytest.approx(np.exp(-0.2))
    held["rate"] = 0.1
    assert left(model) == pytest.approx(np.exp(-0.1))
    assert model.fingerprint({}) is None


@pytest.mark.parametrize("hold", [np.array, lambda x: [x], Decay])
def test_what_a_callback_holds_for_one_trace_is_not_mistaken_for_the_next(hold):
    rates = iter(range(20))

    def field(t, y, params):
        held = hold(next(rates))
        return y * jax.pure_callback(lambda: held, jax.ShapeDtypeStruct((), float))

    model = je.Model(field, ["I"])
    assert len({model.current({}).revision for _ in range(20)}) == 20


def test_the_fingerprint_is_the_same_in_another_process():
    code = (
        "import jaxepi as je; print(je.SIR(kernel='instant', message='incidence').fingerprint({}))"
    )
    there = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    here = je.SIR(kernel="instant", message="incidence").fingerprint({})
    assert there.stdout.strip() == here != je.SIR(kernel="instant").fingerprint({})


def svi(t, y, params):
    return [-y[0] * y[2], 0 * y[1], y[0] * y[2]]


def test_s_starts_with_what_all_other_people_leave():
    params = {"I0": 0.1, "V0": 0.4}
    with pytest.warns(UserWarning, match="takes V to be people"):
        je.Model(svi, "SVI").bind(params)
    assert je.Model(svi, "SVI").start(params)[0] == pytest.approx(0.5)
    assert je.Model(svi, "SVI", hosts=["S", "I"]).start(params)[0] == pytest.approx(0.9)


@pytest.mark.parametrize(("to_susceptible", "right"), [(1.0, 0.7), (0.0, 0.9)])
def test_m_is_people_only_if_it_flows_into_s(to_susceptible, right):
    model = je.Model(lambda t, y, p: [to_susceptible * y[2], -y[1], -y[2]], "SIM")
    assert model.start({"I0": 0.1, "M0": 0.2})[0] == pytest.approx(right)


def test_head_counts_do_not_start_from_one():
    with pytest.raises(je.InputError, match="S would start at 1 - I0 = -9"):
        je.Model(svi, "SVI").bind({"I0": 10.0})
    with pytest.warns(UserWarning, match="nobody is susceptible"):
        je.Model(svi, "SVI").bind({"I0": 1.0})
    with pytest.raises(je.InputError, match="needs a value for S0"):
        je.Model(svi, "SVI", units="people").bind({"I0": 10.0})


def test_the_start_shows_the_units():
    model = je.Model(svi, "SVI")
    assert model.for_population({"I0": 1e-3}, 763).units == "fractions"
    assert model.for_population({"S0": 760.0, "I0": 3.0}, 763).units == "people"
    with pytest.raises(je.InputError, match='units="people"'):
        model.for_population({"S0": 97.0, "I0": 3.0}, 763)
