"""The stepping loop: a diffrax solver and controller, driven one step at a time.

`diffrax.diffeqsolve` cannot do three things that are needed here. It cannot restart an integral
at each step, which keeps tiny incidence free of cancellation; it cannot show a field its own
past; and its argument checks are host callbacks, which bar JAX's persistent cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from jaxepi.solve.history import NODES, History, Lag, echoes

_EPS = float(np.finfo(float).eps)
# Past this many breakpoints (a covariate), each is followed through one delay only.
_MAX_ECHOED = 16


class Equation(NamedTuple):
    """y' = field(t, y, lagged). The last `integrals` entries of y only accumulate."""

    field: Callable[[Array, Array, Any], Array]
    integrals: int = 0
    breakpoints: Array | None = None
    lag: Lag | None = None


class Control(NamedTuple):
    solver: diffrax.AbstractSolver
    rtol: Any
    atol: Any
    max_steps: Any
    max_step_size: Any = None


class Path(NamedTuple):
    """At each time: the state, with each integral taken since the time before. NaN if unreached."""

    ys: Array
    lagged: Array | None
    ok: Array
    steps: Array


class _State(NamedTuple):
    t: Array
    dt: Array
    y: Array
    solver: Any
    controller: Any
    jumped: Any
    segment_start: Array
    steps: Array
    saved: Array
    rows: Array
    pending: Array  # Each integral from the last saved time up to t.
    history: History | None


def _select(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _next_stop(equation: Equation, t: Array, t0: Array) -> Array:
    """The next time at which the field may jump."""
    stops = equation.breakpoints
    after = t + 256 * _EPS * jnp.abs(t)
    if equation.lag:
        length, origins = equation.lag.length, t0[None]
        if stops is not None and len(stops) <= _MAX_ECHOED:
            origins, stops = jnp.concatenate([origins, stops]), None
        repeated = echoes(after, origins, length)
        stops = repeated if stops is None else jnp.concatenate([repeated, stops, stops + length])
        ahead = jnp.where(stops > after, stops, jnp.inf)
        return ahead[jnp.argmin(ahead)]
    assert stops is not None
    return stops[jnp.searchsorted(stops, after, side="right", method="scan_unrolled")]


def integrate(equation: Equation, y0: Array, t0: Any, ts: Array, control: Control) -> Path:
    """Solve from `t0` through the non-decreasing times `ts`. Differentiable in forward mode."""
    t0, end, count = jnp.asarray(t0, float), ts[-1], len(ts)
    solver: Any = control.solver
    lag = equation.lag
    if equation.breakpoints is not None:
        equation = equation._replace(
            breakpoints=jnp.append(jnp.sort(equation.breakpoints), jnp.inf)
        )
    has_jumps = equation.breakpoints is not None or lag is not None
    is_integral = np.arange(len(y0)) >= len(y0) - equation.integrals
    controller = diffrax.PIDController(rtol=control.rtol, atol=control.atol, safety=0.8)

    def locate(t: Array, segment: tuple) -> tuple[Array, Any]:
        """A time strictly inside the segment between two jumps, and the lagged signal there."""
        low, high, history = segment
        if has_jumps:
            margin = 32 * _EPS * jnp.maximum(jnp.abs(low), jnp.abs(high))
            t = t + lax.stop_gradient(jnp.clip(t, low + margin, high - margin) - t)
        return t, history.read(t - lag.length, t0, lag.before) if lag else None

    def vector_field(t: Any, y: Array, segment: Any) -> Array:
        t, lagged = locate(t, segment)
        return equation.field(t, y, lagged)

    term = diffrax.ODETerm(vector_field)

    def running(state: _State) -> Array:
        stalled = ~(state.dt > 4 * _EPS * jnp.abs(state.t) + 1e-40)
        return (state.saved < count) & (state.steps < control.max_steps) & ~stalled

    def advance(state: _State) -> _State:
        active, t = running(state), state.t
        stop = jnp.minimum(_next_stop(equation, t, t0), end) if has_jumps else end
        stop = jnp.where(stop >= end, end, stop)
        dt = state.dt
        if control.max_step_size is not None:
            dt = jnp.minimum(dt, control.max_step_size)
        arrives = t + 1.01 * dt >= stop
        t1 = jnp.where(arrives, stop, t + dt)
        segment = (state.segment_start, stop, state.history)
        y1, error, dense, solver_state, _ = solver.step(
            term, t, t1, state.y, segment, state.solver, state.jumped
        )
        keep, proposed_start, proposed_end, _, controller_state, _ = controller.adapt_step_size(
            *lax.stop_gradient((t, t1, state.y, y1)),
            None,
            lax.stop_gradient(jnp.where(jnp.isfinite(error + y1), error, jnp.inf)),
            solver.error_order(term),
            state.controller,
        )
        keep = active & keep
        next_dt = proposed_end - proposed_start
        next_dt = jnp.where(keep & arrives, jnp.maximum(next_dt, dt), next_dt)
        interpolant = solver.interpolation_cls(t0=t, t1=t1, **dense)

        def due(carry: tuple) -> Array:
            return keep & (carry[0] < count) & (ts[jnp.minimum(carry[0], count - 1)] <= t1)

        def save(carry: tuple) -> tuple:
            saved, rows, pending = carry
            go, time = due(carry), ts[jnp.minimum(saved, count - 1)]
            y = interpolant.evaluate(time)
            row = y + pending if equation.integrals else y
            if lag:
                row = jnp.append(row, locate(time, segment)[1])
            # Under vmap, members with nothing to save write to a scratch row: masking the
            # whole buffer instead would copy it at every step.
            rows = lax.dynamic_update_index_in_dim(rows, row, jnp.where(go, saved, count), 0)
            return saved + go, rows, jnp.where(go & is_integral, -y, pending)

        saved, rows, pending = lax.while_loop(
            lambda carry: unvmap_any(due(carry)), save, (state.saved, state.rows, state.pending)
        )
        history = state.history
        if lag and history:

            def signal(time: Array) -> Array:
                inside, lagged = locate(time, segment)
                return lag.signal(inside, interpolant.evaluate(time), lagged)

            history = history.append(keep, t, t1, jax.vmap(signal)(t + NODES * (t1 - t)))
        return _State(
            t=jnp.where(keep, t1, t),
            dt=jnp.where(active, lax.stop_gradient(next_dt), state.dt),
            y=jnp.where(keep, jnp.where(is_integral, 0.0, y1), state.y),
            solver=_select(keep, solver_state, state.solver),
            controller=controller_state,
            jumped=jnp.where(keep, arrives, state.jumped),
            segment_start=jnp.where(keep & arrives, t1, state.segment_start),
            steps=state.steps + active,
            saved=saved,
            rows=rows,
            pending=jnp.where(keep & is_integral, pending + y1, pending),
            history=history,
        )

    def body(state: _State) -> _State:
        # A Python False tells the solver, at trace time, that it may reuse its last stage.
        return advance(state if has_jumps else state._replace(jumped=False))

    history = History.empty() if lag else None
    dt = lax.stop_gradient(jnp.where(end > t0, jnp.minimum((end - t0) / 64, 1.0), 1.0))
    segment = (t0, t0 + dt, history)
    _, controller_state = controller.init(
        term, 0.0, 1.0, y0, 1.0, segment, solver.func, solver.error_order(term)
    )
    first = _State(
        t=t0,
        dt=dt,
        y=y0,
        solver=solver.init(term, t0, t0 + dt, y0, segment),
        controller=controller_state,
        jumped=jnp.array(has_jumps),
        segment_start=t0,
        steps=jnp.zeros((), int),
        saved=jnp.zeros((), int),
        rows=jnp.full((count + 1, len(y0) + bool(lag)), jnp.nan),
        pending=jnp.zeros_like(y0),
        history=history,
    )
    last = lax.while_loop(lambda state: unvmap_any(running(state)), body, first)
    rows = last.rows[:count]
    return Path(rows[:, : len(y0)], rows[:, -1] if lag else None, last.saved == count, last.steps)
