"""The way back through a solve: the gradient for any number of parameters, in a few solves' time.

The solve is run again with its kept steps written on a tape, and each is then undone in turn: it is
taken once more, and JAX pulls the cotangents back through it. This is the transpose of what forward
mode computes. So a step that ends at a date or at a multiple of a delay hands the cotangent of its
end to that date or delay, and a step that read the past hands one to the steps that wrote it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.compat.primitives import CAN_DEFINE, opened
from jaxepi.custom_types import PyTree, Time
from jaxepi.solve.crossings import Crossing
from jaxepi.solve.equation import Control, Equation, Path
from jaxepi.solve.gradients import Moving, with_vjp
from jaxepi.solve.history import NODES, Excerpt, History
from jaxepi.solve.implicit import Implicit
from jaxepi.solve.scalars import any_member
from jaxepi.solve.solvers import Unrolled
from jaxepi.solve.stepping import State, Step, Stepper

# The tape holds so many steps, or two for each time. A longer solve is undone in stretches, and is
# run from its start again for each.
TAPE = 2048

# The solve at other values of the inputs that move.
type Build = Callable[[list[Array]], Stepper]


def can_reverse(solver: diffrax.AbstractSolver) -> bool:
    return CAN_DEFINE and isinstance(solver, Unrolled | Implicit)


class _Hoister:
    """Takes the arrays out of closures, so that they can be arguments. Each is kept once."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def array(self, value: PyTree) -> Callable[[list[Array]], PyTree]:
        if not isinstance(value, jax.core.Tracer):
            return lambda _: value
        if not any(value is each for each in self.arrays):
            self.arrays.append(value)
        place = [value is each for each in self.arrays].index(True)
        return lambda arrays: arrays[place]

    def function(self, function: Callable, *examples: PyTree) -> Callable[[list[Array]], Callable]:
        traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
        constants, jaxpr = [self.array(each) for each in traced.consts], opened(traced)
        structure = jax.tree.structure(result)

        def call(arrays: list[Array], *arguments: PyTree) -> PyTree:
            given = [each(arrays) for each in constants] + jax.tree.leaves(arguments)
            return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, [], *given))

        return lambda arrays: lambda *arguments: call(arrays, *arguments)


def _hoisted(
    equation: Equation, y0: Array, t0: Time, ts: Array, control: Control
) -> tuple[Callable[[list[Array]], Stepper], list[Array]]:
    """All that is traced in a solve, and the function that makes the solve from that."""
    t, y, hoister = np.zeros(()), np.zeros(len(y0)), _Hoister()
    point, switches = (t, y, t if equation.lag else None), equation.switches
    examples: dict[int, tuple] = {
        id(equation.field): point,
        id(switches and switches.guards): (t,),
        id(control.atol): (y,),
    }
    if thresholds := equation.thresholds:
        held = (*point, jax.eval_shape(thresholds.modes, *point))
        examples |= dict(zip(map(id, thresholds), (held, held, point), strict=True))
    # A tangent here is on its own, and not one of a Jacobian's.
    control = control._replace(directions=())
    leaves, structure = jax.tree.flatten((equation.in_order(), y0, t0, ts, control))
    parts = [
        hoister.function(leaf, *examples[id(leaf)])
        if callable(leaf) and id(leaf) in examples
        else hoister.array(leaf)
        for leaf in leaves
    ]
    return (
        lambda arrays: Stepper(*jax.tree.unflatten(structure, [part(arrays) for part in parts])),
        hoister.arrays,
    )


class _Adjoint(NamedTuple):
    """The cotangents of what one step hands to the next, and of the inputs that move."""

    t: Array
    y: Array
    solver: PyTree
    pending: Array
    history: Array | None
    inputs: list[Array]


def _add(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)


def _record(stepper: Stepper, first: State, shape: tuple[int, int], limit: Array) -> tuple:
    """Solve as far as `limit` kept steps. The tape then ends with the last of them."""

    def active(carry: tuple) -> Array:
        return stepper.running(carry[0]) & (carry[1] < limit)

    def advance(carry: tuple) -> tuple:
        state, kept, tape = carry
        state, step, keep = stepper.advance(state, active(carry))
        slot = jnp.where(keep, kept % (len(tape) - 1), len(tape) - 1)  # The last row is scratch.
        row = lax.stop_gradient(ravel_pytree(step)[0])
        tape = lax.dynamic_update_index_in_dim(tape, row, slot, 0)
        return state, kept + keep, tape

    start = (first, jnp.zeros((), int), jnp.zeros(shape))
    return lax.while_loop(lambda carry: any_member(active(carry)), advance, start)


def _excerpt(stepper: Stepper, step: Step, history: History | None, times: Array) -> tuple:
    """What the step reads of the past at these times, and the slots from which that comes."""
    if history is None or stepper.equation.lag is None:
        return None, None
    times = stepper.inside(times, step.segment) - stepper.equation.lag.length
    slots = jax.vmap(history.find)(times)
    return Excerpt(times, history.rows[slots]), slots


def _accumulated(rows: Array | None, slots: Array, excerpt: Excerpt) -> Array | None:
    return None if rows is None else rows.at[slots].add(excerpt.rows)


def _adjoint_step(
    build: Build,
    values: list[Array],
    rows: Array,
    step: Step,
    history: History | None,
    adjoint: _Adjoint,
) -> _Adjoint:
    """The adjoint before a step. `rows` are the cotangents of all that the solve saved."""
    stepper = build(values)
    # Where in the step the field and the signal are worked out, and so read the past.
    shares, integral = np.unique([*NODES, *stepper.solver.tableau.nodes]), stepper.is_integral

    def retake(values: list[Array], ends: tuple, y: Array, solver: PyTree, past: PyTree) -> tuple:
        own, again = build(values), step._replace(t=ends[0], t1=ends[1], y=y, solver=solver)
        if isinstance(own.solver, Implicit):
            own.solver = dataclasses.replace(own.solver, reversible=True)
        y1, _, dense, solver = own.take(again, past)
        interpolant = own.interpolant(again, dense)
        written = past and own.remembered(again, interpolant, past)
        return own.ending(again, y1, interpolant, past), solver, dense, written

    ends, reads = (step.t, step.t1), step.t + shares * (step.t1 - step.t)
    if step.crossing:
        reads = jnp.append(reads, jnp.where(step.crossing.found, step.crossing.before, step.t))
    past, slots = _excerpt(stepper, step, history, reads)
    (_, _, dense, _), pull = jax.vjp(retake, values, ends, step.y, step.solver, past)

    def unsave(back: Array, carry: tuple) -> tuple:
        index, (sums, pending, remembered) = step.last - 1 - back, carry
        past, slots = _excerpt(stepper, step, history, stepper.time(index)[None])

        def save(
            values: list[Array], ends: tuple, dense: PyTree, pending: Array, past: PyTree
        ) -> tuple:
            own = build(values)
            time = own.time(index)
            y = own.interpolant(step._replace(t=ends[0], t1=ends[1]), dense).evaluate(time)
            return own.row(y, time, pending, (*step.segment, past)), jnp.where(integral, -y, 0.0)

        _, pull = jax.vjp(save, values, ends, dense, pending, past)
        *more, pending, read = pull((rows[index], pending))
        return _add(sums, more), pending, _accumulated(remembered, slots, read)

    remembered, written = adjoint.history, None
    if history is not None and remembered is not None:
        slot = history.slot(history.written)
        remembered, written = remembered.at[slot].set(0.0), remembered[slot]
    sums = [adjoint.inputs, (jnp.zeros(()), jnp.zeros(())), jax.tree.map(jnp.zeros_like, dense)]
    (inputs, times, dense), pending, remembered = lax.fori_loop(
        0, step.last - step.saved, unsave, (sums, adjoint.pending, remembered)
    )
    y1 = jnp.where(integral, adjoint.pending, adjoint.y)
    more, moved, y, solver, read = pull(((adjoint.t, y1), adjoint.solver, dense, written))
    inputs, (t, t1) = _add(inputs, more), _add(times, moved)

    remembered = _accumulated(remembered, slots, read)
    echo, crossed = stepper.next_echo(step.t, history)

    def stop(values: list[Array], crossed: Array | None) -> Array:
        own = build(values)
        return own.stops(step.t, step.saved, own.next_switch(step.t), crossed)[1]

    def arrive() -> tuple:
        more, echoed = jax.vjp(stop, values, crossed)[1](jnp.where(step.arrives, t1, 0.0))
        return _add(inputs, more), echoed

    inputs, echoed = lax.cond(
        any_member(step.arrives), arrive, lambda: (inputs, jax.tree.map(jnp.zeros_like, crossed))
    )
    if remembered is not None and echo is not None:
        remembered = remembered.at[echo, 0].add(echoed)
    t += jnp.where(step.arrives, 0.0, t1)
    return _Adjoint(t, y, solver, pending, remembered, inputs)


def _probe(values: list[Array]) -> list[Array]:
    """A direction that moves every value, and that favours no pattern among them."""
    point, unravel = ravel_pytree(lax.stop_gradient(values))
    return unravel(jnp.maximum(jnp.abs(point), 0.03) * np.sin(np.arange(1.0, len(point) + 1) ** 2))


def _vjp(build: Build, values: list[Array], rows: Array) -> list[Array]:
    """The cotangents of `values`, from those of the saved rows. NaN if the solve fails."""
    stepper = build(values)
    length = max(TAPE, 2 * stepper.count)
    empty = stepper.empty_history(length)
    first = stepper.first(empty)
    t, flag, index = first.t, jnp.asarray(first.jumped), first.saved
    start = (first.y, first.solver, flag, (t, t, first.modes))
    row, unravel = ravel_pytree(
        Step(t, t, *start, flag, index, index, first.tally and Crossing.none())
    )

    def stretch(carry: tuple) -> tuple:
        limit, ok, adjoint = carry

        def record(values: list[Array]) -> tuple:
            own = build(values)
            # An empty state stays empty, since a root of it may have no slope.
            own.y0 = jnp.where(own.y0 == 0, 0.0, own.y0)
            last, kept, tape = _record(own, own.first(empty), (length + 1, len(row)), limit)
            return last.y, (last, kept, tape)

        # One tangent rides along, so that the steps are fit for derivatives.
        _, tangent, (last, kept, tape) = jax.jvp(record, (values,), (_probe(values),), has_aux=True)
        ok &= jnp.isfinite(tangent).all()
        ok &= (last.saved == stepper.count) | (kept == limit)
        count = jnp.where(ok, jnp.minimum(kept, length), 0)

        def undo(back: Array, adjoint: _Adjoint) -> _Adjoint:
            index = kept - 1 - back
            history = last.history and last.history._replace(written=index)
            step = unravel(tape[index % length])
            return _adjoint_step(build, values, rows, step, history, adjoint)

        return jnp.where(ok, kept - count, 0), ok, lax.fori_loop(0, count, undo, adjoint)

    nothing = _Adjoint(first.t, first.y, first.solver, first.pending, empty and empty.rows, values)
    _, ok, adjoint = lax.while_loop(
        lambda carry: carry[0] > 0,
        stretch,
        (jnp.iinfo(int).max, True, jax.tree.map(jnp.zeros_like, nothing)),
    )

    def begin(values: list[Array]) -> tuple:
        state = build(values).first(empty)
        return state.t, state.y, state.solver

    (more,) = jax.vjp(begin, values)[1](adjoint[:3])
    return [jnp.where(ok, each, jnp.nan) for each in _add(adjoint.inputs, more)]


def integrate_both_ways(
    equation: Equation, y0: Array, t0: Time, ts: Array, control: Control
) -> Path:
    """`integrate`, for a solver that `can_reverse`, with a reverse derivative of its own."""
    build, arrays = _hoisted(equation, y0, t0, ts, control)

    def solve(arrays: list[Array]) -> Path:
        return jax.tree.map(lambda each: each.astype(float), build(arrays).solve())

    def pull(moving: Moving, cotangent: Path) -> list[Array]:
        rows = cotangent.ys
        if cotangent.lagged is not None:
            rows = jnp.column_stack([rows, cotangent.lagged])
        return _vjp(lambda values: build(moving.at(values)), moving.values, rows)

    path = with_vjp(solve, arrays, pull)
    return path._replace(ok=path.ok > 0, chatters=path.chatters > 0)
