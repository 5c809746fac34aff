"""The counting that `make compile-gpu` does, on programs whose loops are known."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.dynamics.equilibria.matrices.eigenvalues import eigenvalues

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
