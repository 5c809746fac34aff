"""Simulation: a model's states and incidence through time."""

from collections.abc import Iterator, Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.errors import ConvergenceError, InputError, suggest
from jaxepi.models.model import Model, start_name
from jaxepi.models.parameters import Overlay, as_float, is_traced
from jaxepi.solve.coordinates import LogTotal
from jaxepi.solve.gradients import forward_jacobian
from jaxepi.solve.history import Lag
from jaxepi.solve.solvers import EXPLICIT, explicit, implicit
from jaxepi.solve.stepping import Control, Equation, integrate
from jaxepi.tables import DataFrame, through_time

MAX_DAYS = 1e8


class Trajectory(eqx.Module):
    """A solution at the times `t`. Index it by the name of a state or of an output.

    `trajectory["incidence"][i]` is the share of the population infected between `t[i]` and
    `t[i + 1]`. Under jit or vmap a failed solve has `ok` false and NaN from there on.
    """

    t: Array
    values: dict[str, Array]
    ok: Array

    def __getitem__(self, name: str) -> Array:
        if name not in self.values:
            raise KeyError(f"The trajectory has no '{name}'. {suggest(str(name), self.values)}")
        return self.values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def __repr__(self) -> str:
        return f"Trajectory({', '.join(self.values)} at {self.t.shape[-1]} times)"

    def to_pandas(self) -> DataFrame:
        """A table with a row for each time; incidence is that of the interval starting there."""
        return through_time(self.t, self.values)


def step_budget(days: Any) -> Any:
    """Ample for a smooth solve, and small enough that a stiff one fails soon."""
    return 4000 + 20 * days


def _resting_step_limit(field: Any, u: Array, scale: Array) -> Array:
    """A step that resolves the linearised flow if `u` is an equilibrium; otherwise no limit.

    Error control sees nothing at rest, and the unbounded steps that follow would ruin gradients.
    """
    jacobian = jax.jacfwd(field)(u) * scale[None, :] / scale[:, None]
    power = jacobian
    for _ in range(3):
        power = (power[:, :, None] * power[None, :, :]).sum(axis=1)
    radius = jnp.abs(power).max() ** (1 / 8)
    return jnp.where(jnp.abs(field(u) / scale).max() < 1e-5 * radius, 0.2 / radius, jnp.inf)


def _solve(
    model: Model, solver: diffrax.AbstractSolver, incidence: bool, inputs: tuple
) -> tuple[dict[str, Array], Array]:
    params, ts, y0, tolerance, max_steps = inputs
    delay, t0 = model.delay, jnp.zeros(())
    y0 = model.start(params) if y0 is None else y0
    before = jnp.asarray(params.get(f"{delay.name}0", 0.0), float) if delay else None

    def reading(lagged: Any) -> Params:
        return Overlay(params, {delay.name: lagged}) if delay else params

    coordinates, u0 = LogTotal.encode(model, y0, model(t0, y0, reading(before)))
    size = len(u0)

    def signal(t: Array, u: Array, lagged: Array) -> Array:
        assert delay is not None
        y = coordinates.floored(u[:size])[0]
        return jnp.asarray(delay.signal(t, y, model.params_at(t, reading(lagged))), float)

    def field(t: Array, u: Array, lagged: Any) -> Array:
        y, total = coordinates.floored(u[:size])
        rates = coordinates.rates(u, model(t, y, reading(lagged)), total)
        if incidence:
            rates.append(model.infection_flows(t, y, reading(lagged)).sum())
        if delay:
            rates.append(signal(t, u, lagged))  # Integrated only so that steps resolve it.
        return jnp.stack(rates)

    integrals = incidence + bool(delay)
    rtol, atol = lax.stop_gradient(coordinates.tolerances(u0, tolerance))
    limit = _resting_step_limit(
        lambda u: field(t0, u, before)[:size], u0, (atol + rtol * jnp.abs(u0)) / tolerance
    )
    lag = Lag(signal, params[delay.lag], before) if delay and before is not None else None
    control = Control(
        solver,
        rtol=jnp.append(rtol, jnp.full(integrals, tolerance)),
        atol=jnp.append(atol, jnp.full(integrals, 1e-200)),
        max_steps=max_steps,
        max_step_size=lax.stop_gradient(limit),
    )
    equation = Equation(field, integrals, model.jump_times(params), lag)
    path = integrate(equation, jnp.append(u0, jnp.zeros(integrals)), t0, ts, control)

    def describe(t: Array, u: Array, lagged: Any) -> dict[str, Array]:
        # A state within the tolerance of zero is zero; one truly negative is the model's own.
        u = jnp.where((u < 0) & (u > -1e3 * atol) & (rtol > 0), 0.0, u)
        return model.quantities(t, coordinates.decode(u), reading(lagged))

    values = jax.vmap(describe)(ts, path.ys[:, :size], path.lagged)
    if incidence:
        negligible = ~jax.vmap(coordinates.above_floor)(path.ys[:, :size])
        flows = jnp.where(path.ys[1:, size] < 0, 0.0, path.ys[1:, size])
        values["incidence"] = jnp.where(negligible[1:] & (flows < 1e-120), 0.0, flows)
    return values, path.ok.astype(float)


def solve(
    model: Model,
    params: Params,
    ts: Array,
    *,
    tolerance: Any,
    max_steps: Any,
    y0: Array | None = None,
    incidence: bool = False,
    solver: diffrax.AbstractSolver = EXPLICIT,
) -> Trajectory:
    """`simulate` with no checks and no retry, for use inside other compiled code."""
    settings = lax.stop_gradient((jnp.asarray(tolerance, float), jnp.asarray(max_steps, float)))
    values, ok = forward_jacobian(
        _solve, (model, solver, incidence), (dict(params), ts, y0, *settings)
    )
    return Trajectory(ts, values, ok > 0)


_compiled = eqx.filter_jit(solve)


def require_start(model: Model, params: Params) -> None:
    """Refuse to start with nobody infected merely because no initial value was named."""
    names = [start_name(state) for state in model.infected]
    accepted = [name for name in names if name in model.usage(params).optional]
    if accepted and not any(name in params for name in names):
        raise InputError(
            f"The model needs a value for {accepted[-1]}, the share infected at time 0. "
            "Add it to the parameters."
        )


def _checked_times(ts: Any) -> Any:
    ts = as_float("ts", ts)
    if ts.ndim != 1 or not ts.size:
        raise InputError("ts must be a list of times in days, such as numpy.arange(100).")
    if not is_traced(ts) and not (ts[0] >= 0 and (np.diff(ts) >= 0).all() and ts[-1] <= MAX_DAYS):
        raise InputError(f"ts must be in increasing order, from 0 to at most {MAX_DAYS:g} days.")
    return ts


def checked_start(model: Model, y0: Any) -> Any:
    if isinstance(y0, Mapping):
        if missing := [name for name in model.states if name not in y0]:
            raise InputError(f"y0 has no value for {missing[0]}. Give one for each state.")
        y0 = [y0[name] for name in model.states]
    y0 = as_float("y0", y0)
    if y0.shape != (len(model.states),):
        raise InputError(f"y0 must hold one value for each of {model.states}.")
    if not is_traced(y0) and not (np.isfinite(y0).all() and (y0[model.infected_index] >= 0).all()):
        raise InputError("y0 must be finite, with no negative infected state.")
    return y0


def simulate(
    model: Model,
    params: Params,
    ts: Any,
    *,
    y0: Any = None,
    incidence: bool = True,
    tolerance: float = 1e-8,
    max_steps: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Trajectory:
    """Solve the model from time 0, and report it at the times `ts`, in days.

    It works under jit, vmap, and forward and reverse gradients. `y0`, an array or a mapping,
    replaces the model's initial state. `tolerance` is relative, for each step. `incidence=False`
    saves time when it is not wanted. `solver` is any adaptive diffrax solver; by default a solve
    that proves stiff is tried again with an implicit one, except under jit or vmap.
    """
    params, ts = model.bind(params), _checked_times(ts)
    if y0 is None:
        require_start(model, params)
    else:
        y0 = checked_start(model, y0)
    if not 1e-14 <= tolerance <= 1e-2:
        raise InputError(f"tolerance = {tolerance:g} is out of range. Use 1e-14 to 1e-2.")
    budget = step_budget(ts[-1]) * 10 if max_steps is None else max_steps
    smooth = not (model.delay or model.policy or model.breakpoints)
    days = 0.0 if is_traced(ts) else float(ts[-1])
    for attempt in [solver] if solver else [explicit(tolerance, days, smooth), None]:
        trajectory = _compiled(
            model,
            params,
            ts,
            y0=y0,
            incidence=incidence and model.new_infections is not None,
            tolerance=np.asarray(tolerance),
            max_steps=as_float("max_steps", budget),
            solver=attempt or implicit(tolerance),
        )
        if is_traced(trajectory.ok) or trajectory.ok:
            return trajectory
    reached = int(np.isfinite(lax.stop_gradient(trajectory[model.states[0]])).sum())
    raise ConvergenceError(
        f"The solver could not reach day {float(ts[min(reached, len(ts) - 1)]):g}. Check that the "
        "rates are per day and that the model stays finite there, or raise max_steps."
    )
