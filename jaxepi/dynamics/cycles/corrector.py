"""Newton's method for a cycle, and for one that also meets a test.

Over two parameters the cycles make a surface. A point of it is fixed by two linear conditions, or
by one and a test, whose slopes along the surface are found by differences.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.dynamics.continuation.arclength import Lost
from jaxepi.dynamics.cycles.collocation import Linearised, phase_condition
from jaxepi.dynamics.cycles.defining import Test, multipliers_of
from jaxepi.dynamics.cycles.equations import Field
from jaxepi.dynamics.cycles.mesh import Orbit

COARSE, FINE = 1e-6, 1e-9  # Tolerances of the mesh: along a branch, and for a result.
_FAINT = 1e-3


class Solution(NamedTuple):
    """A cycle, and two unit directions of the surface: along the curve that it is on, and across.

    `multipliers` are largest first. With no season, one that should be 1 is apart, as `trivial`.
    """

    orbit: Orbit
    tangent: Orbit
    across: Orbit
    multipliers: np.ndarray
    trivial: float
    iterations: int = 0

    @property
    def unstable(self) -> int:
        return int((abs(self.multipliers) > 1).sum())

    @property
    def noise(self) -> float:
        """Of the multipliers. It is large beside a huge one, or close to a saddle."""
        return abs(self.trivial - 1) + 1e-13 * abs(self.multipliers).max(initial=1.0)

    @property
    def resolved(self) -> bool:
        return self.noise < 1e-3

    @property
    def trusted(self) -> bool:
        """Whether it is sure on which side of the unit circle each multiplier lies."""
        return self.resolved and self.noise < 0.1 * self.gap

    @property
    def gap(self) -> float:
        """Between the unit circle and the closest multiplier."""
        return float(abs(abs(self.multipliers) - 1).min(initial=1.0))

    def others_unstable(self, critical: int) -> int:
        """Besides those that are closest to the unit circle."""
        sizes = abs(self.multipliers)
        return int((sizes[np.argsort(abs(sizes - 1))[critical:]] > 1).sum())


def _solution(linear: Linearised, orbit: Orbit, tangent: Orbit, across: Orbit) -> Solution:
    matrix, trivial = linear.monodromy
    if not np.isfinite(matrix).all():
        raise Lost
    roots = multipliers_of(matrix)
    roots[abs(roots) < 1e-14 * abs(roots).max(initial=0.0)] = 0.0  # Rounding has drowned these.
    metric = orbit.metric(linear.equation.system.logs)
    tangent = tangent.unit(metric)
    across = across.plus(tangent, -across.dot(tangent.dual(metric))).unit(metric)
    roots = roots[np.argsort(-abs(roots), kind="stable")]
    return Solution(orbit, tangent, across, roots, float(trivial))


def correct(
    field: Field,
    guess: Orbit,
    normal: Orbit | None = None,
    held: Orbit | None = None,
    test: Test | None = None,
    *,
    tolerance: float = 1e-8,
    iterations: int = 10,
    impatient: bool = False,
) -> Solution:
    """The cycle that keeps the conditions `normal` and `held` as the guess has them.

    By default they are its two positions. A `test` takes the place of `held`. An `impatient`
    caller would rather have a better guess than wait for this one.
    """
    orbit, scale, metric = guess, guess.scale(field.logs), guess.metric(field.logs)
    conditions = [phase_condition(field, guess, metric), normal or guess.axis(1)]
    conditions.append(held or guess.axis(2))

    def tested(orbit: Orbit) -> float:
        assert test
        return test(Linearised(field, orbit, scale))

    def slope(direction: Orbit, central: bool) -> float:
        """Of the test. A faint one, as by a Bautin point, needs the better difference."""
        length = (1e-5 if central else 1e-7) / direction.dot(direction.dual(metric)) ** 0.5
        behind = tested(landed.plus(direction, -length)) if central else value
        return (tested(landed.plus(direction, length)) - behind) / length / (1 + central)

    def moved(step: Orbit, share: float) -> Orbit:
        """What a condition holds stays to the last digit."""
        return orbit.plus(step._replace(p=step.p * (abs(step.p) > 1e-14)), share)

    def size_of(change: Orbit) -> float:
        return max(abs(change.x / scale).max(), abs(change.p).max())

    before, steepness, stale = np.inf, 0.0, np.inf
    try:
        for iteration in range(iterations):
            linear = Linearised(field, orbit, scale)
            step, tangent, across = linear.changes(conditions)
            if test:  # It is read on the surface, since off it it may say anything.
                landed = orbit.plus(step, min(1.0, 0.5 / size_of(step)))
                value = tested(landed)
                if stale > 1e-4:
                    steepness, stale = slope(across, False), 0.0
                    steepness = slope(across, True) if abs(steepness) < _FAINT else steepness
                step = step.plus(across, -value / steepness)
            if not (size := size_of(step)) < 1e3:
                break
            # A step that no longer shrinks is rounding.
            if size < tolerance or before / 2 < size < 1e-7:
                if test:
                    tangent = tangent.plus(
                        across, -slope(tangent, abs(steepness) < _FAINT) / steepness
                    )
                found = _solution(linear, moved(step, 1.0), tangent, across)
                # The multipliers are from before the last step, which must not hide their side.
                sure = found.noise < 1e-5 and (test or size < 1e-3 * found.gap)
                if sure or size < 1e-8 or size > before / 2:
                    return found._replace(iterations=iteration)
            if impatient and iteration > 1 and size > max(0.9 * before, 1e-7):
                break
            orbit, before, stale = moved(step, min(1.0, 0.5 / size)), size, stale + size
    except np.linalg.LinAlgError:
        pass
    raise Lost


def refined(
    field: Field, rough: Solution, test: Test | None = None, held: int = 1, depth: float = 1e-3
) -> tuple[Solution, float]:
    """The same on a fine mesh, and how much it changed at the last.

    With a `test`, only the position `held` stays.
    """
    solution = rough
    for tolerance in (30 * FINE, FINE):
        orbit = field.remeshed(before := solution.orbit, tolerance, depth)
        if test:
            across = solution.across.on(orbit.mesh).dual(orbit.metric(field.logs))
            solution = correct(field, orbit, orbit.axis(1 + held), across, test)
        else:
            solution = correct(field, orbit)
    change = abs(solution.orbit.p - before.p)
    if test:  # The place is what counts.
        return solution, float(change[1:].max())
    shift = abs(solution.orbit.mean - before.mean) / before.scale(field.logs)
    return solution, float(max(change.max(), shift.max()))
