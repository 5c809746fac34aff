"""Branches of cycles along one parameter, with their folds and other changes of stability."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxepi.dynamics.continuation.arclength import Lost
from jaxepi.dynamics.continuation.endemic_branches import unfinished
from jaxepi.dynamics.cycles.collocation import Collocation, Solution, extremes
from jaxepi.dynamics.cycles.from_hopf import Family
from jaxepi.dynamics.cycles.orbits import trough, trough_notice
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.equilibria.spectrum import oscillates
from jaxepi.dynamics.equilibria.system import TOTAL
from jaxepi.dynamics.hopf.points import Bifurcation, mode_of
from jaxepi.errors import Notice

# The length of the range, in the measure of steps along a branch of cycles.
_SPAN = 8.0


@dataclass(frozen=True, eq=False)
class CycleBranch:
    """Cycles along a parameter: arrays with an entry for each, named as in `Cycle`."""

    parameters: dict[str, np.ndarray]
    period: np.ndarray
    stable: np.ndarray
    max: dict[str, np.ndarray]
    min: dict[str, np.ndarray]


class CycleBranches:
    """The branches of cycles that start at Hopf points, each followed once."""

    def __init__(self, box: Box, hopfs: list[Bifurcation], population: float | None) -> None:
        self.box, self.chart, self.population = box, box.chart(0.0, 1 / _SPAN), population
        self.problem = Collocation(self._rates, box.system.logs)
        self.branches: list[CycleBranch] = []
        self.special: list[Bifurcation] = []
        self.notices: list[Notice] = []
        self.waiting = sorted(hopfs, key=lambda point: point.period or 0.0)
        while self.waiting:
            self._follow(self.waiting.pop(0))

    def _rates(self, x: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        linear = self.chart.linear(x, np.full((len(x), 1), at))
        return linear.value, linear.jacobian[:, :, :-2], linear.jacobian[:, :, -2]

    def _values(self, solution: Solution) -> np.ndarray:
        return self.box.values(np.array([solution.orbit.parameter / _SPAN]))

    def _place(self, solution: Solution) -> str:
        return self.box.describe(np.array([solution.orbit.parameter / _SPAN]))

    def _extremes(self, solution: Solution) -> tuple[dict, dict]:
        at = solution.orbit.parameter
        return extremes(
            solution.orbit, lambda x: self.chart.quantities(x, np.full((len(x), 1), at))
        )

    def _bifurcation(self, family: Family, a: Solution, b: Solution) -> Solution:
        """Where a multiplier crosses the unit circle between a and b."""
        rank, kind = 1 + min(a.unstable, b.unstable), "fold-of-cycles"
        if a.tangent.parameter * b.tangent.parameter < 0:
            found = family.locate(a, b, lambda solution: solution.tangent.parameter)
        else:
            found = family.locate(a, b, lambda solution: np.log(abs(solution.multipliers[rank])))
            multiplier = found.multipliers[rank]
            real = "period-doubling" if multiplier.real < 0 else kind
            kind = "torus" if oscillates(multiplier) else real
        kept = [*self.box.system.names, TOTAL]
        self.special.append(
            Bifurcation(
                kind,
                self.box.named(self._values(found).tolist()),
                {k: v for k, v in self._extremes(found)[0].items() if k in kept},
                period=float(np.exp(found.orbit.log_period)),
                changes_stability=rank == 1,
            )
        )
        return found

    def _follow(self, hopf: Bifurcation) -> None:
        birth = _at_rest(hopf)
        family = Family(self.problem, birth, mode_of(hopf), (0, _SPAN))
        solutions = list(family.solutions())
        if family.end == "lost":
            place = self._place(solutions[-1] if solutions else birth)
            self.notices.append(unfinished("A branch of cycles", place))
        if not solutions:
            return
        if family.end == "homoclinic":
            message = f"The period grows without bound at {self._place(solutions[-1])}."
            self.notices.append(Notice("homoclinic", message))
        # An entry's stability holds as far as the next, so a plot changes style at a bifurcation.
        run = [(birth, not solutions[0].unstable), (solutions[0], not solutions[0].unstable)]
        for a, b in pairwise(solutions):
            # Beside a huge multiplier, rounding hides those near the unit circle.
            if a.unstable != b.unstable and min(abs(s.multipliers[1]) for s in (a, b)) < 1e10:
                try:
                    run.append((self._bifurcation(family, a, b), not b.unstable))
                except Lost:
                    message = f"The cycles change stability near {self._place(a)}."
                    self.notices.append(Notice("not-converged", message))
            run.append((b, not b.unstable))
        if family.end == "hopf" and self.waiting:
            last = solutions[-1].orbit
            gaps = [np.hypot(*np.subtract(_at_rest(p).orbit[2:], last[2:])) for p in self.waiting]
            if min(gaps) < 0.05:
                run.append((_at_rest(self.waiting.pop(int(np.argmin(gaps)))), run[-1][1]))
        self._record(*zip(*run, strict=True))

    def _record(self, solutions: tuple[Solution, ...], stable: tuple[bool, ...]) -> None:
        values = np.array([self._values(solution) for solution in solutions])
        greatest, least = (
            {name: np.array([each[name] for each in ends]) for name in ends[0]}
            for ends in zip(*map(self._extremes, solutions), strict=True)
        )
        for name, bounded in zip(self.box.system.names, self.box.system.nonnegative, strict=True):
            least[name] = np.maximum(least[name], 0.0) if bounded else least[name]
        period = np.exp([solution.orbit.log_period for solution in solutions])
        self.branches.append(
            CycleBranch(self.box.named(values.T), period, np.array(stable), greatest, least)
        )
        levels = np.array([trough(solution.orbit, self.problem.logs) for solution in solutions])
        if self.population and len(low := values[levels < -np.log(self.population)]):
            span = f"{self.box.names[0]} from about {low.min():.3g} to {low.max():.3g}"
            where = f"At the troughs of cycles for {span}"
            self.notices += trough_notice(levels.min(), self.population, where)


def _at_rest(hopf: Bifurcation) -> Solution:
    """A Hopf point as a cycle of no amplitude."""
    _, u, z, _ = hopf._solution
    return Solution.at_rest(z[:-1], hopf.period or 0.0, _SPAN * u[0])
