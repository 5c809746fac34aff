"""The counting that `make compile-gpu` does, and the paths that only a GPU takes."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi as je
from jaxepi.dynamics.equilibria.matrices.eigenvalues import eigenvalues
from jaxepi.solve.taylor.machine_code import while_any

FOLDER = Path(__file__).parents[2] / "benchmarks/gpu"
read_loops = runpy.run_path(FOLDER / "loops.py")["read_loops"]
mean_turns = runpy.run_path(FOLDER / "turns.py")["mean_turns"]
# Five outputs, each after some steps of two kernels and a check.
PROGRAM = """
%check (s: f64[8]) -> pred[] {
  ROOT %more = pred[] fusion(%s), kind=kInput, calls=%any
}
%step (s: f64[8]) -> f64[8] {
  %s = (f64[8]{0}, /*index=1*/s64[]) parameter(0)
  %y = f64[8]{0} fusion(%s), kind=kLoop, calls=%field
  ROOT %z = f64[8]{0} custom-call(%y), custom_call_target="cusolver_getrf_ffi"
}
%output (s: f64[8]) -> f64[8] {
  %w = (f64[8]{0}) while(%s), condition=%check, body=%step
  ROOT %kept = f64[8]{0} copy(%w)
}
ENTRY %main (s: f64[8]) -> f64[8] {
  ROOT %w = f64[8]{0} while(%s), condition=%check, body=%output, {"known_trip_count":{"n":"5"}}
}
"""


def test_launches_are_multiplied_out_and_a_loop_over_points_is_named():
    whole, turns = read_loops(PROGRAM), {"(added by XLA)": 4}
    step, steps = whole.step(turns)
    assert (step.launches_a_turn(turns), steps) == (3, 20)
    assert whole.launches_a_turn(turns) == 5 * (1 + 1 + 4 * 3)
    assert not whole.over_points(8)
    assert whole.over_points(5) == ["a loop of 5 turns at (added by XLA)"]
    assert read_loops(PROGRAM.replace("getrf", "geev")).over_points(8)


def test_a_tile_turns_as_often_as_its_slowest_point_on_the_path_of_a_gpu():
    def climb(top):
        return lax.while_loop(lambda x: x < top, lambda x: x + 1, 0.0)

    def point(top):
        def twice(top):
            return lax.scan(lambda top, _: (3 * climb(top), None), top, length=2)[0]

        return lax.platform_dependent(top, cpu=jnp.sin, default=twice)

    tops = np.array([1.0, 4.0])
    turns = mean_turns(jax.make_jaxpr(jax.vmap(point))(tops), tops)
    assert list(turns.values()) == [(4 + 12) / 2]


def test_eigenvalues_scatter_nothing():
    """A GPU would scatter complex numbers one point at a time."""
    assert "scatter" not in str(jax.make_jaxpr(jax.vmap(eigenvalues))(np.ones((2, 4, 4))))


@pytest.fixture
def as_a_gpu(monkeypatch):
    """Call it, and what is traced from then on takes a GPU's branches. It gives their number."""
    taken = []

    def choose(*given, cpu, default):
        taken.append(default)
        return default(*given)

    return lambda: monkeypatch.setattr(lax, "platform_dependent", choose) or taken


def test_steps_taken_unasked_leave_each_run_at_its_own_end(as_a_gpu):
    taken = as_a_gpu()

    def climb(top):
        return while_any(lambda x: x < top, lambda x: jnp.where(x < top, x + 1, x), 0.0)

    assert jax.vmap(climb)(np.array([0.0, 3.0, 40.0])).tolist() == [0, 3, 40] and taken


def test_random_runs_are_the_same_by_the_path_of_a_gpu(as_a_gpu):
    params = {"beta": 0.5, "gamma": 0.2, "zeta": 20.0, "k": 1.0, "epsilon": 0.1, "I0": 2e-3}

    def runs(late):  # Another late day makes another model, which is traced anew.
        model = je.SIR(policy=[je.Intervention(30, 0.2, end=late)])
        return je.simulate_runs(model, params, [20, 60], runs=32, population=2000)

    expected, taken = runs(900), as_a_gpu()
    found = runs(901)
    assert taken and expected.final_size.max() > 500
    # Rounding in single precision may send a run another way.
    assert (found["I"] == expected["I"]).all(axis=1).mean() > 0.9


@pytest.mark.slow
def test_rows_of_exact_events_are_the_same_by_the_path_of_a_gpu(as_a_gpu):
    def runs(name):  # Another name makes another model.
        flows = [je.Flow("infection", "S", "I", "0.5 * S * I"), je.Flow(name, "I", "R", "0.2 * I")]
        model = je.from_flows(["S", "I", "R"], flows)
        return je.simulate_runs(model, {"I0": 2e-3}, [20, 60], runs=32, population=2000)

    expected, taken = runs("recovery"), as_a_gpu()
    found = runs("removal")
    assert taken and expected.final_size.max() > 500
    assert (found["I"] == expected["I"]).all(axis=1).mean() > 0.9
