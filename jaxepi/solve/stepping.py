"""The stepping loop: a diffrax solver and controller, driven one step at a time.

`diffrax.diffeqsolve` cannot do three things that are needed here. It cannot restart an integral
at each step, which keeps tiny incidence free of cancellation; it cannot show a field its own
past; and its argument checks are host callbacks, which bar JAX's persistent cache.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxepi.custom_types import PyTree, Scalar, Time
from jaxepi.solve.history import NODES, History, Lag, echoes
from jaxepi.solve.implicit import Implicit
from jaxepi.solve.solvers import Unrolled
from jaxepi.solve.switches import Switches

_EPS = float(np.finfo(float).eps)
# Past this many breakpoints (a covariate), each is followed through one delay only.
_MAX_ECHOED = 16


class Equation(NamedTuple):
    """y' = field(t, y, lagged). The last `integrals` entries of y only accumulate."""

    field: Callable[[Array, Array, Array | None], Array]
    integrals: int = 0
    breakpoints: Array | None = None
    lag: Lag | None = None
    switches: Switches | None = None


class Control(NamedTuple):
    """`atol` may be a function of the size of each entry over the step."""

    solver: diffrax.AbstractSolver
    rtol: Scalar
    atol: Scalar | Callable[[Array], Array]
    max_steps: Scalar
    max_step_size: Scalar | None = None

    def allowed(self, y0: Array, y1: Array) -> Array:
        """The error that each entry may have in a step from y0 to y1."""
        size = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        return self.rtol * size + (self.atol(size) if callable(self.atol) else self.atol)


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
    solver: PyTree
    controller: PyTree
    jumped: Array | bool
    segment_start: Array
    switch: Array | None  # The next one.
    steps: Array
    saved: Array
    rows: Array
    pending: Array  # Each integral from the last saved time up to t.
    history: History | None


@custom_vmap
def any_member(flag: Array) -> Array:
    """Under vmap one flag for the whole batch, so that a loop need not mask all that it carries."""
    return flag.any()


any_member.def_vmap(lambda size, batched, flag: (any_member(flag), False))


def _just_after(t: Array) -> Array:
    return t + 256 * _EPS * jnp.abs(t)


def _earlier(stop: Array, other: Array) -> Array:
    """`stop` wins a tie, since it is its derivative that moves the jump there."""
    return jnp.where(_just_after(other) < stop, other, stop)


def _select(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _next_stop(equation: Equation, t: Array, t0: Array) -> Array:
    """The next time at which the field may jump."""
    stops = equation.breakpoints
    after = _just_after(t)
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


def integrate(equation: Equation, y0: Array, t0: Time, ts: Array, control: Control) -> Path:
    """Solve from `t0` through the non-decreasing times `ts`. Differentiable in forward mode."""
    t0, end, count = jnp.asarray(t0, float), ts[-1], len(ts)
    solver: PyTree = control.solver
    if isinstance(solver, Implicit):
        solver = dataclasses.replace(solver, allowed=control.allowed, integrals=equation.integrals)
    # Other solvers are much less accurate between their steps, so those end at each time wanted.
    interpolates = isinstance(solver, Unrolled)
    max_steps = control.max_steps + (0 if interpolates else count)
    lag, switches = equation.lag, equation.switches
    if equation.breakpoints is not None:
        equation = equation._replace(
            breakpoints=jnp.append(jnp.sort(equation.breakpoints), jnp.inf)
        )
    declared = equation.breakpoints is not None or lag is not None
    has_jumps = declared or switches is not None
    is_integral = np.arange(len(y0)) >= len(y0) - equation.integrals
    # It is given each error as a share of that allowed.
    unit = np.ones(len(y0))
    controller = diffrax.PIDController(rtol=0.0, atol=1.0, safety=0.8)

    def locate(t: Array, segment: tuple) -> tuple[Array, PyTree]:
        """A time strictly inside the segment between two jumps, and the lagged signal there."""
        low, high, history = segment
        if has_jumps:
            margin = 32 * _EPS * jnp.maximum(jnp.abs(low), jnp.abs(high))
            t = t + lax.stop_gradient(jnp.clip(t, low + margin, high - margin) - t)
        return t, history.read(t - lag.length, t0, lag.before) if lag else None

    def vector_field(t: PyTree, y: Array, segment: PyTree) -> Array:
        t, lagged = locate(t, segment)
        return equation.field(t, y, lagged)

    term = diffrax.ODETerm(vector_field)

    def running(state: _State) -> Array:
        stalled = ~(state.dt > 4 * _EPS * jnp.abs(state.t) + 1e-40)
        return (state.saved < count) & (state.steps < max_steps) & ~stalled

    def next_switch(state: _State) -> Array:
        assert switches is not None and state.switch is not None
        known, start = state.switch, _just_after(state.t) + 1e-25
        return lax.cond(
            any_member(known <= start),
            lambda: switches.after(start, jnp.maximum(start, end)),
            lambda: known,
        )

    def advance(state: _State) -> _State:
        active, t = running(state), state.t
        stop = _next_stop(equation, t, t0) if declared else jnp.array(jnp.inf)
        switch = next_switch(state) if switches else None
        stop = stop if switch is None else _earlier(stop, switch)
        stop = jnp.where(stop >= end, end, stop) if has_jumps else end
        segment = (state.segment_start, stop, state.history)
        if not interpolates:
            stop = _earlier(stop, ts[jnp.minimum(state.saved, count - 1)])
        dt = state.dt
        if control.max_step_size is not None:
            dt = jnp.minimum(dt, control.max_step_size)
        arrives = t + 1.01 * dt >= stop
        t1 = jnp.where(arrives, stop, t + dt)
        jumps = arrives & (stop == segment[1])
        y1, error, dense, solver_state, _ = solver.step(
            term, t, t1, state.y, segment, state.solver, state.jumped
        )
        error = jnp.where(jnp.isfinite(error + y1), error / control.allowed(state.y, y1), jnp.inf)
        keep, proposed_start, proposed_end, _, controller_state, _ = controller.adapt_step_size(
            *lax.stop_gradient((t, t1)),
            unit,
            unit,
            None,
            lax.stop_gradient(error),
            solver.error_order(term),
            state.controller,
        )
        keep = active & keep
        next_dt = proposed_end - proposed_start
        next_dt = jnp.where(keep & arrives, jnp.maximum(next_dt, dt), next_dt)
        if switch is not None and switches and switches.pulses:
            # A pulse that rises from the switch could be over by the first stage of a long step.
            short = 1e-3 * jnp.minimum(next_dt, 1.0)
            next_dt = jnp.where(keep & (_just_after(t1) >= switch), short, next_dt)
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
            lambda carry: any_member(due(carry)), save, (state.saved, state.rows, state.pending)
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
            jumped=jnp.where(keep, jumps, state.jumped),
            segment_start=jnp.where(keep & jumps, t1, state.segment_start),
            switch=switch,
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
        switch=t0 if switches else None,
        steps=jnp.zeros((), int),
        saved=jnp.zeros((), int),
        rows=jnp.full((count + 1, len(y0) + bool(lag)), jnp.nan),
        pending=jnp.zeros_like(y0),
        history=history,
    )
    last = lax.while_loop(lambda state: any_member(running(state)), body, first)
    rows = last.rows[:count]
    return Path(rows[:, : len(y0)], rows[:, -1] if lag else None, last.saved == count, last.steps)
