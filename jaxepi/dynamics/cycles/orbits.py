"""The periodic orbits of a model at fixed parameters, stable or not, with no guess.

Adding η·(x − x*) to the field moves every eigenvalue of the equilibrium x* by η, so some η makes
it a Hopf point. The orbits born there are followed, and those with η = 0 are the model's own. If
none of them is stable, the model is also left to run, and what repeats is solved for.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.custom_types import Params, Scalar
from jaxepi.dynamics.continuation.arclength import Lost
from jaxepi.dynamics.cycles.collocation import Collocation, Orbit, Solution, extremes, phases
from jaxepi.dynamics.cycles.from_hopf import Family, require_cycles
from jaxepi.dynamics.cycles.guesses import Settling
from jaxepi.dynamics.equilibria.derivatives import Chart
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.equilibria.spectrum import oscillates
from jaxepi.dynamics.equilibria.system import TOTAL
from jaxepi.errors import InputError, Notice
from jaxepi.models.groups.groups import split
from jaxepi.models.model import Model
from jaxepi.solve.arithmetic.thresholds import UNSEEN, threshold_notices
from jaxepi.support.tables import DataFrame, Listing, labelled, through_time

if TYPE_CHECKING:
    import xarray as xr

_MOST_STEPS, _SAMPLES = 80, 500


@dataclass(frozen=True, eq=False, repr=False)
class Cycle:
    """A periodic orbit. Index it by the name of a state or output for its values at the times `t`.

    `period` is in days, and `max` and `min` hold the extremes by name. `multipliers` are Floquet's,
    largest first; one is 1, and the cycle is `stable` if the rest are inside the unit circle.
    `error` is how much the period and that multiplier changed on a coarser mesh, or missed 1.
    """

    period: float
    stable: bool
    max: dict[str, float]
    min: dict[str, float]
    multipliers: np.ndarray
    error: float
    t: np.ndarray
    values: dict[str, np.ndarray]
    infected: tuple[str, ...]
    units: str = "fractions"

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[name]

    def __repr__(self) -> str:
        return Listing([self], "Cycle").describe()

    def _row(self) -> dict[str, object]:
        ends = {
            f"{end} {name}": getattr(self, end)[name]
            for name in ([TOTAL] if TOTAL in self.max else self.infected)
            for end in ("min", "max")
        }
        return {"period": self.period, "stable": self.stable, **ends, "error": f"{self.error:.0e}"}

    def by_group(self) -> "xr.Dataset":
        """One period, along the dimensions `t` and `group`."""
        return labelled(self.values, {"t": self.t})

    def to_pandas(self) -> DataFrame:
        return through_time(self.t, self.values)


def check_population(population: float | None) -> None:
    if population is not None and not 0 < population < np.inf:
        raise InputError(f"population = {population:g} is out of range. Give a positive number.")


def people_in_unit(box: Box, population: float | None) -> float | None:
    """How many people an infected state of 1 stands for, if that is known."""
    model = box.system.model
    units = model.for_population(box.fixed, population).units if population else model.units
    return 1.0 if units == "people" else population


def trough(orbit: Orbit, logs: np.ndarray) -> float:
    """The logarithm of the least total of the infected states."""
    total = np.logaddexp.reduce(orbit.x[..., logs], axis=-1)
    return float(total.min())


def trough_notice(level: float, population: float | None, where: str = "") -> list[Notice]:
    if population is None or (decades := (level + np.log(population)) / np.log(10)) >= 0:
        return []
    people = f"{10**decades:.2g}" if decades > -300 else f"10^{decades:.0f}"
    among = f" in {population:,.0f}" if population != 1 else ""
    message = (
        f"{where or 'At the trough of the cycle'}, fewer than one person{among} is infected (down "
        f"to {people}). A real infection would die out there, unless it is imported."
    )
    return [Notice("trough-under-one-person", message)]


def _problem(chart: Chart, centre: Scalar = 0.0, rate: float = 1.0) -> Collocation:
    """The free parameter is η, in units of `rate`."""

    def rates(x: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        linear, push = chart.linear(x), rate * (x - centre)
        jacobian = linear.jacobian[:, :, :-2] + shift * rate * np.eye(x.shape[1])
        return linear.value + shift * push, jacobian, push

    return Collocation(rates, chart.system.logs)


def _around(chart: Chart, x: np.ndarray, root: complex, mode: np.ndarray) -> Iterator[Solution]:
    """The cycles that grow out of one mode of an equilibrium, as far as the first stable one."""
    start = -root.real / root.imag
    reach = 2 * abs(start) + 0.2
    birth = Solution.at_rest(x, 2 * np.pi / root.imag, start)
    family = Family(_problem(chart, x, root.imag), birth, mode, (-reach, reach))
    for a, b in pairwise(chain([birth], islice(family.solutions(), _MOST_STEPS))):
        if a.orbit.parameter * b.orbit.parameter < 0:
            with contextlib.suppress(Lost):
                yield (found := family.at_parameter(a, b, 0.0))
                if not found.unstable:
                    return
        if not chart.system.allows(chart.linear(b.orbit.x[:, -1]).states.mean(axis=0)):
            return


def _describe(chart: Chart, rough: Solution) -> tuple[Cycle, float] | None:
    """The cycle on a fine mesh, with its `trough`; None if it is a point or has negative states."""
    problem, system, solution = _problem(chart), chart.system, rough
    for tolerance in (1e-7, 1e-8, 1e-9):
        mesh, before = problem.adapted_mesh(solution.orbit, tolerance, depth=1e-12), solution
        solution = problem.correct(solution.orbit.on(mesh))
    orbit, multipliers = solution.orbit, solution.multipliers
    greatest, least = extremes(orbit, chart.quantities)
    for name, bounded in zip(system.names, system.nonnegative, strict=True):
        if bounded and least[name] < -1e-9 * abs(greatest[name]):
            return None
        least[name] = max(least[name], 0.0) if bounded else least[name]
    if (np.ptp(orbit.x, axis=(0, 1)) < 1e-6 * problem.scale(orbit)).all():
        return None
    # Time starts at the trough, and is sampled more finely where the mesh is.
    nodes = phases(orbit.mesh).ravel()
    lowest = nodes[orbit.x[..., system.pivot].argmin()]
    phase = np.union1d((orbit.mesh - lowest) % 1, np.linspace(0, 1, _SAMPLES))
    period = float(np.exp(orbit.log_period))
    cycle = Cycle(
        period=period,
        stable=not solution.unstable,
        max=greatest,
        min=least,
        multipliers=multipliers[np.argsort(-abs(multipliers), kind="stable")],
        error=float(max(abs(orbit.log_period - before.orbit.log_period), abs(multipliers[0] - 1))),
        t=period * phase,
        values=chart.quantities(orbit.at(lowest + phase)),
        infected=tuple(
            {
                split(n)[0] if system.model.groups else n: None
                for n in system.model.infected
                if system.names.index(n) not in system.absent
            }
        ),
        units=system.model.units,
    )
    return cycle, trough(orbit, system.logs)


class _Search:
    """The cycles about the endemic states of one face, each with its trough."""

    def __init__(self, box: Box) -> None:
        system, chart, (states, converged) = (
            box.system,
            box.chart(),
            box.endemic_states(np.zeros(0)),
        )
        self.chart, self.troughs, self.notices = chart, dict[Cycle, float](), list[Notice]()
        self.endemic, self.converged = len(states) > 0, converged or system.divisible
        self.restless = self.unstable = False
        for x in states[::-1]:
            jacobian = chart.linear(x[None]).jacobian[0, :, :-2]
            roots, modes = np.linalg.eig(jacobian)
            waves = np.flatnonzero(oscillates(roots) & (roots.imag > 0))
            waves = waves[np.argsort(-roots[waves].real / abs(roots[waves]))]
            for at in waves[: max(1, min(3, (roots[waves].real > 0).sum()))]:
                for solution in _around(chart, x, roots[at], modes[:, at]):
                    self.add(solution)
            growing = int((roots.real > 0).sum())
            absent = system.infected & ~system.logs
            invaded = (np.linalg.eigvals(jacobian[absent][:, absent]).real > 0).any()
            self.unstable |= (
                not invaded and growing > 0 and growing % 2 == 0
            )  # An odd number is a saddle's.
            slowest = abs(roots[waves[0]]) if len(waves) else abs(roots).min()
            for kick in (0.1, -4.0) if growing else (-4.0,):
                if not (self.has_stable or invaded) and slowest > 0:
                    self.restless |= self.settle(x + kick * system.logs, 30 / slowest)

    @property
    def has_stable(self) -> bool:
        return any(cycle.stable for cycle in self.troughs)

    def add(self, solution: Solution) -> None:
        try:
            found = _describe(self.chart, solution)
        except Lost:
            self.notices.append(Notice("not-converged", "A cycle was lost on a finer mesh."))
            return
        if found is None:
            return
        # The same orbit may be met again, or gone round several times.
        cycle, name = found[0], found[0].infected[0]
        for other in self.troughs:
            turns = cycle.period / other.period
            if abs(turns - round(turns)) + abs(cycle.max[name] / other.max[name] - 1) < 1e-6:
                return
        self.troughs[cycle] = found[1]

    def settle(self, x: np.ndarray, days: float) -> bool:
        """Run from x until a stable cycle is found. True if it neither rests nor repeats."""
        run = Settling(self.chart, x, days)
        for guess in run.guesses():
            with contextlib.suppress(Lost):
                self.add(_problem(self.chart).correct(guess, iterations=15))
            if self.has_stable:
                return False
        return run.restless


@np.errstate(all="ignore")
def cycles(model: Model, params: Params, *, population: float | None = None) -> Listing[Cycle]:
    """The periodic orbits about the endemic states, stable ones first, with no guess.

    Each solves a boundary-value problem, so unstable ones are found too. The search ends with the
    first stable cycle about each state: `branches` shows any beyond it. Given a `population`, or
    a model that counts people, a trough under one person brings a warning.
    """
    check_population(population)
    box = Box(model, params, {}, "The search for cycles")
    require_cycles(box.system, "Use simulate, or a long Erlang chain in place of the delay.")
    searches = [_Search(face) for face in box.faces()]
    troughs = {cycle: level for search in searches for cycle, level in search.troughs.items()}
    found = sorted(troughs, key=lambda cycle: (not cycle.stable, -cycle.max[cycle.infected[0]]))
    notices = [notice for search in searches for notice in search.notices]
    notices += _notices(found, searches) + threshold_notices(model, box.fixed, UNSEEN)
    notices += trough_notice(troughs[found[0]], people_in_unit(box, population)) if found else []
    return Listing(found, "Cycles", notices)


def _notices(found: list[Cycle], searches: list[_Search]) -> list[Notice]:
    converged = all(search.converged for search in searches)
    notices = [] if converged else [Notice("not-converged", "Endemic states may have been missed.")]
    if any(cycle.error > 1e-4 for cycle in found):
        message = "A cycle is not well resolved: see its error. It may pass close to a saddle."
        notices.append(Notice("not-converged", message))
    if any(search.unstable for search in searches) and not any(cycle.stable for cycle in found):
        message = "An endemic state is unstable, but no stable cycle was found. " + (
            "A long run neither rested nor repeated: it may be chaotic or quasi-periodic, which "
            "its Lyapunov exponents would show."
            if any(search.restless for search in searches)
            else "A long run came to rest elsewhere, or the infection died out."
        )
        notices.append(Notice("no-stable-cycle", message))
    elif not found:
        message = (
            "No cycle was found about the endemic state."
            if any(search.endemic for search in searches)
            else "There is no endemic state, and so no cycle about one."
        )
        notices.append(Notice("no-cycle", message))
    return notices
