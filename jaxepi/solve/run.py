"""One run of a model: its equation in coordinates that suit it, and the path read back by name."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params, PyTree, Scalar, State
from jaxepi.models.groups.values import ByGroup
from jaxepi.models.model import Model
from jaxepi.solve.arithmetic.finite_slopes import with_finite_slopes
from jaxepi.solve.arithmetic.thresholds import Locked
from jaxepi.solve.arithmetic.traced import Traced
from jaxepi.solve.coordinates import LogTotal, Plain, encode
from jaxepi.solve.crossings import Thresholds
from jaxepi.solve.discrete_adjoint import can_reverse, integrate_both_ways
from jaxepi.solve.equation import Control, Equation, Path
from jaxepi.solve.gradients import COLUMNS
from jaxepi.solve.history import Lag
from jaxepi.solve.implicit import Implicit
from jaxepi.solve.solvers import EXPLICIT, Unrolled, effort
from jaxepi.solve.stepping import integrate
from jaxepi.solve.stiffness import step_budget
from jaxepi.solve.switches import find_switches
from jaxepi.solve.taylor.integrate import integrate_by_series
from jaxepi.solve.taylor.terms import NoSeries
from jaxepi.solve.taylor.use import marked, without_derivatives
from jaxepi.solve.turning_points import Observer, Watch
from jaxepi.support.trace_settings import series_allowed


class Levels(NamedTuple):
    """What an observer is told of: the log of the sum of the `infected` states, then the `others`.

    Those are states, `flows` or `outputs`. Steps are sized for the last two as well.
    """

    infected: tuple[int, ...]
    others: tuple[str, ...] = ()
    flows: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()


def _pace(model: Model, params: Params, y0: State) -> Array:
    """About how many days the model's unit of time is, or 1 if that is fewer.

    Its period says so, and so does the rate at which the infected go with nobody to infect.
    """
    infected = np.isin(model.states, model.infected)
    few = infected * 1e-9 * jnp.maximum(jnp.abs(y0).sum(), 1.0)
    removal = -(model(jnp.zeros(()), few, params) * infected).sum() / few.sum()
    return jnp.fmax(jnp.minimum(5 * removal, 365.0), max(365 / model.period, 1.0))


def _resting_step_limit(field: Callable[[Array], Array], u: Array, scale: Array) -> Array:
    """A step that resolves the linearised flow if `u` is an equilibrium; otherwise no limit.

    Error control sees nothing at rest, and the unbounded steps that follow would ruin gradients.
    """
    jacobian = jax.jacfwd(field)(u) * scale[None, :] / scale[:, None]
    power = jacobian
    for _ in range(3):
        power = (power[:, :, None] * power[None, :, :]).sum(axis=1)
    radius = jnp.abs(power).max() ** (1 / 8)
    resting = jnp.abs(field(u) / scale).max() < 1e-5 * radius
    return jnp.where(resting & jnp.isfinite(radius), 0.2 / radius, jnp.inf)


def _fields(
    changes: Traced, coordinates: LogTotal | Plain, point: tuple, start: Array, size: int
) -> tuple[Traced, Thresholds | None]:
    """The field in the coordinates, and its thresholds if it has any.

    `changes(t, y, lagged)`, at the `point` say, gives the rates of the states and of the integrals.
    """
    t, _, lagged = point

    def state(u: Array) -> State:
        return coordinates.floored(u[:size])[0]

    def in_coordinates(changes: Traced, *modes: Array) -> Traced:
        def field(t: Array, u: Array, *others: PyTree) -> Array:
            y, total = coordinates.floored(u[:size])
            own, summed = with_finite_slopes(changes)(t, y, *others)
            rates = coordinates.rates(u, own, total) + summed
            return jnp.hstack(rates) if coordinates.model.groups else jnp.stack(rates)

        return Traced(field, t, start, lagged, *modes)

    locked = Locked(changes, range(1, len(changes.arguments)))
    if not locked.count:
        return in_coordinates(changes), None
    modes = jnp.zeros(locked.count)
    held, sides = (
        Traced(lambda *x, part=part: locked(*x[:3], modes=x[3])[part], *point, modes)
        for part in range(2)
    )
    return in_coordinates(changes), Thresholds(
        in_coordinates(held, modes),
        lambda t, u, *others: with_finite_slopes(sides)(t, state(u), *others),
        lambda t, u, lagged: locked(t, state(u), lagged, modes=None)[1].modes,
    )


def run(
    model: Model,
    solver: diffrax.AbstractSolver,
    incidence: bool,
    flows: tuple[str, ...],
    levels: Levels | None,
    inputs: tuple,
    *,
    integrate: Callable[..., Path] = integrate,
) -> tuple[dict[str, Array], Observer | None, Array]:
    """Everything that the model reports at the times `ts`, any observer, and how the run ended.

    That is 1 if they were all reached, -1 if it chattered at a threshold, and otherwise 0.
    """
    params, ts, y0, observer, tolerance, max_steps = inputs
    delay, t0 = model.delay, jnp.zeros(())
    y0 = model.start(params) if y0 is None else y0
    before = jnp.asarray(params.get(f"{delay.name}0", 0.0), float) if delay else None

    reading = functools.partial(model.with_lagged, params)
    coordinates, u0 = encode(model, params, y0)
    if integrate is integrate_by_series:
        coordinates, u0 = coordinates.without_cases(u0)
    # Resolving incidence also resolves the flows that fade with the infection, however small.
    counted = incidence or bool(flows and model.new_infections)
    if model.groups:  # Each flow is summed for every group.
        flows = tuple(dict.fromkeys([*flows, *["incidence"] * incidence]))
    width = len(model.groups or [None])
    outputs = levels.outputs if levels else ()
    size, summed = len(u0), width * len(flows) + len(outputs)
    integrals = summed + counted + bool(delay)

    def level(name: str, t: Array, y: State, lagged: Array | None) -> Array:
        if levels and name in levels.flows:
            return model.flow(name, t, y, reading(lagged))
        return model.quantities(t, y, reading(lagged))[name]

    def changes(t: Array, y: State, lagged: Array | None) -> tuple[Array, list[Array]]:
        flow, read = model.flow_by_group if model.groups else model.flow, reading(lagged)
        rates = [flow(name, t, y, read) for name in flows]
        for value in (level(name, t, y, lagged) for name in outputs):
            rates.append(jnp.where(jnp.isfinite(value), value, 0.0))  # A ratio may start as 0/0.
        if counted:
            rates.append(model.flow("incidence", t, y, read))
        if delay:
            rates.append(jnp.asarray(delay.signal(t, y, model.params_at(t, read)), float))
        return model(t, y, read), rates

    start, fixed = jnp.append(u0, jnp.zeros(integrals)), lax.stop_gradient(u0)
    # A NaN that is only compared with would go unnoticed.
    lost = sum(jnp.isnan(value).sum() for value in params.values()) > 0
    start = jnp.where(lost, jnp.nan, start)
    lean, thresholds = _fields(
        Traced(changes, t0, y0, before), coordinates, (t0, y0, before), start, size
    )
    rtol, atol = coordinates.tolerances(fixed, tolerance)
    # A flow out of a remainder, such as 1 − S − I, is known to the rounding of the whole only.
    noise = 1e-17 * jnp.abs(lax.stop_gradient(y0)).sum()

    # Imported infection starts from nothing at any time, which no relative error can follow.
    imported = isinstance(coordinates, Plain) and model.infected

    def absolute(sizes: Array) -> Array:
        own = atol(sizes[:size])
        least = own[model.infected_index[0]] if imported else 1e-200
        place = np.arange(integrals)
        # An output may be a difference, and is summed only so that no step passes over its shape.
        slack = np.where(place < summed - len(outputs), 1.0, 1e4) * (place < summed)
        return jnp.append(own, least + noise * slack)

    scale = (atol(jnp.abs(fixed)) + rtol * jnp.abs(fixed)) / tolerance
    limit = _resting_step_limit(
        lambda u: lean(t0, jnp.pad(u, (0, integrals)), before)[:size], u0, scale
    )
    if isinstance(solver, Implicit):
        # It damps the fastest motion, beside which a stiff model seems at rest when it is not.
        limit = jnp.maximum(limit, 2 * ts[-1] / step_budget(ts[-1]))
    switches = find_switches(model, params)
    if switches and switches.opaque:
        limit = jnp.minimum(limit, 1 / _pace(model, reading(before), y0))
    if max_steps is None:
        days = ts[-1] * _pace(model, reading(before), y0)
        max_steps = 10 * step_budget(days) * effort(solver, tolerance)
    every_rtol = jnp.append(rtol, jnp.full(integrals, tolerance))
    every_atol = absolute if imported else absolute(fixed)
    limits = lax.stop_gradient((max_steps, limit))
    control = Control(solver, every_rtol, every_atol, *limits, directions=(COLUMNS,))
    lag = Lag(params[delay.lag], before) if delay and before is not None else None
    equation = Equation(lean, integrals, model.jump_times(params), lag, switches, thresholds)
    if levels:
        watched = [lambda t, u, lagged: coordinates.log_sum(u, np.array(levels.infected))] + [
            lambda t, u, lagged, name=name: level(name, t, coordinates.decode(u[:size]), lagged)
            for name in levels.others
        ]
        equation = equation._replace(watch=Watch(watched, observer))
    path = integrate(equation, start, t0, ts, control)

    quantities = with_finite_slopes(
        Traced(lambda t, y, lagged: model.quantities(t, y, reading(lagged)), t0, y0, before)
    )

    def describe(t: Array, u: Array, lagged: Array | None) -> dict[str, Array]:
        # A state within the tolerance of zero is zero; one truly negative is the model's own.
        u = jnp.where((u < 0) & (u > -1e3 * atol(jnp.abs(u))) & (rtol > 0), 0.0, u)
        return quantities(t, coordinates.decode(u), lagged)

    values = jax.vmap(describe)(ts, path.ys[:, :size], path.lagged)
    negligible = ~jax.vmap(coordinates.above_floor)(path.ys[1:, :size])

    def sums(first: int, count: int, lowest: Scalar) -> Array:
        found = path.ys[1:, size + first : size + first + count]
        tiny = negligible[:, None] & (jnp.abs(found) < 1e-120)
        return jnp.where(((found < 0) & (found > lowest)) | tiny, 0.0, found)

    for at, name in enumerate(flows):
        by_group = sums(at * width, width, -1e3 * noise)
        values[name] = by_group.sum(axis=1)
        if isinstance(values, ByGroup):
            values.parts[name] = by_group
    if incidence:
        values["incidence"] = sums(summed, 1, -jnp.inf)[:, 0]
    # What was not reached has no derivative either. A zero there would pass for an optimum.
    values = jax.tree.map(lambda x: x * jnp.where(jnp.isnan(x) & ~path.ok, jnp.nan, 1.0), values)
    return values, path.observer, jnp.where(path.chatters, -1.0, path.ok)


def run_by_series(settings: tuple, inputs: tuple) -> tuple | None:
    """`run` by the Taylor method, if that is allowed here and can take the model."""
    model, solver, *_ = settings
    if not series_allowed.value or model.delay or not isinstance(solver, Unrolled):
        return None
    whole = functools.partial(run, model, EXPLICIT, *settings[2:], integrate=integrate_by_series)
    try:
        *found, ok = without_derivatives(whole)(
            jax.tree.map(lambda x: jnp.asarray(x, float), inputs)
        )
    except NoSeries:
        return None
    # The solver of order 8 is as slow to compile as the series, so there is nothing to repay.
    days = jnp.asarray(inputs[1])[-1] if solver == EXPLICIT else jnp.array(jnp.inf)
    return *found, marked(ok > 0, days)


def reversible_run(
    model: Model, solver: diffrax.AbstractSolver, *others: PyTree
) -> Callable | None:
    """`run` with a true reverse mode, unless the solver or the model's own functions have none."""
    *_, inputs = others
    if not can_reverse(solver):
        return None
    try:
        jax.eval_shape(lambda params: _pulled_back(model, params), inputs[0])
    except (ValueError, NotImplementedError):  # Such as a while loop in the field.
        return None
    return functools.partial(run, integrate=integrate_both_ways)


def _pulled_back(model: Model, params: Params) -> tuple:
    found, pull = jax.vjp(model.exercise, params, jnp.zeros(()), jnp.ones(()))
    return pull(found)
