"""Lyapunov exponents, by following tangent vectors and making them orthonormal at every step.

After Benettin, Galgani, Giorgilli & Strelcyn (1980). A run is measured in the solver's steps, not
in days, so that it suits a model of any time scale. It is cut into batches, whose scatter gives
the error of their mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params, PyTree, Scalar, StateLike
from jaxepi.dynamics.equilibria.system import System, prepare
from jaxepi.dynamics.long_runs.batches import BATCHES, EXTINCT, TRANSIENT, Batches, orthonormal
from jaxepi.dynamics.long_runs.delayed import follow_delayed
from jaxepi.dynamics.long_runs.forcing import long_run_start, names_start
from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.models.model import Model
from jaxepi.models.parameters import is_traced
from jaxepi.solve.arithmetic.thresholds import UNSEEN, threshold_notices
from jaxepi.solve.entrywise import entrywise
from jaxepi.solve.scalars import any_member
from jaxepi.solve.simulate import MAX_DAYS, checked_start
from jaxepi.solve.solvers import EXPLICIT
from jaxepi.solve.switches import find_switches
from jaxepi.solve.taylor.integrate import require_no_pulse
from jaxepi.solve.taylor.machine_code import in_one_kernel
from jaxepi.solve.taylor.series import Graph
from jaxepi.solve.taylor.step import Stepper
from jaxepi.solve.taylor.terms import NoSeries
from jaxepi.solve.taylor.use import marked
from jaxepi.support.tables import Tabular, format_table
from jaxepi.support.trace_settings import series_allowed

THOROUGH_STEPS, QUICK_STEPS, _MOST_STEPS = 10_000, 1_500, 2_000_000
_TOLERANCE = 1e-7


class _Run(NamedTuple):
    t: Array
    dt: Array
    rows: Array  # The coordinates, and then the vectors.
    largest: Array
    seen: Array
    growth: Array
    observed: Array
    steps: Array


def _first_run(system: System, y0: Array, vectors: int) -> _Run:
    infected = y0[system.model.infected_index]
    y0 = y0.at[system.model.infected_index].set(jnp.maximum(infected, 1e-12 * infected.sum()))
    y0 = jnp.where(np.isin(np.arange(len(y0)), system.absent), 0.0, y0)
    x, zero = system.compress(y0), jnp.zeros(())
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(len(x), vectors)))[0].T
    # A state that starts at zero, as memory does, grows to about the size of the infection.
    rows, largest = jnp.vstack([x, frame]), jnp.where(x == 0, infected.sum(), jnp.abs(x))
    return _Run(zero, zero + 1e-3, rows, largest, zero, jnp.zeros(vectors), zero, jnp.array(0))


def _scale(system: System, x: Array, largest: Array) -> Array:
    return jnp.where(system.logs, 1.0, jnp.abs(x) + 1e-4 * largest)


def _longest_step(system: System) -> float:
    return 1e4 if system.autonomous else system.model.period / 8


def _alive(run: _Run) -> Array:
    return (run.dt > 1e-14 * run.t + 1e-40) & (run.steps < _MOST_STEPS)


def _in_batches(
    system: System,
    first: _Run,
    steps: Scalar,
    days: Scalar,
    repeat: Callable[[Callable[[_Run], Array], _Run], _Run],
) -> Batches:
    """`repeat(wanted, run)` takes steps for as long as they are `wanted`."""
    days = days if system.autonomous else jnp.maximum(days, system.model.period)

    def batch(run: _Run, index: Array) -> tuple[_Run, Batches]:
        def wanted(now: _Run) -> Array:
            return (now.steps < steps) | (now.t < run.t + days) | (now.t == run.t)

        # A fresh frame midway through the transient has a share of every direction again.
        fresh = jnp.vstack([run.rows[0], first.rows[1:] * _scale(system, run.rows[0], run.largest)])
        rows = jnp.where((index == 0) | (index == TRANSIENT // 2), fresh, run.rows)
        end = run._replace(
            rows=rows, growth=first.growth, observed=first.observed, steps=first.steps
        )
        end = repeat(wanted, end)
        found = Batches(
            end.t - run.t, end.growth, end.observed, end.steps, end.rows[0], _alive(end)
        )
        return end._replace(dt=jnp.where(found.ok, end.dt, 0.0)), found

    _, found = lax.scan(batch, first, jnp.arange(TRANSIENT + BATCHES))
    return jax.tree.map(lambda values: values[TRANSIENT:], found)


def follow(
    system: System,
    params: Params,
    y0: Array,
    vectors: int,
    steps: Scalar,
    days: Scalar = 0.0,
    observe: Callable[[System, Params, Array], Array] | None = None,
) -> Batches:
    """Run for BATCHES batches after a transient, each of at least `steps` steps and `days` days."""
    switches, longest = find_switches(system.model, params), _longest_step(system)

    def field(t: PyTree, rows: Array, extinct: PyTree) -> Array:
        def pushed(vector: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: system.field(x, params, t), (rows[0],), (vector,))

        rate, turned = jax.vmap(pushed, out_axes=(None, 0))(rows[1:])
        return jnp.vstack([rate, turned + jnp.where(extinct & system.logs, rate, 0.0) * rows[1:]])

    def advance(run: _Run) -> _Run:
        extinct, term = run.rows[0, system.pivot] < EXTINCT, diffrax.ODETerm(field)
        span = (term, run.t, run.t + run.dt, run.rows, extinct)
        rows, error, *_ = EXPLICIT.step(*span, EXPLICIT.init(*span), False)
        largest = jnp.maximum(run.largest, jnp.abs(rows[0]))
        scale = _scale(system, rows[0], largest)
        ratio = jnp.sqrt(((error / scale) ** 2).sum()) / _TOLERANCE
        ratio = jnp.where(jnp.isfinite(ratio + rows.sum()), ratio, jnp.inf)
        frame, growth = orthonormal(rows[1:], scale)
        seen = observe(system, params, rows[0]) if observe else run.seen
        moved = run._replace(
            t=run.t + run.dt,
            rows=jnp.vstack([rows[0], frame]),
            largest=largest,
            seen=seen,
            growth=run.growth + growth,
            observed=run.observed + run.dt * (run.seen + seen) / 2,
        )
        dt = jnp.minimum(run.dt * jnp.clip(0.8 * ratio**-0.2, 0.2, 5.0), longest)
        kept = jax.tree.map(lambda new, old: jnp.where(ratio <= 1, new, old), moved, run)
        if switches:  # A step that ends just inside a pulse cannot miss it.
            switch = switches.after(kept.t * (1 + 1e-12), kept.t + dt)
            dt = jnp.minimum(dt, switch * (1 + 1e-11) - kept.t)
        return kept._replace(dt=dt, steps=run.steps + 1)

    def repeat(wanted: Callable[[_Run], Array], run: _Run) -> _Run:
        return lax.while_loop(lambda now: wanted(now) & _alive(now), advance, run)

    return _in_batches(system, _first_run(system, y0, vectors), steps, days, repeat)


def follow_by_series(system: System, params: Params, y0: Array, steps: int) -> Batches | None:
    """`follow` for one vector by the Taylor method, if that is allowed and can take the model."""
    size, first = system.size, _first_run(system, y0, 1)
    if not series_allowed.value:
        return None

    # The stepper's states are the coordinates, the vector, and the largest sizes, held still.
    def field(t: Array, y: Array) -> Array:
        x, vector, _ = y.reshape(3, size)
        rate, turned = jax.jvp(lambda x: jnp.stack(tidied([*x, t])), (x,), (vector,))
        fading = jnp.where(system.logs, jnp.where(x[system.pivot] < EXTINCT, rate, 0.0), 0.0)
        return jnp.concatenate([rate, turned + fading * vector, np.zeros(size)])

    def allowed(_: Array, y: Array) -> Array:
        return _TOLERANCE * jnp.hstack([_scale(system, y[:size], y[-size:])] * 3)

    def rescaled(y: Array) -> Array:
        x, vector, largest = y.reshape(3, size)
        largest = jnp.maximum(largest, jnp.abs(x))
        length = jnp.sqrt(((vector / _scale(system, x, largest)) ** 2).sum())
        return jnp.hstack([x, vector * (1 / length), largest, jnp.log(length)])

    try:
        require_no_pulse(find_switches(system.model, params))
        tidied = Graph(lambda z: system.field(z[:-1], params, z[-1]), size + 1)
        stepper, rescale = Stepper(field, 3 * size, allowed, _TOLERANCE), Graph(rescaled, 3 * size)
    except NoSeries:
        return None

    def repeat(wanted: Callable[[_Run], Array], run: _Run) -> _Run:
        def due(now: _Run) -> Array:
            return wanted(now) & _alive(now)

        @entrywise
        def advance(now: _Run, y: list[Array]) -> tuple[_Run, list[Array]]:
            step = stepper(now.t, y, now.dt)
            *end, growth = rescale(step.end)
            active, moved = due(now), due(now) & (step.length > 0)
            # A cap says nothing of a stall, as it does in `follow`, unless it is 0.
            cap = jnp.clip(step.cap, 1e-13 * now.t + 1e-30, _longest_step(system)) * (step.cap > 0)
            return now._replace(
                t=jnp.where(moved, now.t + step.length, now.t),
                dt=jnp.where(active, cap, now.dt),
                growth=jnp.where(moved, now.growth + growth, now.growth),
                steps=now.steps + active,
            ), [jnp.where(moved, new, old) for new, old in zip(end, y, strict=True)]

        scalars = run._replace(rows=run.t, largest=run.t, growth=run.growth[0])
        end, y = in_one_kernel(
            lambda first: lax.while_loop(
                lambda c: any_member(due(c[0])), lambda c: advance(*c), first
            )
        )((scalars, [*run.rows.ravel(), *run.largest]))
        rows = jnp.stack(y).reshape(3, size)
        return end._replace(rows=rows[:2], largest=rows[2], growth=end.growth[None])

    found = _in_batches(system, first, steps, 0.0, repeat)
    return found._replace(ok=marked(found.ok.all()))


def average(system: System, batches: Batches, totals: Array) -> tuple[Array, Array]:
    """The rate of `totals`, which has a row for each batch, and its standard error."""
    days = batches.days.sum()
    rate = totals.sum(axis=0) / days
    scatter = ((totals - batches.days[:, None] * rate) ** 2).sum(axis=0) * BATCHES / (BATCHES - 1)
    # Infection that is still dying out looks neutral in logs, and each step adds its own error.
    levels = batches.ends[
        :, np.flatnonzero(system.logs) if system.divisible else np.array([system.pivot])
    ]
    levels = levels if system.divisible else jnp.maximum(levels, EXTINCT)
    bias = jnp.abs(levels[-1] - levels[0]).max() + _TOLERANCE * batches.steps.sum()
    return rate, (jnp.sqrt(scatter) + bias) / days


@dataclass(frozen=True, eq=False, repr=False)
class LyapunovSpectrum(Tabular):
    """`exponents` are per day, largest first, and `errors` are their standard errors.

    `running[i]` is the estimate from the first `days[i]` days after the transient.
    """

    exponents: np.ndarray
    errors: np.ndarray
    days: np.ndarray
    running: np.ndarray
    warnings: tuple[Notice, ...]

    @property
    def chaotic(self) -> bool:
        """Whether the largest exponent is above zero by over three standard errors."""
        return bool(self.exponents[0] > 3 * self.errors[0])

    def _rows(self) -> list[dict[str, object]]:
        pairs = zip(self.exponents.tolist(), self.errors.tolist(), strict=True)
        return [{"per_day": rate, "error": error, "per_year": 365 * rate} for rate, error in pairs]

    def describe(self) -> str:
        rows = [
            {name: f"{value:.{2 if name == 'error' else 5}g}" for name, value in row.items()}
            for row in self._rows()
        ]
        verdict = "chaotic" if self.chaotic else "no sign of chaos"
        return (
            f"Lyapunov exponents over {self.days[-1]:,.0f} days ({verdict}):\n{format_table(rows)}"
        )


@eqx.filter_jit
def _spectrum(system: System, params: Params, y0: Array, steps: Scalar, days: Scalar) -> tuple:
    batches = follow(system, params, y0, system.size, steps, days)
    return batches, *average(system, batches, batches.growth)


def _survivors(system: System, batches: Batches) -> System | None:
    """The face that a run went to, if a strain died out: its logarithm never settles."""
    end = batches.ends[-1]
    alive = system.logs & (end > end[system.logs].max() - 50)
    lost = system.absences is not None and (alive != system.logs).any()
    return (
        next((face for face in system.faces if (face.logs == alive).all()), None) if lost else None
    )


def lyapunov_spectrum(
    model: Model, params: Params, *, days: float | None = None, y0: StateLike | None = None
) -> LyapunovSpectrum:
    """Every Lyapunov exponent of the orbit from one start, each with its standard error.

    The average runs over `days`, after a transient a quarter as long. By default it runs for
    320,000 steps of the solver, whatever their length. The start is chosen as for
    `stroboscopic_section`. The zero exponent of each conserved total is left out. With a fixed
    delay there are infinitely many, and the leading ones are given.

    `y0`, an array or a mapping, replaces that start.
    """
    if is_traced((params, y0)):
        raise InputError("lyapunov_spectrum cannot run under jit or vmap. Use sweep_model.")
    if days is not None and not 0 < days <= MAX_DAYS:
        raise InputError(f"days = {days:g} is out of range. Give a positive number up to 1e8.")
    system, bound = prepare(model, params)
    if y0 is None:
        y0, started = long_run_start(system, bound, names_start(model, bound))
        bound = dict(started)
    elif not (y0 := checked_start(model, y0))[model.infected_index].any():
        raise InputError("Nobody is infected in y0. Give it some infection.")
    length = (np.asarray(0 if days else THOROUGH_STEPS), np.asarray((days or 0.0) / BATCHES))

    def run(face: System) -> tuple:
        if not model.delay:
            return jax.device_get(_spectrum(face, bound, jnp.asarray(y0), *length))
        batches = follow_delayed(face, bound, _first_run(face, jnp.asarray(y0), 1).rows[0], *length)
        return jax.device_get((batches, *average(face, batches, batches.growth)))

    batches, rates, errors = run(system)
    if face := _survivors(system, batches):
        batches, rates, errors = run(face)
    if not batches.ok.all():
        raise ConvergenceError(
            "The orbit could not be followed to its end. Check that the model stays finite, or "
            "ask for fewer days."
        )
    order, elapsed = np.argsort(-rates), np.cumsum(batches.days)
    running = np.cumsum(batches.growth, axis=0) / elapsed[:, None]
    notices = threshold_notices(model, bound, UNSEEN)
    if (np.abs(running[BATCHES // 2 - 1] - rates) > 4 * errors).any():
        message = "The two halves of the run disagree, so it has not settled. Ask for more days."
        notices.append(Notice("not-converged", message))
    return LyapunovSpectrum(rates[order], errors[order], elapsed, running[:, order], tuple(notices))
