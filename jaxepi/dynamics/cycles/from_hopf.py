"""A family of periodic orbits, followed from its Hopf point by pseudo-arclength continuation."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import brentq

from jaxepi.dynamics.continuation.arclength import Lost
from jaxepi.dynamics.cycles.collocation import Collocation, Orbit, Solution, phases
from jaxepi.dynamics.equilibria.system import System
from jaxepi.errors import InputError

FIRST_AMPLITUDE = 0.02
_MESH_TOLERANCE, _LONGEST_STEP, _MOST_STEPS, _MOST_STATES = 1e-6, 0.25, 600, 64


def require_cycles(system: System, remedy: str) -> None:
    if system.model.delay:
        raise InputError(f"Cycles of a delay equation are not solved for. {remedy}")
    if system.size > _MOST_STATES:
        raise InputError(f"Cycles are solved for in at most {_MOST_STATES} states. {remedy}")


class Family:
    """The orbits that grow from a Hopf point along its `mode`, for parameters within `limits`.

    `end` says why `solutions` ran out: "edge", "hopf", "homoclinic" or "lost".
    """

    def __init__(
        self,
        problem: Collocation,
        birth: Solution,
        mode: np.ndarray,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        self.problem, self.limits, self.end = problem, limits, "lost"
        self.origin, mesh = birth.orbit, birth.orbit.mesh
        wave = (mode * np.exp(2j * np.pi * phases(mesh))[..., None]).real
        self.heading = problem.unit(Orbit(mesh, wave, 0.0, 0.0), self.origin)

    def _advance(self, orbit: Orbit, heading: Orbit, step: float) -> Solution:
        return self.problem.correct(orbit.plus(heading, step), self.problem.dual(heading, orbit))

    def _first(self) -> Solution | None:
        for amplitude in FIRST_AMPLITUDE * 0.2 ** np.arange(4):
            try:
                first = self._advance(self.origin, self.heading, amplitude)
            except Lost:
                continue
            if abs(first.orbit.parameter - self.origin.parameter) < 0.02:
                return first
        return None

    def locate(self, a: Solution, b: Solution, test: Callable[[Solution], float]) -> Solution:
        """Where `test` changes sign between neighbouring solutions."""
        start, known = a.orbit.on(b.orbit.mesh), {0.0: a, 1.0: b}
        chord = b.orbit.plus(start, -1.0)

        def value(share: float) -> float:
            if share not in known:
                known[share] = self._advance(start, chord, share)
            return test(known[share])

        return known[brentq(value, 0.0, 1.0, xtol=1e-7, disp=False)]

    def at_parameter(self, a: Solution, b: Solution, parameter: float) -> Solution:
        near = self.locate(a, b, lambda solution: solution.orbit.parameter - parameter)
        exact = self.problem.correct(near.orbit._replace(parameter=parameter))
        return exact._replace(tangent=near.tangent)

    def _next(self, here: Solution, step: float) -> tuple[Solution, float]:
        """The next solution, and the step after it."""
        mesh = self.problem.adapted_mesh(here.orbit, _MESH_TOLERANCE)
        orbit, heading = here.orbit.on(mesh), here.tangent.on(mesh)
        normal = self.problem.dual(heading, orbit)
        while step > 1e-6:
            try:
                new = self._advance(orbit, heading, step)
                if (cosine := new.tangent.dot(normal) / heading.dot(normal)) > 0.9:
                    easy = cosine > 0.97 and new.iterations <= 5
                    return new, min(step * (1.6 if easy else 1.0), _LONGEST_STEP)
            except Lost:
                pass
            step *= 0.4
        raise Lost

    def solutions(self) -> Iterator[Solution]:
        here, step, (low, high) = self._first(), FIRST_AMPLITUDE, self.limits
        if here and not low <= here.orbit.parameter <= high:
            here, self.end = None, "edge"
        for _ in range(_MOST_STEPS if here else 0):
            assert here is not None
            yield here
            orbit, tangent = here.orbit, here.tangent
            swing = self.problem.dual(orbit.swing(), orbit)
            amplitude = np.sqrt(swing.dot(orbit.swing()))
            # A shrinking orbit must stop short of the equilibrium, or it would come back inverted.
            if (shrinking := -swing.dot(tangent) / amplitude) > 0:
                if amplitude < FIRST_AMPLITUDE and shrinking > 0.5:
                    self.end = "hopf"
                    return
                step = min(step, 0.6 * amplitude / shrinking)
            longer = orbit.log_period - self.origin.log_period
            if abs(tangent.parameter) < 1e-7 * tangent.log_period and longer > 1:
                self.end = "homoclinic"
                return
            try:
                new, step = self._next(here, step)
                if not low <= new.orbit.parameter <= high:
                    last = self.at_parameter(here, new, np.clip(new.orbit.parameter, low, high))
                    self.end = "edge"
                    yield last
                    return
            except Lost:
                return
            here = new
