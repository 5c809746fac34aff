"""Cycles and their bifurcations as differentiable functions of the parameters.

The collocation of the searches runs here in JAX, on the mesh of the cycle that was found. Newton's
step is zero at a root and has no slope there, so its derivative by the parameters alone is that of
the implicit function theorem.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.dynamics.cycles.collocation import Linearised, phase_condition
from jaxepi.dynamics.cycles.corrector import COARSE
from jaxepi.dynamics.cycles.defining import TESTS
from jaxepi.dynamics.cycles.equations import Field, require_fixed_dates
from jaxepi.dynamics.cycles.mesh import Orbit, extreme_phases, phases
from jaxepi.dynamics.cycles.orbits import Cycle
from jaxepi.dynamics.equilibria.derivatives import timed_rates
from jaxepi.dynamics.equilibria.seasons import jump_phases
from jaxepi.dynamics.equilibria.system import System, headline
from jaxepi.dynamics.hopf.gradients import (
    Solved,
    TrackedHopf,
    carried,
    checked,
    posed,
    solved_for,
    track_equilibrium,
)
from jaxepi.dynamics.hopf.points import Bifurcation
from jaxepi.errors import InputError
from jaxepi.models.model import Model

_ROUGHEST = 1e-4  # Beyond this the mesh no longer fits the cycle.
_KINDS = ("hopf", "fold", "fold-of-cycles", "period-doubling")


class TrackedCycle(NamedTuple):
    """The `period`, and the `max` and `min` of each state and output; NaN unless `converged`.

    `amplitude` is the greatest prevalence less the least.
    """

    period: Array
    amplitude: Array
    max: dict[str, Array]
    min: dict[str, Array]
    converged: Array


class _Problem(NamedTuple):
    """What is static. With a `kind` of bifurcation, the parameter `along` is solved for."""

    system: System
    turns: int
    memory: int | None
    kind: str | None = None
    along: str | None = None


class _Frame(NamedTuple):
    """The mesh as it was found, the dates of the season's jumps then, and the c of c·sinh(u)."""

    mesh: Array
    dates: Array | None
    c: Array


class _Traced:
    """The `Equation` of a problem at these parameters."""

    def __init__(self, problem: _Problem, frame: _Frame, params: Params) -> None:
        self.problem, self.frame, self.params, self.system = problem, frame, params, problem.system
        self.season = None if self.system.autonomous else float(self.system.model.period)

    def at(self, u: Array) -> Params:
        along = self.problem.along
        return {**self.params, along: self.frame.c * jnp.sinh(u[0])} if along else self.params

    def rates(self, x: Array, t: Array, u: Array, back: bool = False) -> Array:
        each = functools.partial(timed_rates, self.system, lambda shift: self.at(u + shift))
        return jax.vmap(each)(jnp.column_stack([x, t, jnp.full(len(x), float(back))]))

    def lag(self, u: Array) -> Array:
        return jnp.hstack(jax.value_and_grad(lambda u: self.system.lag(self.at(u)))(u))

    def orbit(self, w: tuple[Array, Array]) -> Orbit:
        """The mesh moves with the dates of the season."""
        mesh, dates, turns = self.frame.mesh, self.frame.dates, self.problem.turns
        if dates is not None:
            now = jump_phases(self.system.model, self.params)
            season, share = jnp.divmod(mesh * turns, 1.0)
            moved = jnp.interp(share, jnp.append(0.0, dates), jnp.append(0.0, now - dates))
            same = ((now < 1) == (dates < 1)).all()
            mesh = (season + share + moved) / turns * jnp.where(same, 1.0, np.nan)
        return Orbit(mesh, *w)

    def step(self, w: tuple[Array, Array], across: tuple[Array, Array]) -> tuple[Orbit, Orbit]:
        """Newton's; and the direction of the branch, which is on the side of `across`."""
        orbit, logs = self.orbit(w), self.system.logs
        still = Orbit(*lax.stop_gradient(orbit))
        scale, metric = still.scale(logs), still.metric(logs)
        held = Orbit(still.mesh, *across).dual(metric) if self.problem.kind else still.axis(1)
        conditions = [phase_condition(self, still, metric), still.axis(2), held]

        def tested(w: tuple[Array, Array]) -> tuple[Array, list[Orbit]]:
            linear = Linearised(self, Orbit(orbit.mesh, *w), scale, self.problem.memory)
            value = TESTS[self.problem.kind](linear) if self.problem.kind else jnp.zeros(())
            return value, linear.changes(conditions)

        if not self.problem.kind:
            return tested(w)[1][0], held
        value, slope, (step, _, branch) = jax.linearize(tested, w, has_aux=True)
        slopes = jax.vmap(slope)(jax.tree.map(lambda *both: jnp.stack(both), step[1:], branch[1:]))
        return step.plus(branch, -(value + slopes[0]) / slopes[1]), branch.unit(metric)


@functools.partial(jax.jit, static_argnums=0)
def _carry(problem: _Problem, frame: _Frame, start: tuple, old: Params, new: Params) -> tuple:
    logs = problem.system.logs

    def correct(guess: tuple, params: Params) -> Solved:
        equation, scale = _Traced(problem, frame, params), Orbit(frame.mesh, *guess[0]).scale(logs)

        def size(x: Array, p: Array) -> Array:
            return jnp.maximum(abs(x / scale).max(), abs(p).max())

        def iterate(state: tuple) -> tuple:
            (w, across), _, turns = state
            step, branch = equation.step(w, across)
            moved = w[0] + step.x, w[1] + step.p
            return (moved, branch[1:] if problem.kind else across), size(*step[1:]), turns + 1

        found, last, _ = lax.while_loop(
            lambda state: (state[1] > 1e-8) & (state[1] < 2) & (state[2] < 7),
            iterate,
            (guess, 1.0, 0),
        )
        orbit, before = Orbit(frame.mesh, *found[0]), Orbit(frame.mesh, *guess[0])
        # A cycle that has shrunk to what it came from, or through that, is no longer this one.
        apart = [each.x - each.at(_shifted(each, problem)) for each in (orbit, before)]
        kept = (apart[0] * apart[1] / scale**2).sum() >= 0.3 * ((apart[1] / scale) ** 2).sum()
        kept |= not problem.system.autonomous and problem.turns == 1
        near = size(orbit.x - before.x, orbit.p - before.p) < 0.5
        return Solved(found, (last <= 1e-8) & near & kept, 1.0)

    (w, across), arrived = carried(correct, start, old, new, least=3e-3)
    orbit = Orbit(frame.mesh, *w)
    return w, across, arrived & (orbit.roughness(logs).max() < _ROUGHEST)


def _shifted(orbit: Orbit, problem: _Problem) -> Array:
    parts = problem.turns if problem.turns % 2 and problem.turns > 1 else 2
    return phases(orbit.mesh) + 1 / parts


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(problem: _Problem, frame: _Frame, w: tuple, across: tuple, params: Params) -> tuple:
    return w


@_root.defjvp
def _root_slopes(problem: _Problem, inputs: tuple, changes: tuple) -> tuple:
    (frame, _, across, params), w = inputs, _root(problem, *inputs)

    def step(params: Params) -> tuple:
        return _Traced(problem, frame, params).step(w, across)[0][1:]

    return w, jax.jvp(step, (params,), (changes[-1],))[1]


def _start(
    model: Model, params: Params, field: Field, orbit: Orbit, along: str | None, kind: str | None
) -> tuple[_Problem, _Frame, Orbit, Params, Params]:
    old = field.box.params(field.place(orbit.u))
    system, old, new = posed(model, params, field.box, old, along)
    if system.autonomous != field.system.autonomous:
        raise InputError(
            "A season is switched on or off between these parameters and those of the cycle. Keep "
            "a 0 that switches it off out of what is traced, or find the cycle with the season."
        )
    with jax.core.eval_context():
        # A finer mesh than it needs leaves the cycle room to change.
        orbit = field.remeshed(orbit, 0.03 * COARSE)
        dates = jump_phases(system.model, old) if len(field.dates) else None
        memory = None
        if system.model.delay:
            reach = Linearised(field, orbit, orbit.scale(field.logs)).sources.min()
            memory = int(4 - 1.5 * reach)
    c = 0.05 * abs(float(old[along])) or 1e-3 if along else 1.0
    u = np.arcsinh(float(old[along]) / c) if along else 0.0
    problem = _Problem(system, field.turns(orbit), memory, kind, along)
    start = orbit._replace(p=np.array([orbit.p[0], u, 0.0]))
    return problem, _Frame(orbit.mesh, dates, np.asarray(c)), start, old, new  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=0)
def _described(problem: _Problem, frame: _Frame, found: tuple, params: Params) -> TrackedCycle:
    w, across, converged = found
    system = problem.system
    orbit = _Traced(problem, frame, params).orbit(_root(problem, frame, w, across, params))

    def along_orbit(orbit: Orbit, phase: Array, params: Params) -> dict[str, Array]:
        def at(x: Array, t: Array) -> dict[str, Array]:
            return dict(system.quantities(x, params, t))

        return jax.vmap(at)(orbit.at(phase), orbit.period * (phase % 1))

    def signed(phase: Array) -> Array:
        values = jnp.stack([*along_orbit(still, phase, lax.stop_gradient(params)).values()])
        return jnp.vstack([values, -values])

    # An extreme moves, to first order, only by the change at its phase.
    still, lost = Orbit(*lax.stop_gradient(orbit)), jnp.where(converged, 1.0, np.nan)
    phase = extreme_phases(still, signed) % 1
    named = along_orbit(orbit, jnp.interp(phase, still.mesh, orbit.mesh), params)
    greatest, least = (
        {name: lost * values[at + side] for at, (name, values) in enumerate(named.items())}
        for side in (0, len(named))
    )
    name = headline(system.model)
    return TrackedCycle(
        lost * orbit.period, greatest[name] - least[name], greatest, least, converged
    )


def track_cycle(model: Model, params: Params, cycle: Cycle) -> TrackedCycle:
    """What a `cycle` from `cycles` becomes at other `params`. It works under jit, vmap and grad.

    If it ceases to exist on the way, or changes so much that it needs another mesh, that is a
    `ConvergenceError`; under jit or vmap `converged` is false and the rest NaN.
    """
    if not isinstance(cycle, Cycle):
        raise InputError("track_cycle needs a cycle. Pass one item of cycles(...).")
    field, orbit = cycle._solution
    problem, frame, start, old, new = _start(model, params, field, orbit, None, None)
    found = _carry(problem, frame, (start[1:], start[1:]), *lax.stop_gradient((old, new)))
    return checked(
        _described(problem, frame, found, new),
        "The cycle does not reach these parameters: on the way it ends, or changes too much for "
        "its mesh. Search again with cycles, or see branches.",
    )


@functools.partial(jax.jit, static_argnums=0)
def _located(problem: _Problem, frame: _Frame, found: tuple, params: Params) -> TrackedHopf:
    w, across, converged = found
    p = _root(problem, frame, w, across, params)[1]
    known = problem.system.model.parameter(str(problem.along))
    value = frame.c * jnp.sinh(p[1])
    converged &= known.admits(value) if known else True
    lost = jnp.where(converged, 1.0, np.nan)
    return TrackedHopf(lost * value, lost * jnp.exp(p[0]), converged)


def track_bifurcation(
    model: Model, params: Params, point: Bifurcation, along: str | None = None
) -> TrackedHopf:
    """Where a `point` from `branches` lies at other `params`. It works under jit, vmap and grad.

    It is a Hopf point, a fold, a fold of cycles or a period doubling, and is solved for in the same
    parameter unless `along` names another. The result and its failures are those of `track_hopf`.
    A fold has no period.
    """
    if (
        not isinstance(point, Bifurcation)
        or point.kind not in _KINDS
        or not (point._solution or point._cycle)
    ):
        raise InputError(
            f"track_bifurcation needs a point of one of the kinds {', '.join(_KINDS)}. Pass one "
            "from the special points of branches(...)."
        )
    if not point._cycle:
        return track_equilibrium(model, params, point, along)
    field, solution = point._cycle
    along = solved_for(field.box, along)
    problem, frame, start, old, new = _start(
        model, params, field, solution.orbit, along, point.kind
    )
    with jax.core.eval_context():
        if field.season and along not in field.box.names:
            require_fixed_dates(problem.system.model, old, along, 1.01 * old[along] + 1e-6)
    # At a fold the branch runs along a change of the orbit, and at a doubling along the parameter.
    way = solution.across.on(frame.mesh)
    across = way.x, np.array([way.p[0], 0.0, 0.0])
    if point.kind != "fold-of-cycles":
        across = 0 * way.x, np.eye(3)[1]
    found = _carry(problem, frame, (start[1:], across), *lax.stop_gradient((old, new)))
    return checked(
        _located(problem, frame, found, new),
        f"The {point.kind} point does not reach these parameters: on the way it meets another, or "
        "its cycle changes too much for its mesh. Search again with branches.",
    )
