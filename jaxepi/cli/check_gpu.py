"""`jaxepi check-gpu`: the same sweeps on a GPU and on the CPU, compared and timed."""

import math
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import typer

import jaxepi as je
from jaxepi.cli.common import OUT, Json, Out, emit, out_file, say, write_csv
from jaxepi.errors import InputError, Notice, suggest
from jaxepi.support.threads import usable_cores

if TYPE_CHECKING:
    import xarray as xr

_OUTBREAK = {"beta": 0.3, "gamma": 1 / 7, "zeta": 300.0, "epsilon": 1 / 30, "k": 1.0, "I0": 1e-5}
_RUNS, _DAYS, _VMAP_POINTS = 400, 1000, 2**16


class Work(NamedTuple):
    """A sweep over a square of about so many `points`, and how far each variable may differ.

    If it is `sampled`, the points are a Latin hypercube of the ranges instead. `prepare()` gives
    the sweep, as a function of its `grid` and the options. `plain()` gives the same work written
    with diffrax alone, as a function of the axes and the device.
    """

    prepare: Callable[[], Callable[..., "xr.Dataset"]]
    ranges: Mapping[str, tuple[float, float]]
    points: int
    allowed: Callable[["xr.Dataset"], Mapping[str, Any]]
    plain: Callable[[], Callable[..., Mapping[str, np.ndarray]]] | None = None
    sampled: bool = False

    def grid(self, scale: float = 1.0) -> dict[str, Any]:
        """The keyword that gives the sweep its points."""
        if self.sampled:
            number = max(round(self.points * scale), 2)
            return {"samples": je.sample_parameters(self.ranges, number, method="latin-hypercube")}
        side = max(round(math.sqrt(self.points * scale)), 2)
        return {"axes": {axis: np.linspace(*ends, side) for axis, ends in self.ranges.items()}}


def _of_dm09(measure: str) -> Callable[[], Callable]:
    return lambda: lambda **given: je.sweep_model(*je.preset("dm09"), measure, **given)


def _of_an_outbreak(measure: str, **options: Any) -> Callable[[], Callable]:
    return lambda: lambda **given: je.sweep_model(je.SIR(), _OUTBREAK, measure, **options, **given)


def _wave_gradients() -> Callable:
    import jax

    model, params = je.preset("dm09")

    def growth_rate(free: dict) -> Any:
        return je.leading_oscillation(model, params | free).growth_rate

    def slopes(free: dict) -> dict:
        return {f"by_{name}": slope for name, slope in jax.grad(growth_rate)(dict(free)).items()}

    return lambda **given: je.sweep_parameters(slopes, {}, **given)


def _drift_likelihood() -> Callable:
    import jax

    weeks, people = 7.0 * np.arange(53), 1e6
    counts = np.round(people * np.asarray(je.simulate(je.SIR(), _OUTBREAK, weeks)["incidence"]))
    model, series = je.SIR(drift=[je.Drift("beta")]), je.Series(counts, weeks)
    function = jax.jit(je.log_likelihood(model, series, population=people))
    params = _OUTBREAK | {"drift_beta": 0.1, "dispersion": 50.0, "outliers": 0.0}
    return lambda **given: je.sweep_parameters(function, params, **given)


def _plain_outbreaks() -> Callable:
    """`vmap` of `diffeqsolve`, at the sweep's tolerance. Its peak is only the highest whole day."""
    import diffrax
    import jax

    from jaxepi.sweep.devices import select_device
    from jaxepi.sweep.simulated import TOLERANCE

    model, days = je.SIR(), np.arange(_DAYS + 1.0)
    fixed = model.bind(_OUTBREAK)
    S, I = map(model.states.index, "SI")
    daily = diffrax.SubSaveAt(ts=jax.numpy.asarray(days), fn=lambda t, y, params: y[I])

    def point(free: dict) -> dict:
        params = fixed | free
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, params: model(t, y, params)),
            diffrax.Tsit5(),
            0.0,
            days[-1],
            None,
            model.start(params),
            params,
            saveat=diffrax.SaveAt(subs=[daily, diffrax.SubSaveAt(t1=True)]),
            stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE * _OUTBREAK["I0"]),
            throw=False,
        )
        prevalence, (last,) = solution.ys
        return {"peak": prevalence.max(), "final_size": 1 - last[S]}

    solve = jax.jit(lambda free: jax.lax.map(point, free, batch_size=_VMAP_POINTS))

    def sweep(axes: Mapping[str, np.ndarray], device: str) -> dict[str, np.ndarray]:
        grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
        free = jax.device_put({k: v.ravel() for k, v in grids.items()}, select_device(device))
        shape = tuple(map(len, axes.values()))
        return {name: np.asarray(values).reshape(shape) for name, values in solve(free).items()}

    return sweep


def _relative(share: float, *names: str) -> Callable:
    return lambda found: {name: share * abs(found[name]) for name in names}


def _of_largest(share: float, *names: str) -> Callable:
    """For variables that pass through 0."""
    return lambda found: {name: share * abs(found[name]).max() for name in names}


def _verdicts(_: "xr.Dataset") -> dict[str, int]:
    return {"stable": 0, "unstable": 0}


_PLANE = {"zeta": (0, 9000), "epsilon": (1e-3, 0.1)}
_WAVES = _PLANE | {"zeta": (1000, 9000)}  # Every point has a complex pair of roots.
_SPREAD = {"beta": (0.2, 0.6), "zeta": (0, 1000)}
WORKS = {
    "stability": Work(_of_dm09("stability"), _PLANE, 10**7, _verdicts),
    # Samples have no neighbours, so each takes the full search for endemic states.
    "samples": Work(
        _of_dm09("stability"), _PLANE | {"beta": (0.5, 3)}, 10**5, _verdicts, sampled=True
    ),
    "growth-rate": Work(_of_dm09("growth-rate"), _PLANE, 10**6, lambda _: {"growth_rate": 1e-10}),
    "damping": Work(
        _of_dm09("damping"),
        _WAVES,
        10**6,
        lambda found: {"damping_rate": 1e-10, "damped_period": 1e-6 * found["damped_period"]},
    ),
    "gradient": Work(_wave_gradients, _WAVES, 20_000, _of_largest(1e-8, "by_zeta", "by_epsilon")),
    "outbreak": Work(
        _of_an_outbreak("outbreak", days=_DAYS),
        _SPREAD,
        20_000,
        _relative(1e-6, "peak", "final_size"),
        _plain_outbreaks,
    ),
    "outbreak-of": Work(
        _of_an_outbreak("outbreak", days=_DAYS, of=["I", "incidence"]),
        _SPREAD,
        20_000,
        _relative(1e-6, "I_peak", "incidence_peak", "incidence_peak_day", "incidence_total"),
    ),
    "cycle": Work(
        _of_dm09("cycle"),
        {"zeta": (6000, 9000), "epsilon": (0.02, 0.03)},
        10_000,
        _relative(1e-4, "period", "cycle_max"),
    ),
    "lyapunov": Work(
        _of_dm09("lyapunov"),
        {"zeta": (0, 500), "epsilon": (0.05, 0.1)},
        2000,
        lambda found: {"lyapunov": 3 * found["lyapunov_error"]},
    ),
    # Rounding may send a random run another way, so the two may differ as two samples do.
    "extinction": Work(
        _of_an_outbreak("extinction", days=100, runs=_RUNS, population=1e5),
        _SPREAD,
        100,
        lambda _: {"take_off": 5 * math.sqrt(0.5 / _RUNS)},
    ),
    "drift": Work(_drift_likelihood, _SPREAD, 10_000, _relative(1e-8, "value")),
}


def _warm[T](sweep: Callable[..., T], **given: Any) -> tuple[T, float]:
    sweep(**given)
    began = time.perf_counter()
    return sweep(**given), time.perf_counter() - began


def _compared(name: str, device: str, scale: float) -> dict[str, Any]:
    work = WORKS[name]
    grid, sweep = work.grid(scale), work.prepare()
    options = grid | {"progress": False, "expected_calls": math.inf}  # Compilation is not timed.
    there, seconds = _warm(sweep, device=device, **options)
    here, cpu_seconds = _warm(sweep, device="cpu", **options)
    agreed = ~(here["failed"] | there["failed"])
    for variable, allowed in work.allowed(here).items():
        agreed &= abs(there[variable].astype(float) - here[variable].astype(float)) <= allowed
    against = {}
    if work.plain:
        plain, vmap_seconds = _warm(work.plain(), **grid, device=device)
        # A time counts only if its answer is right.
        agreed &= abs(here["final_size"] - plain["final_size"]) <= 1e-5 * here["final_size"]
        against = {"vmap_seconds": vmap_seconds, "speed_up_over_vmap": vmap_seconds / seconds}
    return {
        "work": name,
        "points": agreed.size,
        "differing": int((~agreed).sum()),
        "cpu_seconds": cpu_seconds,
        "device_seconds": seconds,
        "speed_up": cpu_seconds / seconds,
    } | against


def _machine(devices: Sequence[Any]) -> dict[str, Any]:
    """What a reader of the table needs, and nothing that names the machine or its owner."""
    return {
        "device": devices[0].device_kind,
        "devices": len(devices),
        "runtime": " ".join(devices[0].client.platform_version.split()),
        "cores": usable_cores(),
        "processor": platform.machine(),
        "jaxepi": je.__version__,
    } | {name: version(name) for name in ("jax", "diffrax")}


def check_gpu(
    device: Annotated[str, typer.Option(help="gpu for all of them, or one, as gpu:1.")] = "gpu",
    only: Annotated[
        list[str] | None, typer.Option(metavar="WORK", help=f"{', '.join(WORKS)}. Repeat it.")
    ] = None,
    scale: Annotated[float, typer.Option(help="Multiplies the number of points.")] = 1.0,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Check a GPU's sweeps against the CPU's, time both, and write the table."""
    import pandas as pd

    from jaxepi.support.tables import format_table
    from jaxepi.sweep.devices import select_devices

    for name in only or ():
        if name not in WORKS:
            raise InputError(f"Unknown work '{name}'. {suggest(name, WORKS)}")
    if not 0 < scale <= 100:
        raise InputError(f"--scale {scale:g} is out of range. Give a number above 0, up to 100.")
    devices, rows = select_devices(device), []
    select_devices("cpu")
    kinds, path = [each.device_kind for each in devices], out_file(out, "check-gpu", suffix=".csv")
    for name in dict.fromkeys(only or WORKS):
        say(f"Compiling and running: {name}", err=True)
        rows.append(_compared(name, device, scale))
        # After each, so that a card that gives out leaves what it did.
        write_csv(pd.DataFrame(rows).assign(**_machine(devices)), path)
    notices = [
        Notice(
            "devices-disagree",
            f"{row['work']}: {row['differing']:,} of {row['points']:,} points failed or differ "
            f"from the CPU's. Do not rely on {device} for this work.",
        )
        for row in rows
        if row["differing"]
    ]
    shown = [
        {k: f"{v:.3g}" if isinstance(v, float) else str(v) for k, v in row.items()} for row in rows
    ]
    heading = f"{', '.join(kinds)} against {usable_cores()} CPU cores, without compilation:"
    verdict = "Some results differ." if notices else "Every result agrees."
    result = {"devices": kinds, "cores": usable_cores(), "agrees": not notices, "works": rows}
    show = [heading, format_table(shown), verdict]
    emit(result, as_json, show=show, warnings=notices, files=[path])
    if notices:
        raise typer.Exit(1)
