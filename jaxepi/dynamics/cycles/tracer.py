"""The `Tracer` for cycles: along a line of the box, or along a curve on which a test is zero.

An orbit has as many unknowns as its mesh needs, so z holds a few features of it that depend on
neither mesh nor phase, and `seen` holds the solution. Steps are taken with the whole orbit, and
are judged, landed on edges and closed into loops by the features.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.dynamics.continuation.arclength import Leap, Lost, Point, Tracer
from jaxepi.dynamics.continuation.steps import judged_step
from jaxepi.dynamics.cycles.collocation import Linearised
from jaxepi.dynamics.cycles.corrector import COARSE, Solution, correct
from jaxepi.dynamics.cycles.defining import Test
from jaxepi.dynamics.cycles.equations import Field
from jaxepi.dynamics.cycles.mesh import SPAN, Orbit

# The first entries of z. DEPARTURE is from what the cycle may shrink to: an equilibrium, or a cycle
# of half its period. Then come the harmonic of any season, and the positions that are free.
DEPARTURE, LEVEL, PERIOD = range(3)
SMALL = 0.02 / SPAN  # The departure of the first cycle of a branch, and of the last.
_SAMPLES = 120


@dataclass
class _Seen:
    solution: Solution
    slope: np.ndarray  # Of z, along the solution's tangent.
    bend: Orbit | None = None  # How the heading turned on the way here, by length.
    travelled: float = np.inf  # Since the mesh was adapted.
    stalled: int = 0  # For so many steps the parameters have all but stood still.


def solution_of(point: Point) -> Solution:
    return point.seen[0].solution


class _Features:
    """What `Tracer` asks of a problem, for z that are features."""

    def __init__(self, free: int, ended: Callable[[Point], bool]) -> None:
        self.free, self.weights, self.ended = free, np.ones(5 + free), ended

    def keep(self, points: Point) -> np.ndarray:
        return np.append(np.ones(len(points.z) - 1, bool), not self.ended(points.at(-1)))


class CycleTracer(Tracer):
    """Follows cycles along the position `axis`; or with a `test`, in both positions."""

    slack, most_points, least_step = 0.05, 600, 1e-4

    def __init__(
        self,
        field: Field,
        axis: int = 0,
        test: Test | None = None,
        ended: Callable[[Point], bool] = lambda _: False,
        longest: float = 0.04,
        turn: float = 0.2,
    ) -> None:
        self.field, self.test, self.turn = field, test, turn
        self.moving = [0, 1] if test else [axis]
        problem: Any = _Features(len(self.moving), lambda p: self.shrunk(p) or ended(p))
        super().__init__(problem, longest)

    def _features(self, orbit: Orbit, change: Orbit) -> tuple[np.ndarray, np.ndarray]:
        """z, and its derivative along a change."""
        field, logs, turns = self.field, self.field.logs, self.field.turns(orbit)
        both = Orbit(orbit.mesh, np.concatenate([orbit.x[..., logs], change.x[..., logs]], -1), 0)
        count = _SAMPLES * turns if field.season else 4 * _SAMPLES
        x = both.at(np.arange(count) / count).reshape(count, 2, -1)
        apart = x - np.roll(x, count // (turns if field.season and turns % 2 else 2), axis=0)
        departure = np.sqrt((apart[:, 0] ** 2).mean())
        growth = (apart[:, 0] * apart[:, 1]).mean() / (departure + 1e-300)
        wave = np.exp(2j * np.pi * np.arange(count) / _SAMPLES) @ x.mean(axis=2) / count
        wave *= 2 * bool(field.season)
        level = both.mean.reshape(2, -1).mean(axis=1) / 3
        values, slopes = np.column_stack([[departure / 2, growth / 2], level, wave.real, wave.imag])
        weights = np.array([1 / SPAN, 0.2, 1 / SPAN, 1 / SPAN])
        bent = weights * np.arcsinh(values), weights * slopes / np.hypot(1, values)
        z, slope = (
            np.concatenate([part[:2], [each.p[0] / SPAN], part[2:], each.u[self.moving]])
            for part, each in zip(bent, (orbit, change), strict=True)
        )
        return z, slope

    def point(self, solution: Solution) -> Point:
        z, slope = self._features(solution.orbit, solution.tangent)
        return Point(z, slope / np.linalg.norm(slope), np.array([_Seen(solution, slope)]))

    def heading(self, point: Point) -> Orbit:
        """The change of the orbit for a unit of length along the point's tangent."""
        return solution_of(point).tangent.times(1 / (point.seen[0].slope @ point.tangent))

    def shrunk(self, point: Point) -> bool:
        """Whether it is about to meet what it departed from, and so come back inverted."""
        field = self.field
        if field.season and field.turns(solution_of(point).orbit) % 2:
            return False
        departure, growth = point.z[DEPARTURE], point.tangent[DEPARTURE]
        return (departure < SMALL and growth < -0.7) or (departure < 0.02 * SMALL and growth < 0)

    def solve(self, guess: Orbit, normal: Orbit, across: Orbit | None = None, **how: Any) -> Point:
        """The point in the plane through a guess. On a curve, `across` leads off it."""
        if self.test:
            assert across
            held = across.on(guess.mesh).dual(guess.metric(self.field.logs))
        else:
            held = guess.axis(2 - self.moving[0])
        return self.point(correct(self.field, guess, normal, held, self.test, **how))

    def _leap(self, start: Point, step: float, far: bool) -> Leap:
        field, here, room = self.field, solution_of(start), self._room(start)
        departure, growth = start.z[DEPARTURE], start.tangent[DEPARTURE]
        if departure and not (field.season and field.turns(here.orbit) % 2):
            step = min(step, departure * (1.5 if growth > 0 else 0.6) / (abs(growth) + 1e-300))
        seen, orbit = start.seen[0], here.orbit
        if stale := seen.travelled > 0.5 or orbit.roughness(field.logs).max() > 4 * COARSE:
            orbit = field.remeshed(orbit, COARSE)
        heading = self.heading(start).on(orbit.mesh)
        ahead = normal = heading.dual(metric := orbit.metric(field.logs))
        speed = np.sqrt(heading.dot(ahead))
        step = min(step, self.longest, 0.5 / speed)
        if room.min() <= 1.2 * step:
            edge = 1 + self.moving[room.argmin()]
            step, normal = room.min(), orbit.axis(edge).times(np.sign(heading.p[edge]))
        guess = orbit.plus(heading, step)
        guess = guess.plus(seen.bend.on(orbit.mesh), step**2 / 2) if seen.bend else guess
        if normal is not ahead:
            guess = guess.moved(edge, round(guess.p[edge]))
        try:
            tolerance = 1e-5 if self.test else 1e-4
            new = self.solve(guess, normal, here.across, tolerance=tolerance, impatient=True)
        except Lost:
            return Leap(None, 0.4 * step)
        fits, onward = judged_step(
            start[:2], new[:2], self.weights, len(self.moving), self.longest, self.turn
        )
        if not (fits and solution_of(new).tangent.dot(heading.unit(metric).dual(metric)) > 0.8):
            return Leap(None, 0.4 * step)
        new.seen[0].bend = self.heading(new).plus(heading, -1.0).times(1 / step)
        new.seen[0].travelled = speed * step + (0.0 if stale else seen.travelled)
        still = abs(new.tangent[5:]).max() < 1e-6
        new.seen[0].stalled = still * (seen.stalled + 1)
        effort = solution_of(new).iterations
        growth = 2.0 if effort < 3 else 1.3 if effort < 4 else 1.0
        return Leap(new.at(None), min(onward, step * growth))

    def guess(self, a: Point, b: Point, share: float) -> tuple[Orbit, Orbit]:
        """Hermite's interpolation between neighbours, and the chord."""
        end, length = solution_of(b).orbit, self.length(b.z - a.z)
        start, s = solution_of(a).orbit.on(end.mesh), share
        chord = end.plus(start, -1.0)
        guess = start.plus(chord, s * s * (3 - 2 * s))
        guess = guess.plus(self.heading(a).on(end.mesh), length * s * (1 - s) ** 2)
        return guess.plus(self.heading(b), -length * s * s * (1 - s)), chord

    def between(self, a: Point, b: Point, share: Any, observed: bool = True) -> Point:
        guess, chord = self.guess(a, b, share)
        return self.solve(guess, chord.dual(guess.metric(self.field.logs)), solution_of(a).across)

    def value(self, point: Point, test: Test) -> float:
        orbit = solution_of(point).orbit
        return test(Linearised(self.field, orbit, orbit.scale(self.field.logs)))

    def zero(self, a: Point, b: Point, test: Test) -> Solution:
        """Where a test is zero between neighbours on a line. Its tangent leaves the line."""
        values = [self.value(a, test), self.value(b, test)]
        for _ in range(10):
            if not values[0] * values[1] <= 0:
                break
            guess, chord = self.guess(a, b, values[0] / (values[0] - values[1]))
            along = chord.dual(guess.metric(self.field.logs))
            try:
                found = correct(self.field, guess, guess.axis(2 - self.moving[0]), along, test)
                share = found.orbit.plus(solution_of(b).orbit, -1.0).dot(along) / chord.dot(along)
                if -1.01 < share < 0.01:
                    return found
            except Lost:
                pass
            value = self.value(middle := self.between(a, b, 0.5), test)
            if value * values[0] > 0:
                a, values[0] = middle, value
            else:
                b, values[1] = middle, value
        raise Lost

    def leave(self, parent: Orbit, mode: Orbit, across: Orbit | None = None) -> Point:
        """The first cycle of the branch that leaves an orbit along a mode."""
        metric = parent.metric(self.field.logs)
        mode = mode.unit(metric)
        for amplitude in 0.1 * 2.0 ** np.arange(4) if self.test else 0.02 * 0.2 ** np.arange(5):
            try:
                first = self.solve(parent.plus(mode, amplitude), mode.dual(metric), across)
            except Lost:
                continue
            u = solution_of(first).orbit.u
            close = self.test or first.tangent[DEPARTURE] > 0.9
            if close and (abs(u[self.moving] - 0.5) <= 0.5).all():
                return first
        raise Lost
