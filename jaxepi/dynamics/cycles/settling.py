"""Where a long run ends: at rest, on a cycle that is then solved for, or neither."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from jaxepi.dynamics.continuation.arclength import Lost
from jaxepi.dynamics.cycles.corrector import COARSE, Solution, correct
from jaxepi.dynamics.cycles.equations import Field
from jaxepi.dynamics.cycles.mesh import Orbit, phases
from jaxepi.errors import ConvergenceError
from jaxepi.solve.simulate import MAX_DAYS, simulate

type Run = Callable[[np.ndarray], np.ndarray]  # From times to coordinates.

# A run is watched for its last _WATCHED periods, and each is three times as long as the last.
_WATCHED, _SAMPLES, _MOST_PEAKS = 16, 16 * 512, 8


class Outcome(NamedTuple):
    """`kind` is "disease-free", "equilibrium", "cycle", "irregular" or "failed"."""

    kind: str
    field: Field | None = None
    x: np.ndarray | None = None
    cycle: Solution | None = None


def primitive(field: Field, cycle: Solution) -> Solution:
    """The same cycle, gone round only once."""
    orbit, turns = cycle.orbit, field.turns(cycle.orbit)
    for times in (2, 3, 5, 7):
        apart = abs(orbit.at(phases(orbit.mesh) + 1 / times) - orbit.x) / orbit.scale(field.logs)
        if apart.max() < 1e-4 and not (field.season and turns % times):
            mesh = np.append(times * orbit.mesh[orbit.mesh < 0.999 / times], 1.0)
            once = Orbit(mesh, orbit.at(phases(mesh) / times), orbit.p - np.log([times, 1, 1]))
            return primitive(field, correct(field, field.remeshed(once, COARSE)))
    return cycle


def _returns(field: Field, times: np.ndarray, path: np.ndarray) -> np.ndarray:
    """The starts of seasons, or else the times at which a wave rises; the last first."""
    if field.season:
        return times[:: -_SAMPLES // _WATCHED]
    level = path[:, field.system.pivot]
    middle = (level.max() + level.min()) / 2
    rises = np.flatnonzero((level[:-1] < middle) & (level[1:] >= middle))
    share = (middle - level[rises]) / (level[rises + 1] - level[rises])
    return (times[rises] + share * (times[1] - times[0]))[::-1]


def _between(times: np.ndarray, path: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(at, times, column) for column in path.T], axis=-1)


def _repeats(field: Field, times: np.ndarray, path: np.ndarray) -> list[tuple[float, float]]:
    """The start and the length of each last stretch that all but closes, the shortest first."""
    returns = _returns(field, times, path)
    states = _between(times, path, returns[: _MOST_PEAKS + 1])
    size = np.where(field.logs, 1.0, np.ptp(path, axis=0) + 1e-6 * abs(path).max(axis=0))
    close = (abs(states[1:] - states[:1]) <= 0.1 * size).all(axis=1)
    return [(returns[at], returns[0] - returns[at]) for at in 1 + np.flatnonzero(close)[:3]]


def _run(field: Field, u: np.ndarray, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The coordinates at these times, with no logarithms."""
    system, model = field.system, field.system.model
    y, params = field.chart.linear(start[None], u[None]).states[0], field.box.params(field.place(u))
    if model.delay:
        y, params = y[:-1], {**params, f"{model.delay.name}0": y[-1]}
    run = simulate(model, params, times, y0=np.nan_to_num(y), incidence=False, tolerance=1e-7)
    path = np.column_stack([run[model.states[at]] for at in system.kept])
    return np.column_stack([path, run[model.delay.name]]) if model.delay else path


def _on_face(field: Field, path: np.ndarray) -> np.ndarray:
    path = np.where(field.logs, np.log(np.maximum(path, 1e-300)), path)
    return np.where(field.system.infected & ~field.logs, 0.0, path)


def _guess(field: Field, u: np.ndarray, run: Run, start: float, period: float) -> Orbit:
    """From one period of a run, which is sampled again where it moves fast."""
    phase = np.linspace(0, 1, _SAMPLES + 1)
    for _ in range(4):
        path = _on_face(field, run(start + period * phase))
        moves = (abs(np.diff(path, axis=0)) / (np.ptp(path, axis=0) + 1e-300)).max(axis=1)
        if moves.max() < 0.005:
            break
        reached = np.append(0, np.cumsum(moves + np.diff(phase)))
        phase, before = np.interp(np.linspace(0, reached[-1], len(phase)), reached, phase), phase
    else:
        phase = before
    spline = CubicSpline(phase, path)
    orbit = Orbit(phase[::64], spline(phases(phase[::64])), np.append(np.log(period), u))
    for _ in range(2):
        orbit = field.remeshed(orbit, 1e-4)
        orbit = orbit._replace(x=spline(phases(orbit.mesh)))
    return orbit


def _follows(field: Field, cycle: Solution, times: np.ndarray, path: np.ndarray) -> bool:
    """Whether the end of a run has the period of a cycle, and spends its time as that does."""
    orbit, returns = cycle.orbit, _returns(field, times, path)
    if not (abs((returns[:1] - returns[1:]) / orbit.period - 1) < 5e-3).any():
        return False
    phase, levels = np.linspace(0, 1, 500), np.linspace(0.05, 0.95, 10)
    seen = _between(times, path, times[-1] - orbit.period * phase)
    own, run = (np.quantile(x[:, field.logs], levels, axis=0) for x in (orbit.at(phase), seen))
    return bool(abs(own - run).max() < 0.02 * np.ptp(own, axis=0).max() + 1e-6)


def settle(
    fields: list[Field],
    u: np.ndarray,
    start: np.ndarray,
    period: float,
    may_die: bool = True,
    known: Sequence[tuple[Field, Solution]] = (),
) -> Outcome:
    """Run from `start`, on the last of the faces `fields`, for some hundreds of a `period`.

    Unless infection `may_die`, a trough is waited out however deep it is. A cycle that is `known`
    is not solved for again.
    """
    whole, swing = fields[-1], np.inf
    period, run = whole.season or period, functools.partial(_run, whole, u, start)
    watched, least = _WATCHED * period, np.exp(start[whole.logs].max() - 25)
    for days in np.minimum(32 * period * 3.0 ** np.arange(4 if whole.season else 5), MAX_DAYS):
        times = np.linspace(days - min(watched, days / 2), days, _SAMPLES + 1)
        try:
            path = run(times)
        except ConvergenceError:
            return Outcome("failed")
        peaks = np.where(whole.system.infected, path.max(axis=0), 0.0)
        if may_die and peaks.max() < least:
            return Outcome("disease-free")
        alive = peaks > 1e-10 * peaks.max()
        field = next((each for each in fields if (each.logs == alive).all()), whole)
        path = _on_face(field, path)
        before, swing = swing, np.ptp(path[:, field.logs], axis=0).max()
        if not field.season and (swing < 1e-4 or swing < min(0.1, 0.7 * before)):
            found = field.rest(path.mean(axis=0), u)
            if found and found[1].real.max() < 0:
                return Outcome("equilibrium", field, found[0])
        for own, cycle in known:
            if own is field and _follows(field, cycle, times, path):
                return Outcome("cycle", field, cycle=cycle)
        for stretch in _repeats(field, times, path) if field.season or swing > 1e-4 else ():
            with contextlib.suppress(Lost, ConvergenceError, ValueError):
                cycle = correct(field, _guess(field, u, run, *stretch), iterations=12)
                size = np.ptp(cycle.orbit.x[..., field.logs], axis=(0, 1)).max()
                if not cycle.unstable and abs(size - swing) < 0.3 * swing + 1e-6:
                    cycle = correct(field, field.remeshed(cycle.orbit, COARSE))
                    return Outcome("cycle", field, cycle=primitive(field, cycle))
        if not field.season and len(_returns(field, times, path)) <= _MOST_PEAKS:
            watched *= 3
    falling = may_die and (np.diff(path[:: _SAMPLES // _WATCHED, field.system.pivot]) <= 0).all()
    return Outcome("disease-free" if falling and swing > 1e-4 else "irregular")
