"""Simulation: a model's states and incidence through time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, Scalar, StateLike, Times
from jaxepi.errors import ConvergenceError, InputError, suggest
from jaxepi.models.groups.grouped import Grouped
from jaxepi.models.model import Model
from jaxepi.models.parameters import as_float, is_traced
from jaxepi.solve.arithmetic.thresholds import GRADUAL
from jaxepi.solve.gradients import differentiable
from jaxepi.solve.run import Levels, reversible_run, run, run_by_series
from jaxepi.solve.solvers import EXPLICIT, IMPLICIT, explicit, usable
from jaxepi.solve.turning_points import Observer
from jaxepi.support.program import TieredProgram
from jaxepi.support.tables import DataFrame, labelled, through_time
from jaxepi.support.trace_settings import series_allowed

if TYPE_CHECKING:
    import xarray as xr

MAX_DAYS = 1e8
_CHATTER = (
    "The run chatters or slides along a threshold on a state: each side sends it back to the "
    f"other. {GRADUAL}"
)
_OTHER_FAILURE = (
    "Check that the model stays finite there. If it does, raise max_steps, or leave the solver to "
    "be chosen."
)


class Trajectory(eqx.Module):
    """A solution at the times `t`. Index it by the name of a state or of an output.

    `trajectory["incidence"][i]` is the share of the population infected between `t[i]` and
    `t[i + 1]`, or their number if the model counts people; and likewise for each named flow. Under
    jit or vmap a failed solve has `ok` false and NaN from there on. `chatters` then says whether
    the cause is a threshold on a state, which the run crosses without end.
    """

    t: Numbers
    values: dict[str, Array]
    ok: Array
    units: str = eqx.field(default="fractions", static=True)
    chatters: Array | bool = False

    def __getitem__(self, name: str) -> Array:
        if name not in self.values:
            raise KeyError(f"The trajectory has no '{name}'. {suggest(str(name), self.values)}")
        return self.values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def __repr__(self) -> str:
        names = getattr(self.values, "wholes", self.values)
        return f"Trajectory({', '.join(names)} at {self.t.shape[-1]} times)"

    def by_group(self) -> "xr.Dataset":
        """What is known for each group, along the dimensions `t` and `group`.

        A flow is that of the interval starting at each time, and so ends in NaN.
        """
        return labelled(self.values, {"t": self.t})

    def to_pandas(self) -> DataFrame:
        """A table with a row for each time; a flow is that of the interval starting there."""
        return through_time(self.t, self.values)


def observe[T: Observer | None](
    model: Model,
    params: Params,
    ts: Numbers,
    levels: Levels | None,
    observer: T,
    *,
    tolerance: Scalar,
    max_steps: Scalar | None = None,
    y0: Numbers | None = None,
    incidence: bool = False,
    flows: Sequence[str] = (),
    solver: diffrax.AbstractSolver = EXPLICIT,
) -> tuple[Trajectory, T]:
    """A run, and the observer once each step has told it of the `levels`.

    An observed run is from `ts[0] = 0` to `ts[1]`, and has no values there if it is ended early.
    """
    settings = jax.tree.map(lambda x: jnp.asarray(x, float), (tolerance, max_steps))
    inputs = (dict(params), ts, y0, observer, *lax.stop_gradient(settings))
    how = (model, solver, incidence, tuple(flows), levels)
    found = run_by_series(how, inputs) or differentiable(run, how, inputs, reversible_run)
    values, observer, ok = found
    return Trajectory(ts, values, ok > 0, model.units, ok < 0), observer


def solve(model: Model, params: Params, ts: Numbers, **options: Any) -> Trajectory:
    """`simulate` with no checks and no retry, for use inside other compiled code.

    Each of the `flows` is summed over each interval, as incidence is, under its own name.
    """
    return observe(model, params, ts, None, None, **options)[0]


_compiled = TieredProgram(solve)


def _as_asked(*arguments: Any, **options: Any) -> Trajectory:
    """A solver or a number of steps that the user chose holds in a sweep too."""
    with series_allowed(False):
        return _compiled(*arguments, **options)


def checked_times(times: Times) -> Numbers:
    ts = as_float("ts", times)
    if ts.ndim != 1 or not ts.size:
        raise InputError("ts must be a list of times in days, such as numpy.arange(100).")
    if not is_traced(ts) and not (ts[0] >= 0 and (np.diff(ts) >= 0).all() and ts[-1] <= MAX_DAYS):
        raise InputError(f"ts must be in increasing order, from 0 to at most {MAX_DAYS:g} days.")
    return ts


def checked_start(model: Model, given: StateLike) -> Numbers:
    if isinstance(given, Mapping):
        if missing := [name for name in model.states if name not in given]:
            raise InputError(f"y0 has no value for {missing[0]}. Give one for each state.")
        given = [given[name] for name in model.states]
    y0 = as_float("y0", given)
    if y0.shape != (len(model.states),):
        raise InputError(f"y0 must hold one value for each of {model.states}.")
    if not is_traced(y0) and not (np.isfinite(y0).all() and (y0[model.infected_index] >= 0).all()):
        raise InputError("y0 must be finite, with no negative infected state.")
    return y0


def simulate(
    model: Model,
    params: Params,
    ts: Times,
    *,
    y0: StateLike | None = None,
    incidence: bool = True,
    flows: Sequence[str] | None = None,
    tolerance: float = 1e-8,
    max_steps: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Trajectory:
    """Solve the model from time 0, and report it at the times `ts`, in days.

    It works under jit, vmap, and forward and reverse gradients. `y0`, an array or a mapping,
    replaces the model's initial state. `tolerance` is relative, for each step. `flows` names those
    to sum over each interval: by default all of a model from `from_flows`. `incidence=False` saves
    the time for both. `solver` is an adaptive diffrax solver for ordinary equations. By default a
    solve that proves stiff is tried again with an implicit one; under jit or vmap it cannot be, so
    pass `diffrax.Kvaerno5()` there.

    `max_steps` is the number of steps after which a solve has failed.

    Examples:
        >>> params = {"beta": 0.4, "gamma": 0.2, "I0": 1e-6}
        >>> run = je.simulate(je.SIR(response="none"), params, [0, 400])
        >>> print(f"{1 - run['S'][-1]:.3f}")  # The final size at R0 = 2.
        0.797
    """
    params, ts = model.bind(params), checked_times(ts)
    model = model.current(params)
    if y0 is None:
        model.require_start(params)
    else:
        y0 = checked_start(model, y0)
    if not 1e-14 <= tolerance <= 1e-2:
        raise InputError(f"tolerance = {tolerance:g} is out of range. Use 1e-14 to 1e-2.")
    if flows is None:
        own = model.declaration and not model.declaration.built_in
        flows = model.flow_names if own and incidence else ()
    flows = (flows,) if isinstance(flows, str) else flows
    if isinstance(model.field, Grouped):
        flows = [model.field.located(name)[0] for name in flows]
    smooth = not (model.delay or model.policy or model.breakpoints)
    days = 0.0 if is_traced(ts) else float(ts[-1])
    attempts = [explicit(tolerance, days, smooth), IMPLICIT]
    if solver is not None:
        attempts = [usable(solver, tolerance)]
    compiled = _compiled if solver is None and max_steps is None else _as_asked
    for attempt in attempts:
        trajectory = compiled(
            model,
            params,
            ts,
            y0=y0,
            incidence=incidence and model.new_infections is not None,
            flows=tuple(flows),
            tolerance=np.asarray(tolerance),
            max_steps=None if max_steps is None else as_float("max_steps", max_steps),
            solver=attempt,
        )
        if is_traced(trajectory.ok) or trajectory.ok:
            return trajectory
        if trajectory.chatters:
            break
    reached = int(np.isfinite(lax.stop_gradient(trajectory[model.states[0]])).sum())
    day = float(lax.stop_gradient(ts)[min(reached, len(ts) - 1)])
    cause = _CHATTER if trajectory.chatters else _OTHER_FAILURE
    raise ConvergenceError(f"The solver could not reach day {day:g}. {cause}")
