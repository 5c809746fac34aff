"""The Taylor method's loop, which does the work of `stepping.integrate` for values alone.

Runs in a batch share the time that is wanted next, so that nothing is gathered or scattered. A run
that has passed it takes its last step again. No run's result depends on its neighbours.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import PyTree, Time
from jaxepi.solve.entrywise import entrywise
from jaxepi.solve.equation import Control, Equation, Path
from jaxepi.solve.scalars import any_member
from jaxepi.solve.switches import Switches
from jaxepi.solve.taylor.machine_code import in_one_kernel
from jaxepi.solve.taylor.series import ORDER, polynomial
from jaxepi.solve.taylor.step import Stepper, TaylorStep
from jaxepi.solve.taylor.terms import ZERO, NoSeries
from jaxepi.solve.taylor.watching import watch_by_series

# A step is at least so many times as long as one of the default solver, unless the model is stiff.
_GAIN = 6


class _State(NamedTuple):
    """`step` was taken from `y` at `t`, under `cap`."""

    t: Array
    y: list[Array]
    cap: Array
    step: TaylorStep
    steps: Array
    pending: list[Array]  # Each integral from the last saved time up to t.


def require_no_pulse(switches: Switches | None) -> None:
    """Far from a bell in time every term of its series is zero, so a step would pass over it."""
    if switches and (switches.pulses or switches.opaque):
        raise NoSeries("the field may have a smooth pulse")


def integrate_by_series(
    equation: Equation, y0: Array, t0: Time, ts: Array, control: Control
) -> Path:
    """Solve from `t0` through the non-decreasing times `ts`, or raise `NoSeries` at once."""
    require_no_pulse(equation.switches)
    size, own = len(y0), len(y0) - equation.integrals
    tolerance, budget = jnp.max(control.rtol), control.max_steps / _GAIN
    stepper = Stepper(
        lambda t, y: equation.field(t, y, None),
        size,
        control.allowed,
        tolerance,
        equation.integrals,
    )
    limit = jnp.inf if control.max_step_size is None else _GAIN * control.max_step_size
    limit, zero = jnp.minimum(limit, ts[-1] - t0 + 1.0), jnp.zeros(())
    if equation.watch:
        return watch_by_series(stepper, equation.watch, y0, t0, ts[-1], limit, budget)

    def take(t: Array, y: list[Array], cap: Array) -> TaylorStep:
        step = stepper(t, [*y, *[ZERO] * equation.integrals], jnp.where(cap < limit, cap, limit))
        filled = [[ZERO if x is None else x for x in each] for each in step.series]
        return step._replace(series=filled)

    def covers(state: _State, time: Array) -> Array:
        return (state.step.length > 0) & (state.t + state.step.length >= time)

    def due(state: _State, time: Array) -> Array:
        return ~covers(state, time) & (state.step.cap > 0) & (state.steps < budget)

    @entrywise
    def advance(state: _State, time: Array) -> _State:
        last, active = state.step, due(state, time)
        moving = active & (last.length > 0)

        def moved(new: PyTree, old: PyTree) -> PyTree:
            return jax.tree.map(lambda a, b: jnp.where(moving, a, b), new, old)

        t, y = moved((state.t + last.length, last.end[:own]), (state.t, state.y))
        sums = [a + b for a, b in zip(state.pending, last.end[own:], strict=True)]
        cap = jnp.where(active, last.cap, state.cap)
        steps = state.steps + jnp.where(active, 1.0, 0.0)
        return _State(t, y, cap, take(t, y, cap), steps, moved(sums, state.pending))

    def save(state: _State, time: Array) -> tuple[_State, list[Array]]:
        state = lax.while_loop(
            lambda now: any_member(due(now, time)), lambda now: advance(now, time), state
        )
        since = jnp.where(covers(state, time), time - state.t, jnp.nan)
        row = [polynomial(each, since) for each in state.step.series]
        sums = [a + b for a, b in zip(state.pending, row[own:], strict=True)]
        return state._replace(pending=[-each for each in row[own:]]), row[:own] + sums

    y, t, cap = list(y0), jnp.asarray(t0, float), jnp.full((), np.inf)
    rejected = TaylorStep([[each] * (ORDER + 1) for each in y], zero, y, cap)
    first = _State(t, y[:own], cap, rejected, zero, y[own:])

    def loop(first: _State, ts: Array) -> list[Array]:
        return lax.scan(save, first, ts)[1]

    rows = in_one_kernel(loop)(first, ts)
    reached = jnp.isfinite(jnp.stack([each[-1] for each in rows])).all()
    return Path(jnp.stack(rows, axis=1), None, reached)
