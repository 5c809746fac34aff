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

from jaxepi.custom_types import PyTree, Scalar, Time
from jaxepi.solve.history import NODES, History, Lag, echoes, entry
from jaxepi.solve.implicit import Implicit
from jaxepi.solve.scalars import any_member
from jaxepi.solve.solvers import Unrolled
from jaxepi.solve.switches import Switches

_EPS = float(np.finfo(float).eps)
# Past this many breakpoints (a covariate), each is followed through one delay only.
_MAX_ECHOED = 16
# It is given each error as a share of that allowed.
_CONTROLLER = diffrax.PIDController(rtol=0.0, atol=1.0, safety=0.8)


class Equation(NamedTuple):
    """y' = field(t, y, lagged). The last `integrals` entries of y only accumulate."""

    field: Callable[[Array, Array, Array | None], Array]
    integrals: int = 0
    breakpoints: Array | None = None
    lag: Lag | None = None
    switches: Switches | None = None

    def in_order(self) -> "Equation":
        """With its breakpoints as `Stepper` needs them: sorted, and ending at infinity."""
        if self.breakpoints is None:
            return self
        return self._replace(breakpoints=jnp.append(jnp.sort(self.breakpoints), jnp.inf))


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


class Step(NamedTuple):
    """All that it takes to do a step again. It saved the times from `saved` up to `last`."""

    t: Array
    t1: Array
    y: Array
    solver: PyTree
    jumped: Array | bool
    segment: tuple[Array, Array]
    arrives: Array  # Whether it ends at a stop, and so moves with that, and not with its start.
    saved: Array
    last: Array


class State(NamedTuple):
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


class Stepper:
    """The parts of a solve from `t0` through `ts`, for the loop and for the way back through it.

    A segment holds the times of the jumps before and after a step, and the past of any signal.
    """

    def __init__(
        self, equation: Equation, y0: Array, t0: Time, ts: Array, control: Control
    ) -> None:
        self.equation, self.y0, self.ts, self.control = equation, y0, ts, control
        self.t0, self.end, self.count = jnp.asarray(t0, float), ts[-1], len(ts)
        self.solver: PyTree = control.solver
        if isinstance(self.solver, Implicit):
            self.solver = dataclasses.replace(
                self.solver, allowed=control.allowed, integrals=equation.integrals
            )
        # Other solvers are much less accurate between their steps, so those end at each time.
        self.interpolates = isinstance(self.solver, Unrolled)
        self.max_steps = control.max_steps + (0 if self.interpolates else self.count)
        self.declared = equation.breakpoints is not None or equation.lag is not None
        self.has_jumps = self.declared or equation.switches is not None
        self.is_integral = np.arange(len(y0)) >= len(y0) - equation.integrals
        self.term = diffrax.ODETerm(lambda t, y, segment: self._field(t, y, segment))

    def inside(self, t: Array, segment: tuple) -> Array:
        """A time strictly inside the segment."""
        if not self.has_jumps:
            return t
        low, high = segment[:2]
        margin = 32 * _EPS * jnp.maximum(jnp.abs(low), jnp.abs(high))
        return t + lax.stop_gradient(jnp.clip(t, low + margin, high - margin) - t)

    def _locate(self, t: Array, segment: tuple) -> tuple[Array, PyTree]:
        t, lag = self.inside(t, segment), self.equation.lag
        return t, segment[2].read(t - lag.length, self.t0, lag.before) if lag else None

    def _field(self, t: PyTree, y: Array, segment: PyTree) -> Array:
        t, lagged = self._locate(t, segment)
        return self.equation.field(t, y, lagged)

    def first(self, history: History | None) -> State:
        t0, y0, solver, term = self.t0, self.y0, self.solver, self.term
        dt = lax.stop_gradient(jnp.where(self.end > t0, jnp.minimum((self.end - t0) / 64, 1), 1.0))
        segment = (t0, t0 + dt, history)
        _, controller = _CONTROLLER.init(
            term, 0.0, 1.0, y0, 1.0, segment, solver.func, solver.error_order(term)
        )
        return State(
            t=t0,
            dt=dt,
            y=y0,
            solver=solver.init(term, t0, t0 + dt, y0, segment),
            controller=controller,
            jumped=jnp.array(self.has_jumps),
            segment_start=t0,
            switch=t0 if self.equation.switches else None,
            steps=jnp.zeros((), int),
            saved=jnp.zeros((), int),
            rows=jnp.full((self.count + 1, len(y0) + bool(self.equation.lag)), jnp.nan),
            pending=jnp.zeros_like(y0),
            history=history,
        )

    def running(self, state: State) -> Array:
        stalled = ~(state.dt > 4 * _EPS * jnp.abs(state.t) + 1e-40)
        return (state.saved < self.count) & (state.steps < self.max_steps) & ~stalled

    def time(self, index: Array) -> Array:
        return self.ts[jnp.minimum(index, self.count - 1)]

    def next_switch(self, t: Array, known: Array | None = None) -> Array | None:
        """The first after `t`. One that is `known` and still ahead is not sought again."""
        switches, start = self.equation.switches, _just_after(t) + 1e-25
        if switches is None:
            return None

        def seek() -> Array:
            return switches.after(start, jnp.maximum(start, self.end))

        if known is None:
            return seek()
        return lax.cond(any_member(known <= start), seek, lambda: known)

    def stops(self, t: Array, saved: Array, switch: Array | None) -> tuple[Array, Array]:
        """The end of the segment, and the time that the next step may not pass."""
        jump = _next_stop(self.equation, t, self.t0) if self.declared else jnp.array(jnp.inf)
        jump = jump if switch is None else _earlier(jump, switch)
        jump = jnp.where(jump >= self.end, self.end, jump) if self.has_jumps else self.end
        return jump, jump if self.interpolates else _earlier(jump, self.time(saved))

    def take(self, step: Step, past: PyTree) -> tuple:
        """The state at the step's end, its error, what interpolates it, and the solver's state."""
        # A Python False tells the solver, at trace time, that it may reuse its last stage.
        jumped, segment = self.has_jumps and step.jumped, (*step.segment, past)
        return self.solver.step(self.term, step.t, step.t1, step.y, segment, step.solver, jumped)[
            :4
        ]

    def interpolant(self, step: Step, dense: PyTree) -> PyTree:
        return self.solver.interpolation_cls(t0=step.t, t1=step.t1, **dense)

    def row(self, y: Array, time: Array, pending: Array, segment: tuple) -> Array:
        """What is saved at a time when the state is `y`."""
        row = y + pending if self.equation.integrals else y
        return jnp.append(row, self._locate(time, segment)[1]) if self.equation.lag else row

    def remembered(self, step: Step, interpolant: PyTree, past: PyTree) -> Array:
        """The step's row in the history."""

        def signal(time: Array) -> Array:
            assert self.equation.lag
            inside, lagged = self._locate(time, (*step.segment, past))
            return self.equation.lag.signal(inside, interpolant.evaluate(time), lagged)

        return entry(step.t, step.t1, jax.vmap(signal)(step.t + NODES * (step.t1 - step.t)))

    def _judge(self, state: State, step: Step, y1: Array, error: Array) -> tuple:
        """Whether the step is good enough, the size for the next, and the controller's state."""
        error = jnp.where(
            jnp.isfinite(error + y1), error / self.control.allowed(step.y, y1), jnp.inf
        )
        unit = np.ones(len(y1))
        keep, start, end, _, controller, _ = _CONTROLLER.adapt_step_size(
            *lax.stop_gradient((step.t, step.t1)),
            unit,
            unit,
            None,
            lax.stop_gradient(error),
            self.solver.error_order(self.term),
            state.controller,
        )
        return keep, end - start, controller

    def _save(self, state: State, step: Step, interpolant: PyTree, keep: Array) -> tuple:
        def due(carry: tuple) -> Array:
            return keep & (carry[0] < self.count) & (self.time(carry[0]) <= step.t1)

        def save(carry: tuple) -> tuple:
            saved, rows, pending = carry
            go, time = due(carry), self.time(saved)
            y = interpolant.evaluate(time)
            row = self.row(y, time, pending, (*step.segment, state.history))
            # Under vmap, members with nothing to save write to a scratch row: masking the
            # whole buffer instead would copy it at every step.
            rows = lax.dynamic_update_index_in_dim(rows, row, jnp.where(go, saved, self.count), 0)
            return saved + go, rows, jnp.where(go & self.is_integral, -y, pending)

        return lax.while_loop(
            lambda carry: any_member(due(carry)), save, (state.saved, state.rows, state.pending)
        )

    def advance(self, state: State, active: Array) -> tuple[State, Step, Array]:
        """Try one step. With the new state come the step, and whether it was kept."""
        t, dt, history, switches = state.t, state.dt, state.history, self.equation.switches
        switch = self.next_switch(t, state.switch)
        jump, stop = self.stops(t, state.saved, switch)
        if self.control.max_step_size is not None:
            dt = jnp.minimum(dt, self.control.max_step_size)
        arrives = t + 1.01 * dt >= stop
        t1, jumps = jnp.where(arrives, stop, t + dt), arrives & (stop == jump)
        start = (state.y, state.solver, state.jumped, (state.segment_start, jump))
        step = Step(t, t1, *start, arrives, state.saved, state.saved)
        y1, error, dense, solver_state = self.take(step, history)
        keep, next_dt, controller = self._judge(state, step, y1, error)
        keep = active & keep
        next_dt = jnp.where(keep & arrives, jnp.maximum(next_dt, dt), next_dt)
        if switch is not None and switches and switches.pulses:
            # A pulse that rises from the switch could be over by the first stage of a long step.
            short = 1e-3 * jnp.minimum(next_dt, 1.0)
            next_dt = jnp.where(keep & (_just_after(t1) >= switch), short, next_dt)
        interpolant = self.interpolant(step, dense)
        saved, rows, pending = self._save(state, step, interpolant, keep)
        if history:
            history = history.append(keep, self.remembered(step, interpolant, history))
        after = State(
            t=jnp.where(keep, t1, t),
            dt=jnp.where(active, lax.stop_gradient(next_dt), state.dt),
            y=jnp.where(keep, jnp.where(self.is_integral, 0.0, y1), state.y),
            solver=_select(keep, solver_state, state.solver),
            controller=controller,
            jumped=jnp.where(keep, jumps, self.has_jumps and state.jumped),
            segment_start=jnp.where(keep & jumps, t1, state.segment_start),
            switch=switch,
            steps=state.steps + active,
            saved=saved,
            rows=rows,
            pending=jnp.where(keep & self.is_integral, pending + y1, pending),
            history=history,
        )
        return after, step._replace(last=saved), keep

    def solve(self) -> tuple[Array, Array]:
        """A row for each time, and whether all were reached."""
        last = lax.while_loop(
            lambda state: any_member(self.running(state)),
            lambda state: self.advance(state, self.running(state))[0],
            self.first(History.empty() if self.equation.lag else None),
        )
        return last.rows[: self.count], last.saved == self.count


def integrate(equation: Equation, y0: Array, t0: Time, ts: Array, control: Control) -> Path:
    """Solve from `t0` through the non-decreasing times `ts`. Differentiable in forward mode."""
    rows, ok = Stepper(equation.in_order(), y0, t0, ts, control).solve()
    return Path(rows[:, : len(y0)], rows[:, -1] if equation.lag else None, ok)
