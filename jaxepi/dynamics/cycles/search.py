"""Cycles at fixed parameters, stable or not, with no guess.

Adding η·(x − x*) to the field moves every root of the equilibrium x* by η, so some η makes it a
Hopf point. The orbits born there are followed, and those with η = 0 are the model's own.

With a season, x* is that of the mean model. The season is turned up from nothing, which gives the
yearly cycle and those that double from it. An isolated cycle of n years is a resonance: an orbit of
the η family that lasts n years is slid through every phase of the season, with η free, and again
those with η = 0 are the model's own.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from jaxepi.dynamics.continuation.arclength import Lost, Point
from jaxepi.dynamics.cycles.branches import Birth, CycleBranches, crossings
from jaxepi.dynamics.cycles.corrector import COARSE, Solution, correct
from jaxepi.dynamics.cycles.equations import Deformed, Field
from jaxepi.dynamics.cycles.mesh import SPAN, Orbit, phases
from jaxepi.dynamics.cycles.settling import primitive, settle
from jaxepi.dynamics.cycles.tracer import PERIOD, CycleTracer, solution_of
from jaxepi.dynamics.equilibria.spectrum import oscillates
from jaxepi.errors import Notice

_MOST_STEPS, _MOST_WAVES = 120, 2
# Runs start from the endemic state with so many e-folds more infection.
KICKS = (0.1, -4.0, 2.5, -9.0)


def searched(season: float, longest: int, doubled: int) -> str:
    return (
        f"Searched, in seasons of {season:g}: the cycle of period 1, its doublings up to period "
        f"{doubled}, and isolated cycles up to period {longest} with 1 or {_MOST_WAVES} waves"
    )


def waves_of(roots: np.ndarray) -> np.ndarray:
    """The roots that oscillate, the rightmost first."""
    waves = roots[oscillates(roots) & (roots.imag > 0)]
    return waves[np.argsort(-waves.real)]


def natural_period(roots: np.ndarray) -> float:
    waves = waves_of(roots)
    return 2 * np.pi / abs(waves[0] if len(waves) else abs(roots).min() + 1e-300)


class Search:
    """The `cycles` of one face at the position u, and what was met on the way.

    Resonances last up to `longest` seasons, and periods are doubled up to `doubled`.
    """

    def __init__(self, field: Field, u: np.ndarray, longest: int, doubled: int) -> None:
        self.field, self.u, self.longest, self.doubled = field, u, longest, doubled
        self.cycles: list[Solution] = []
        self.notices: list[Notice] = []
        self.restless = False
        self.rests: list[tuple[np.ndarray, np.ndarray]] = []  # Each state, with its roots.
        states, self.converged = field.box.endemic_states(field.place(u))
        for x in states[::-1]:
            mean = Deformed(field, u, x)
            if found := mean.rest(x, Deformed.TRUE):
                self.rests.append(found)
                mean.centre = found[0]
                (self._seasonal if field.season else self._unforced)(mean, found[1])
            else:
                self.converged = False

    @property
    def has_stable(self) -> bool:
        return any(not cycle.unstable for cycle in self.cycles)

    def add(self, orbit: Orbit) -> None:
        """Unless it is known already, perhaps as gone round several times."""
        with contextlib.suppress(Lost):
            cycle = primitive(self.field, correct(self.field, orbit))
            if not any(same_cycle(self.field, cycle, other) for other in self.cycles):
                self.cycles.append(cycle)

    def _family(self, mean: Deformed, root: complex) -> tuple[Deformed, Point]:
        """The η family of a mode of the mean model: to the first stable cycle, or long enough."""
        reach, season = 2 * abs(root.real) + 0.2 * root.imag, self.field.season
        field, start = mean.reaching(reach), 0.5 - root.real / reach / 2
        last = [start]

        def ended(point: Point) -> bool:
            if season:
                return SPAN * point.z[PERIOD] > np.log(self.longest * season)
            passed, last[0] = (last[0] - 0.5) * (point.z[-1] - 0.5) < 0, point.z[-1]
            negative = (solution_of(point).orbit.mean[field.system.bounded] < 0).any()
            return negative or (passed and not solution_of(point).unstable)

        tracer = CycleTracer(field, ended=ended, longest=0.1, turn=0.3)
        tracer.most_points = _MOST_STEPS
        birth = Birth.at_hopf(field, field.centre, root.imag, np.array([start, 1.0]))
        first = tracer.leave(birth.orbit, birth.mode)
        if not season and (start - 0.5) * (first.z[-1] - 0.5) < 0:  # A very small cycle.
            size = np.sqrt((0.5 - start) / (first.z[-1] - start))
            change = solution_of(first).orbit.plus(birth.orbit, -1.0)
            self.add(field.restored(birth.orbit.plus(change, size)))
        return field, tracer.ray(first).points

    def _unforced(self, mean: Deformed, roots: np.ndarray) -> None:
        waves = waves_of(roots)
        for root in waves[: max(1, min(3, (waves.real > 0).sum()))]:
            with contextlib.suppress(Lost):
                field, points = self._family(mean, root)
                for cycle in crossings(CycleTracer(field), points, 0.5):
                    self.add(field.restored(cycle.orbit))

    def _seasonal(self, mean: Deformed, roots: np.ndarray) -> None:
        season = self.field.system.model.period
        field, x = mean.seasonal(eased=True), mean.centre
        branches = CycleBranches(field, 1, self.doubled)
        rest = field.remeshed(Orbit.at_rest(x, season, np.array([0.5, 0.0])), COARSE)
        try:
            branches.through(correct(field, rest))
        except Lost:
            self.converged = False
        for cycle, _ in branches.at(1.0):
            self.add(field.restored(cycle.orbit))
        self.notices += branches.notices
        for root in waves_of(roots)[:1]:
            if 2 * np.pi / root.imag < self.longest * season:
                try:
                    self._resonances(*self._family(mean, root))
                except Lost:
                    self._lost("resonances")

    def _lost(self, what: str) -> None:
        place = self.field.box.describe(self.field.place(self.u))
        message = f"The search for {what} was lost{f' at {place}' * bool(place)}."
        self.notices.append(Notice("not-converged", f"{message} Such cycles may be missing."))

    def _resonances(self, mean: Deformed, points: Point) -> None:
        season = self.field.system.model.period
        periods, tracer = SPAN * points.z[:, PERIOD], CycleTracer(mean)
        for turns in range(1, self.longest + 1):
            for waves in (n for n in range(1, _MOST_WAVES + 1) if math.gcd(n, turns) == 1):
                gaps = periods - np.log(turns * season / waves)
                for at in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
                    share = gaps[at] / (gaps[at] - gaps[at + 1])
                    orbit = solution_of(
                        tracer.between(points.at(at), points.at(at + 1), share)
                    ).orbit
                    guess = orbit.repeated(waves).moved(0, np.log(turns * season))
                    try:
                        for cycle in self._locked(mean, guess):
                            self.add(mean.restored(cycle.orbit))
                    except Lost:
                        self._lost(f"cycles of {turns} seasons and {waves} wave{'s' * (waves > 1)}")

    def _locked(self, mean: Deformed, guess: Orbit) -> Iterator[Solution]:
        """The cycles that a season makes of an orbit of the mean model."""
        eased, whole = mean.seasonal(eased=True), mean.seasonal(eased=False)

        def held(field: Field, orbit: Orbit, impatient: bool = False) -> Solution:
            orbit = field.remeshed(orbit, COARSE)
            return correct(
                field, orbit, orbit.speed().dual(orbit.metric(field.logs)), impatient=impatient
            )

        def shifted(share: float) -> Orbit:
            shift = share / whole.turns(guess)
            mesh = np.union1d(np.round((guess.mesh[:-1] - shift) % 1, 9), [0.0, 1.0])
            return Orbit(mesh, guess.at(phases(mesh) + shift), guess.p)

        # A strong season may have to be turned up by degrees.
        met, degrees = False, (0.15, 0.4, 0.7)
        for share, strengths in [
            (0, ()),
            (0.5, ()),
            (0.25, ()),
            (0.75, ()),
            (0, degrees),
            (0.5, degrees),
        ]:
            with contextlib.suppress(Lost):
                orbit = shifted(share)
                for strength in strengths:
                    orbit = held(eased, orbit.moved(2, strength)).orbit
                start, met = held(whole, orbit.moved(2, 1.0), impatient=share % 0.5 > 0), True
                if 0 < start.orbit.u[0] < 1:
                    tracer = CycleTracer(whole, longest=0.1, turn=0.35)
                    tracer.most_points = _MOST_STEPS
                    return crossings(tracer, tracer.curve(tracer.point(start)).points, 0.5)
        if not met:
            raise Lost
        return iter(())  # At every phase it needs an η far from zero.

    def run(self, x: np.ndarray, roots: np.ndarray, kick: float) -> None:
        """Add the cycle on which a long run from beside a state ends, if it does."""
        known = [(self.field, cycle) for cycle in self.cycles if not cycle.unstable]
        start = x + kick * self.field.logs
        outcome = settle([self.field], self.u, start, natural_period(roots), known=known)
        self.restless |= outcome.kind == "irregular"
        if outcome.cycle:
            self.add(outcome.cycle.orbit)


def same_cycle(field: Field, a: Solution, b: Solution) -> bool:
    """Whatever their phases."""
    first, second = map(CycleTracer(field).point, (a, b))
    return bool(abs(first.z - second.z)[:-1].max() < 2e-5)
