"""The built-in sweeps of a model: its stability, equilibria, cycles, outbreaks and chaos."""

import functools
import inspect
import json
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi.custom_types import Numbers, Params
from jaxepi.dynamics.equilibria.system import System, bind, require_ordinary, structure
from jaxepi.errors import InputError, suggest
from jaxepi.models.model import AMOUNTS, Model
from jaxepi.models.parameters import Parameter
from jaxepi.sweep.coarse_grid import from_nodes, searches_in_lanes
from jaxepi.sweep.engine import merge_axes, run
from jaxepi.sweep.grid import SAMPLE, Axis, Grid, Samples, refuse_traced
from jaxepi.sweep.job import Job
from jaxepi.sweep.linear import LINEAR, OF_ONE_STATE, by_search, spectral_types
from jaxepi.sweep.point import Function

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from jaxepi.dynamics.long_runs.extinction import Plan

RANDOM = ("extinction", "persistence", "critical-population")
MEASURES = (*LINEAR, "cycle", "outbreak", "lyapunov", *RANDOM)
_UNITS = dict.fromkeys(["growth_rate", "lyapunov", "lyapunov_error"], "per day")
_UNITS |= dict.fromkeys(["linear_period", "period"], "days")
_UNITS |= {"damping_rate": "per day", "damped_period": "days"}
_SAMPLES_CHECKED = 256
# Earlier releases read these off a run's samples.
_ONCE_SAMPLED = dict.fromkeys(
    ["peak", "peak_day", "period", "amplitude", "cycle_max", "cycle_min"], 1e-3
)
_SIZES = ("amplitude", "cycle_max", "cycle_min", "final_size")
# These follow a model for a number of its own periods, at the cost of a run of about so many days.
_DAYS = {"cycle": 8000.0, "lyapunov": 1e5}
# NumPy is done before XLA has compiled, for up to so many searches.
_FEW_SEARCHES = 50_000


@functools.lru_cache(maxsize=64)
def point_function(
    system: System,
    measures: tuple[str, ...],
    days: float = 0.0,
    named_start: bool = False,
    plan: "Plan | None" = None,
    of: tuple[str, ...] = (),
    stiff: bool = False,
) -> Function:
    """The measures at one point. Cached, so that other values and grids compile nothing."""

    def point(params: Params) -> dict[str, jax.Array]:
        parts = []
        if not {*LINEAR, "cycle"}.isdisjoint(measures):
            linear, state = by_search(system, measures, params)
            parts.append(linear)
        if not {*LINEAR}.issuperset(measures):  # A map of stability need not wait for diffrax.
            from jaxepi.dynamics.long_runs import extinction
            from jaxepi.sweep import simulated

            solver = simulated.solver_for(stiff)
        if "cycle" in measures:
            parts.append(simulated.cycle(system, params, state, linear["unstable"], solver))
        if "outbreak" in measures:
            parts.append(simulated.outbreak(system.model, params, days, solver, of))
        if "lyapunov" in measures:
            parts.append(simulated.largest_exponent(system, params, named_start))
        if plan:
            parts += extinction.measure(plan, params, solver)
        ok = jax.numpy.stack([part["ok"] for part in parts]).all()
        return {name: value for part in parts for name, value in part.items()} | {"ok": ok}

    return jax.jit(point)


@functools.lru_cache(maxsize=64)
def _written_out(system: System, measures: tuple[str, ...]) -> Function:
    return jax.jit(system.for_batches(inspect.unwrap(point_function(system, measures))))


@functools.lru_cache(maxsize=16)
def _section_function(system: System, ts: tuple[float, ...], named: bool, stiff: bool) -> Function:
    from jaxepi.sweep.simulated import section, solver_for

    return jax.jit(lambda params: section(system, params, ts, named, solver_for(stiff)))


def _prepared(
    model: Model, params: Params, grid: Grid, aside: Collection[str] = ()
) -> tuple[System, dict[str, Numbers]]:
    """`aside` names what is no parameter of the equations."""
    refuse_traced(dict(params))
    varying = [name for name in grid.columns if name not in aside]
    params = {name: value for name, value in params.items() if name not in aside}
    for name, column in grid.columns.items():
        (model.parameter(name) or Parameter()).check(name, column.values)
    for name, value in params.items():
        by_group = model.groups and np.shape(value) == (len(model.groups),)
        if name not in grid.columns and np.ndim(value) and model.parameter(name) and not by_group:
            raise InputError(f"{name} has many values. Make it an axis, as in {name}=[...].")
    # Both ends are checked against the other parameters, as p0 is against p_max.
    for end in (np.min, np.max):
        ends = {name: end(grid.columns[name].values) for name in varying}
        bound = bind(model, {**params, **ends}, varying)
    # Samples that are drawn apart may clash between those ends. The first are spread over them all.
    listed = [name for name in varying if grid.columns[name].dimension == SAMPLE]
    if (declaration := model.declaration) and len(listed) > 1:
        for row in range(min(grid.sizes[SAMPLE], _SAMPLES_CHECKED)):
            own = {name: np.asarray(grid.columns[name].values[row]) for name in listed}
            declaration.check(declaration, bound | own)
    return structure(model, bound, varying), bound


def _described(system: System, params: Params, grid: Grid) -> dict[str, dict[str, object]]:
    known = {name: system.model.parameter(name) for name in grid.columns}
    units = _UNITS | {name: kind.unit for name, kind in known.items() if kind and kind.unit}
    units |= dict.fromkeys(_SIZES, AMOUNTS[system.model.units])
    fixed = {name: value.tolist() for name, value in params.items() if name not in known}
    attrs: dict[str, dict[str, object]] = {name: {"units": unit} for name, unit in units.items()}
    return attrs | {"": {"parameters": json.dumps(fixed)}}


def chosen_measures(measures: str | Sequence[str]) -> tuple[str, ...]:
    asked = [measures] if isinstance(measures, str) else list(measures)
    asked = [str(name).strip().lower().replace("_", "-") for name in asked]
    for name in asked or [""]:
        if name not in MEASURES:
            raise InputError(f"Unknown measure '{name}'. {suggest(name, MEASURES)}")
    return tuple(name for name in MEASURES if name in asked)


def sweep_model(
    model: Model,
    params: Params,
    measures: str | Sequence[str],
    *,
    days: float = 1000.0,
    of: str | Sequence[str] = (),
    axes: Mapping[str, Axis] | None = None,
    samples: Samples | None = None,
    store: str | Path | None = None,
    client: "Client | None" = None,
    device: str | None = None,
    progress: bool = True,
    expected_calls: float = 1,
    **named_axes: Axis,
) -> "xr.Dataset":
    """Measure a model over a grid: a parameter sweep.

    `axes`, `samples`, `store`, `client`, `device`, `progress`, `expected_calls` and the
    `named_axes` are those of `sweep_parameters`. `measures` is one of these, or a list:

    - "stability" gives `endemic`, `stable` and `unstable`, as do the next five.
    - "growth-rate" gives `growth_rate` and `linear_period`, of the rightmost eigenvalue.
    - "damping" gives `damping_rate` and `damped_period`, of the `leading_oscillation`. The rate is
      minus its growth rate, and so positive where waves fade.
    - "spectral-type" gives `spectral_type`, a position in its own `attrs["labels"]`.
    - "equilibria" gives the counts `endemic_states` and `stable_endemic_states`.
    - "cycle" gives the `period`, `amplitude`, `cycle_min` and `cycle_max` of prevalence on a run
      from beside the endemic state. Where the waves do not repeat it sets `unsettled`.
    - "outbreak" gives `peak`, `peak_day` and `final_size` over `days` days from the model's start.
      That peak is of the sum of the infected states, such as E + I. Where the outbreak is not over
      by then it sets `ongoing`. `of` names states, outputs or flows to measure too: "H" adds
      `H_peak`, `H_peak_day` and `H_final`, or for a flow `H_total`. The day is NaN where H has
      not fallen from its highest value by the end.
    - "lyapunov" gives the largest exponent, `lyapunov`, and `lyapunov_error`.

    Three measures make `runs=100` random runs of `days` days at each point, from `seed=0`. The
    first two need the `population`, a number or an axis, if the model is in fractions.

    - "extinction" starts from the model's start. It gives the chances `take_off` and `extinction`,
      the median `extinction_day`, and `mean_final_size`.
    - "persistence" starts from the crest of the long run's waves, or from the endemic state. It
      gives the chance of no fade-out, `persistence`, and the median `fade_out_day`.
    - "critical-population" gives `critical_population`, at which about half of those runs last, and
      its relative standard error, `critical_population_error`.
    """
    measures, plan = chosen_measures(measures), None
    if random := tuple(name for name in measures if name in RANDOM):
        from jaxepi.dynamics.long_runs import extinction
    options = extinction.take_options(named_axes) if random else {}
    of = tuple(dict.fromkeys(map(str, [of] if isinstance(of, str) else of)))
    if of and "outbreak" not in measures:
        raise InputError(f"Only the measure 'outbreak' follows {of[0]}. Add it to the measures.")
    grid = Grid.of(samples, merge_axes(axes, named_axes))
    aside = extinction.own_names(model, params, grid.columns) if random else ()
    system, bound = _prepared(model, params, grid, aside)
    if random or "outbreak" in measures:
        from jaxepi.solve.simulate import MAX_DAYS

        if not 0 < days <= MAX_DAYS:
            raise InputError(f"days = {days:g} is out of range. Give a positive number up to 1e8.")
    if random:
        values = {name: column.values for name, column in grid.columns.items()}
        plan, bound = extinction.prepare(model, random, params, bound, values, days, options)
    hidden = extinction.HIDDEN if plan else ()
    attrs = _described(system, {k: v for k, v in bound.items() if k not in hidden}, grid)
    if plan:
        attrs |= {name: {"units": unit} for name, unit in extinction.UNITS.items()}
        attrs[""] |= {"days": float(days), "runs": plan.runs, "seed": int(bound["_seed"])}
    if not {*LINEAR, "cycle"}.isdisjoint(measures):
        system.require_autonomous(f"The measure '{measures[0]}'")
    if "spectral-type" in measures:
        require_ordinary(model, "The spectral type")
        attrs["spectral_type"] = {"labels": spectral_types(system.size)[0]}
    if {*LINEAR}.issuperset(measures):
        job = _linear_job(system, measures, bound)
    else:
        job = _running_job(model, system, measures, bound, days, plan, of)
    if "outbreak" in measures:
        from jaxepi.sweep.simulated import outbreak_attrs

        model.require_start({**params, **dict.fromkeys(grid.columns, 1e-3)})
        attrs |= outbreak_attrs(system.model, bound, of)
    # One lane is no slower for what is not written out, and is quicker to compile.
    job = job._replace(attrs=attrs, checked=True, lanes=1, errors_before=_ONCE_SAMPLED)
    return run(job, grid, store, client, device, progress, expected_calls)


def _linear_job(system: System, measures: tuple[str, ...], params: Params) -> Job:
    job = Job(point_function(system, measures), params, efforts=())
    if not ({*OF_ONE_STATE}.issuperset(measures) and system.faces == (system,)):
        return job
    job = job._replace(shortcut=functools.partial(from_nodes, system, measures, params))
    if not searches_in_lanes(system):
        return job
    # Elimination by the pattern of zeros is quicker. Pivoting is kept for where it fails.
    quick = _written_out(system, measures)
    return job._replace(function=quick, retry=job.function, few=_FEW_SEARCHES)


def _running_job(
    model: Model,
    system: System,
    measures: tuple[str, ...],
    params: Params,
    days: float,
    plan: "Plan | None",
    of: tuple[str, ...],
) -> Job:
    from jaxepi.dynamics.long_runs.forcing import names_start
    from jaxepi.solve.arithmetic.thresholds import UNSEEN, threshold_notices
    from jaxepi.sweep.simulated import CYCLE_EFFORTS

    if "lyapunov" in measures:
        require_ordinary(model, "The Lyapunov exponent")
        for notice in threshold_notices(model, params, UNSEEN):
            warnings.warn(f"{notice.code}: {notice.message}", stacklevel=3)
    days = float(days) if "outbreak" in measures else 0.0
    named_start = "lyapunov" in measures and names_start(model, params)
    function = functools.partial(point_function, system, measures, days, named_start, plan, of)
    may_be_stiff = not {"cycle", "outbreak", *RANDOM[1:]}.isdisjoint(measures)
    return Job(
        function(),
        params,
        retry=function(stiff=True) if may_be_stiff else None,
        # Random runs are a batch already, and would gain nothing from the Taylor method.
        efforts=() if plan else CYCLE_EFFORTS if "cycle" in measures else ({},),
        days=days + sum(_DAYS.get(name, 0.0) for name in measures),
    )


def stability_map(model: Model, params: Params, **axes: Any) -> "xr.Dataset":
    """Where the endemic state is stable, over a grid such as `zeta=[...], epsilon=[...]`.

    The Dataset holds `endemic`, `stable`, `unstable` and `failed`. A point with no endemic state,
    or that failed, is neither stable nor unstable. Of several endemic states, that with the most
    infection is judged, unless another strain can invade it. Beside those `axes` it takes
    the options of `sweep_parameters`, such as `store`.

    Examples:
        >>> found = je.stability_map(*je.preset("dm09"), epsilon=[1e-4, 0.01, 0.1])
        >>> found["unstable"].values.tolist()
        [False, True, False]
    """
    return sweep_model(model, params, "stability", **axes)


def orbit_diagram(
    model: Model,
    params: Params,
    *,
    periods: int = 100,
    transient: int = 300,
    phase: float = 0.0,
    axes: Mapping[str, Axis] | None = None,
    samples: Samples | None = None,
    store: str | Path | None = None,
    client: "Client | None" = None,
    device: str | None = None,
    progress: bool = True,
    expected_calls: float = 1,
    **named_axes: Axis,
) -> "xr.Dataset":
    """A `stroboscopic_section` at each value of a parameter, such as `seasonality=[...]`.

    The Dataset holds each state along the dimension "strobe". Each value has a run of its own, so
    where attractors coexist it shows the one that the start leads to. `periods`, `transient` and
    `phase` are those of `stroboscopic_section`.

    `axes`, `samples`, `store`, `client`, `device`, `progress`, `expected_calls` and the
    `named_axes` are those of `sweep_parameters`.
    """
    from jaxepi.dynamics.long_runs.forcing import names_start, section_times

    ts = tuple(section_times(model, periods, transient, phase).tolist())
    grid = Grid.of(samples, merge_axes(axes, named_axes))
    system, bound = _prepared(model, params, grid)
    function, retry = (
        _section_function(system, ts, names_start(model, bound), stiff) for stiff in (False, True)
    )
    attrs = _described(system, bound, grid)
    days = 365.0 * (periods + transient)  # A period costs about the same in any unit of time.
    job = Job(function, bound, retry, attrs=attrs, inner="strobe", checked=True, lanes=1, days=days)
    found = run(job, grid, store, client, device, progress, expected_calls)
    for name in (name for name in list(found) if str(name).endswith("_by_group") and model.groups):
        found[name] = found[name].rename({f"{name}_dim_1": "group"})
    return found.assign_coords(group=list(model.groups.names)) if model.groups else found
