"""Guesses of stable cycles, from letting the model run."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline

from jaxepi.dynamics.cycles.collocation import FEWEST_INTERVALS, Orbit, phases
from jaxepi.dynamics.equilibria.derivatives import Chart

_ROUNDS, _MOST_STEPS, _MOST_PEAKS = 7, 60_000, 8


class Settling:
    """A run from x, in rounds of which the first lasts `days` and each other three times more.

    SciPy steps the chart's field, which is compiled already and is in logarithms throughout.
    Once `guesses` has run out, `restless` says whether prevalence was still swinging.
    """

    def __init__(self, chart: Chart, x: np.ndarray, days: float) -> None:
        self.chart, self.x, self.days, self.restless = chart, x, days, False

    def _run(self, days: float) -> tuple[np.ndarray, np.ndarray]:
        chart, logs = self.chart, self.chart.system.logs
        run = solve_ivp(
            lambda _, x: chart.linear(x[None]).value[0],
            (0.0, days),
            self.x,
            method="LSODA",
            jac=lambda _, x: chart.linear(x[None]).jacobian[0, :, :-2],
            rtol=np.where(logs, 1e-9, 1e-6),
            atol=np.where(logs, 1e-6, 1e-9 * self._sizes + 1e-30),
        )
        usable = np.isfinite(run.y).all(axis=0) & np.append(True, np.diff(run.t) > 0)
        return run.t[usable], run.y.T[usable]

    def guesses(self) -> Iterator[Orbit]:
        system, steps = self.chart.system, 0
        self._sizes = abs(self.x)
        for days in self.days * 3.0 ** np.arange(_ROUNDS):
            times, path = self._run(days)
            self.x, level, steps = path[-1], path[:, system.pivot], steps + len(times)
            late = level[times >= times[-1] / 2]
            self.restless = np.ptp(late) > 1e-4 and (np.diff(late) > 0).any()
            if len(times) < 3 or np.ptp(late) < 1e-4:
                return
            spline = CubicHermiteSpline(times, path, self.chart.linear(path).value)
            middle = max(late.max() - 2, (late.max() + late.min()) / 2)
            rises = np.flatnonzero((level[:-1] < middle) & (level[1:] >= middle))
            share = (middle - level[rises]) / (level[rises + 1] - level[rises])
            returns = (times[rises] + share * (times[rises + 1] - times[rises]))[::-1]
            states = spline(returns[: _MOST_PEAKS + 1])
            size = np.where(system.logs, 1.0, np.ptp(path[-len(late) :], axis=0) + 1e-300)
            close = (abs(states[1:] - states[:1]) <= 0.1 * size).all(axis=1)
            for peaks in 1 + np.flatnonzero(close)[:3]:
                start, period = returns[peaks], returns[0] - returns[peaks]
                inside = (times[(times > start) & (times < returns[0])][2:-2:5] - start) / period
                mesh = np.union1d(inside, np.linspace(0, 1, FEWEST_INTERVALS + 1))
                yield Orbit(mesh, spline(start + period * phases(mesh)), np.log(period), 0.0)
            if steps > _MOST_STEPS:
                return
