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

from jaxepi.custom_types import Numbers, PyTree, Time
from jaxepi.solve.arithmetic.thresholds import Sides
from jaxepi.solve.crossings import Crossing, Tally, first_crossing, shift_of_root
from jaxepi.solve.equation import EPS, Control, Equation, Path, earlier, just_after
from jaxepi.solve.gradients import tangent_error
from jaxepi.solve.history import NODES, History, entry
from jaxepi.solve.implicit import Implicit
from jaxepi.solve.scalars import any_member
from jaxepi.solve.solvers import Unrolled
from jaxepi.solve.turning_points import ITERATIONS, Observer, Point, Span, node_times, span

# It is given each error as a share of that allowed.
_CONTROLLER = diffrax.PIDController(rtol=0.0, atol=1.0, safety=0.8)


class Step(NamedTuple):
    """All that it takes to do a step again. It saved the times from `saved` up to `last`."""

    t: Array
    t1: Array
    y: Array
    solver: PyTree
    jumped: Array | bool
    segment: tuple[Array, Array, Array | None]
    arrives: Array  # Whether it ends at a stop, and so moves with that, and not with its start.
    saved: Array
    last: Array
    crossing: Crossing | None = None  # Where it is cut short.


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
    modes: Array | None
    tally: Tally | None
    observer: Observer | None = None


def _select(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _apart[T](stacked: T) -> list[T]:
    leaves, structure = jax.tree.flatten(stacked)
    return [jax.tree.unflatten(structure, each) for each in zip(*leaves, strict=True)]


class Stepper:
    """The parts of a solve from `t0` through `ts`, for the loop and for the way back through it.

    A segment holds the times of the jumps before and after a step, the modes of any thresholds, and
    the past of any signal.
    """

    def __init__(
        self, equation: Equation, y0: Array, t0: Time, ts: Array, control: Control
    ) -> None:
        self.equation, self.y0, self.ts, self.control = equation, y0, ts, control
        self.t0, self.end, self.count = jnp.asarray(t0, float), ts[-1], len(ts)
        # A short time, whatever the model's unit of time.
        self.moment = lax.stop_gradient(jnp.minimum(1e-3 * (self.end - self.t0), 1.0))
        self.solver: PyTree = control.solver
        if isinstance(self.solver, Implicit):
            self.solver = dataclasses.replace(
                self.solver, allowed=control.allowed, integrals=equation.integrals
            )
        # Other solvers are much less accurate between their steps, so those end at each time.
        self.interpolates = isinstance(self.solver, Unrolled)
        self.max_steps = control.max_steps + (0 if self.interpolates else self.count)
        self.declared = equation.breakpoints is not None or equation.lag is not None
        self.has_jumps = self.declared or bool(equation.switches or equation.thresholds)
        self.is_integral = np.arange(len(y0)) >= len(y0) - equation.integrals
        self.term = diffrax.ODETerm(lambda t, y, segment: self._field(t, y, segment))

    def inside(self, t: Array, segment: tuple) -> Array:
        """A time strictly inside the segment."""
        if not self.has_jumps:
            return t
        low, high = segment[:2]
        margin = 32 * EPS * jnp.maximum(jnp.abs(low), jnp.abs(high))
        return t + lax.stop_gradient(jnp.clip(t, low + margin, high - margin) - t)

    def _locate(self, t: Array, segment: tuple) -> tuple[Array, PyTree]:
        t, lag = self.inside(t, segment), self.equation.lag
        return t, segment[-1].read(t - lag.length, self.t0, lag.before) if lag else None

    def _field(self, t: PyTree, y: Array, segment: PyTree) -> Array:
        t, lagged = self._locate(t, segment)
        if self.equation.thresholds:
            return self.equation.thresholds.field(t, y, lagged, segment[2])
        return self.equation.field(t, y, lagged)

    def _sides(self, t: Array, interpolant: PyTree, segment: tuple) -> Sides:
        assert self.equation.thresholds
        inside, lagged = self._locate(t, segment)
        return self.equation.thresholds.sides(inside, interpolant.evaluate(t), lagged, segment[2])

    def first(self, history: History | None) -> State:
        t0, y0, solver, term = self.t0, self.y0, self.solver, self.term
        dt = lax.stop_gradient(jnp.where(self.end > t0, jnp.minimum((self.end - t0) / 64, 1), 1.0))
        segment, modes = (t0, t0 + dt, None, history), None
        if thresholds := self.equation.thresholds:
            inside, lagged = self._locate(t0, segment)
            modes = lax.stop_gradient(thresholds.modes(inside, y0, lagged))
        _, controller = _CONTROLLER.init(
            term, 0.0, 1.0, y0, 1.0, None, solver.func, solver.error_order(term)
        )
        return State(
            t=t0,
            dt=dt,
            y=y0,
            solver=solver.init(term, t0, t0 + dt, y0, (t0, t0 + dt, modes, history)),
            controller=controller,
            jumped=jnp.array(self.has_jumps),
            segment_start=t0,
            switch=t0 if self.equation.switches else None,
            steps=jnp.zeros((), int),
            saved=jnp.zeros((), int),
            rows=jnp.full((self.count + 1, len(y0) + bool(self.equation.lag)), jnp.nan),
            pending=jnp.zeros_like(y0),
            history=history,
            modes=modes,
            tally=Tally.start() if thresholds else None,
            observer=self.equation.watch.observer if self.equation.watch else None,
        )

    def running(self, state: State) -> Array:
        stalled = ~(state.dt > 4 * EPS * jnp.abs(state.t) + 1e-40)
        if state.tally and state.modes is not None:
            stalled |= state.tally.slides(len(state.modes))
        if state.observer:
            stalled |= state.observer.satisfied()
        return (state.saved < self.count) & (state.steps < self.max_steps) & ~stalled

    def time(self, index: Array) -> Array:
        return self.ts[jnp.minimum(index, self.count - 1)]

    def next_switch(self, t: Array, known: Array | None = None) -> Array | None:
        """The first after `t`. One that is `known` and still ahead is not sought again."""
        switches, start = self.equation.switches, just_after(t) + 1e-25
        if switches is None:
            return None

        def seek() -> Array:
            return switches.after(start, jnp.maximum(start, self.end))

        if known is None:
            return seek()
        return lax.cond(any_member(known <= start), seek, lambda: known)

    def stops(
        self, t: Array, saved: Array, switch: Array | None, crossed: Array | None
    ) -> tuple[Array, Array]:
        """The end of the segment, and the time that the next step may not pass.

        A delayed signal will bring back the jump that it made when a threshold was `crossed`.
        """
        jump = self.equation.next_stop(t, self.t0) if self.declared else jnp.array(jnp.inf)
        jump = jump if switch is None else earlier(jump, switch)
        if crossed is not None and self.equation.lag:
            jump = earlier(jump, crossed + self.equation.lag.length)
        jump = jnp.where(jump >= self.end, self.end, jump) if self.has_jumps else self.end
        return jump, jump if self.interpolates else earlier(jump, self.time(saved))

    def next_echo(self, t: Array, history: History | None) -> tuple[Array | None, Array | None]:
        """The slot and the time of the first crossing that the delay has yet to bring back."""
        if not (history and self.equation.lag and self.equation.thresholds):
            return None, None
        return history.first_marked(just_after(t), self.equation.lag.length)

    def take(self, step: Step, past: PyTree) -> tuple:
        """The state at the step's end, its error, what interpolates it, and the solver's state."""
        # A Python False tells the solver, at trace time, that it may reuse its last stage.
        jumped, segment = self.has_jumps and step.jumped, (*step.segment, past)
        return self.solver.step(self.term, step.t, step.t1, step.y, segment, step.solver, jumped)[
            :4
        ]

    def interpolant(self, step: Step, dense: PyTree) -> PyTree:
        return self.solver.interpolation_cls(t0=step.t, t1=step.t1, **dense)

    def ending(self, step: Step, y1: Array, interpolant: PyTree, past: PyTree) -> tuple:
        """The time and the state at which the step ends: at a threshold, if it crosses one."""
        if (crossing := step.crossing) is None:
            return step.t1, y1

        def margin(t: Array) -> Array:
            return self._sides(t, interpolant, (*step.segment, past)).margins[crossing.place]

        def cut() -> tuple:
            # With no root of its own, a crossing moves with the jump that caused it.
            moved = step.t - lax.stop_gradient(step.t)
            reach = 1e-7 * (jnp.abs(step.t1) + step.t1 - step.t)
            t = crossing.after + moved + shift_of_root(margin, crossing.before + moved, reach)
            return _select(crossing.found, (t, interpolant.evaluate(t)), (step.t1, y1))

        return lax.cond(any_member(crossing.found), cut, lambda: (step.t1, y1))

    def row(self, y: Array, time: Array, pending: Array, segment: tuple) -> Array:
        """What is saved at a time when the state is `y`."""
        row = y + pending if self.equation.integrals else y
        return jnp.append(row, self._locate(time, segment)[1]) if self.equation.lag else row

    def remembered(self, step: Step, interpolant: PyTree, past: PyTree) -> Array:
        """The step's row in the history."""

        def signal(time: Array) -> Array:
            return self._field(time, interpolant.evaluate(time), (*step.segment, past))[-1]

        return entry(step.t, step.t1, jax.vmap(signal)(step.t + NODES * (step.t1 - step.t)))

    def _judge(self, state: State, step: Step, y1: Array, error: Array) -> tuple:
        """Whether the step is good enough, the size for the next, and the controller's state."""
        control, allowed = self.control, self.control.allowed(step.y, y1)
        stretch = self.moment / (step.t1 - step.t)
        of_tangents = tangent_error(
            control.directions, (step.y, y1, error), allowed, jnp.max(control.rtol), stretch
        )
        share = jnp.maximum(jnp.abs(error) / allowed, of_tangents)
        error = jnp.where(jnp.isfinite(error + y1), share, jnp.inf)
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

    def _watch(self, state: State, step: Step, interpolant: PyTree) -> tuple[Crossing, Array]:
        """The step's first crossing, and the share of the step to try again, or 1 if it will do."""
        t, t1, segment = lax.stop_gradient((step.t, step.t1, (*step.segment, state.history)))
        modes = state.modes
        assert modes is not None
        crossing, wavy = first_crossing(
            lambda time: lax.stop_gradient(self._sides(time, interpolant, segment)),
            modes,
            t,
            t1,
        )
        # An interpolant and its slope are at their best near the ends of a step.
        share = (crossing.after - t) / (t1 - t)
        again = jnp.where(crossing.found & (share > 1e-3) & (share < 0.98), 1.001 * share, 1.0)
        return crossing, jnp.where(wavy & (t1 - t > self.moment), jnp.minimum(again, 0.5), again)

    def _save(self, state: State, step: Step, interpolant: PyTree, until: Array) -> tuple:
        def due(carry: tuple) -> Array:
            return (carry[0] < self.count) & (self.time(carry[0]) <= until)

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

    def _spans(self, step: Step, t1: Array, interpolant: PyTree, past: PyTree) -> list[Span]:
        """What each watched level does in the step, which ends at `t1`."""
        assert self.equation.watch
        levels, segment = self.equation.watch.levels, (*step.segment, past)

        def narrow(wanted: Array, iterate: Callable, bracket: PyTree) -> PyTree:
            return lax.fori_loop(
                0, ITERATIONS * any_member(wanted), lambda _, x: iterate(x), bracket
            )

        def one(index: Numbers) -> Span:
            def on(interpolant: PyTree, t: Array) -> Point:
                def level(t: Array) -> Array:
                    (inside, lagged), y = self._locate(t, segment), interpolant.evaluate(t)
                    return jnp.stack([each(inside, y, lagged) for each in levels])[index]

                return Point(t, *jax.jvp(level, (t,), (jnp.ones(()),)))

            def curve(t: Array) -> Point:
                if self.interpolates:
                    return on(interpolant, t)
                shorter = step._replace(t1=t)
                return on(self.interpolant(shorter, self.take(shorter, past)[2]), t)

            nodes = jax.vmap(lambda t: on(interpolant, t))(jnp.stack(node_times(step.t, t1, 1)))
            return span(step.t, t1, _apart(nodes), curve, narrow)

        return (
            [one(np.array(0))]
            if len(levels) == 1
            else _apart(jax.vmap(one)(np.arange(len(levels))))
        )

    def advance(self, state: State, active: Array) -> tuple[State, Step, Array]:
        """Try one step. With the new state come the step, and whether it was kept."""
        t, dt, history, switches = state.t, state.dt, state.history, self.equation.switches
        switch = self.next_switch(t, state.switch)
        _, crossed = self.next_echo(t, history)
        jump, stop = self.stops(t, state.saved, switch, crossed)
        if self.control.max_step_size is not None:
            dt = jnp.minimum(dt, self.control.max_step_size)
        arrives = t + 1.01 * dt >= stop
        t1, jumps = jnp.where(arrives, stop, t + dt), arrives & (stop == jump)
        start = (state.y, state.solver, state.jumped, (state.segment_start, jump, state.modes))
        step = Step(t, t1, *start, arrives, state.saved, state.saved)
        y1, error, dense, solver_state = self.take(step, history)
        keep, next_dt, controller = self._judge(state, step, y1, error)
        interpolant, keep = self.interpolant(step, dense), active & keep
        next_dt = jnp.where(keep & arrives, jnp.maximum(next_dt, dt), next_dt)
        modes, tally, crosses = state.modes, state.tally, np.False_
        if modes is not None and tally:
            crossing, again = self._watch(state, step, interpolant)
            next_dt = jnp.where(keep & (again < 1), again * (t1 - t), next_dt)
            keep &= again == 1
            step = step._replace(crossing=crossing._replace(found=keep & crossing.found))
            t1, y1 = self.ending(step, y1, interpolant, history)
            crosses, jumps = keep & crossing.found, jumps & (t1 == step.t1)
            modes = jnp.where(crosses, modes.at[crossing.place].set(crossing.mode), modes)
            marks = crosses
            if crossed is not None and self.equation.lag:
                marks |= just_after(t1) >= crossed + self.equation.lag.length
            tally = _select(keep, tally.after(crosses, marks, t1, 1e-4 * self.moment), tally)
        if switch is not None and switches and switches.pulses:
            # A pulse that rises from the switch could be over by the first stage of a long step.
            short = 1e-3 * jnp.minimum(next_dt, 1.0)
            next_dt = jnp.where(keep & (just_after(t1) >= switch), short, next_dt)
        saved, rows, pending = self._save(state, step, interpolant, jnp.where(keep, t1, -jnp.inf))
        if observer := state.observer:
            spans = self._spans(step, jnp.where(keep, t1, t), interpolant, history)
            observer = _select(keep & (t1 > t), observer.after(spans), observer)
        if history:
            row = self.remembered(step, interpolant, history)
            history = history.append(keep, row, state.tally and state.tally.marks)
        after = State(
            t=jnp.where(keep, t1, t),
            dt=jnp.where(active, lax.stop_gradient(next_dt), state.dt),
            y=jnp.where(keep, jnp.where(self.is_integral, 0.0, y1), state.y),
            solver=_select(keep, solver_state, state.solver),
            controller=controller,
            jumped=jnp.where(keep, jumps | crosses, self.has_jumps and state.jumped),
            segment_start=jnp.where(keep & jumps, t1, state.segment_start),
            switch=switch,
            steps=state.steps + active,
            saved=saved,
            rows=rows,
            pending=jnp.where(keep & self.is_integral, pending + y1, pending),
            history=history,
            modes=modes,
            tally=tally,
            observer=observer,
        )
        return after, step._replace(last=saved), keep

    def empty_history(self, spare: int = 0) -> History | None:
        marked = bool(self.equation.thresholds)
        return History.empty(spare, marked) if self.equation.lag else None

    def solve(self) -> Path:
        last = lax.while_loop(
            lambda state: any_member(self.running(state)),
            lambda state: self.advance(state, self.running(state))[0],
            self.first(self.empty_history()),
        )
        rows, ok = last.rows[: self.count], last.saved == self.count
        lagged, chatters = rows[:, -1] if self.equation.lag else None, jnp.array(False)
        if last.tally and last.modes is not None:
            chatters = last.tally.slides(len(last.modes)) | (last.tally.number > last.steps / 10)
        ok |= last.observer.satisfied() if last.observer else False
        return Path(rows[:, : len(self.y0)], lagged, ok, chatters & ~ok, last.observer)


def integrate(equation: Equation, y0: Array, t0: Time, ts: Array, control: Control) -> Path:
    """Solve from `t0` through the non-decreasing times `ts`. Differentiable in forward mode."""
    return Stepper(equation.in_order(), y0, t0, ts, control).solve()
