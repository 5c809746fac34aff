"""Where the branches of cycles along a line begin."""

import numpy as np

from jaxepi.dynamics.continuation.arclength import Lost
from jaxepi.dynamics.continuation.curve_equations import PAIRS
from jaxepi.dynamics.continuation.endemic_branches import Scan
from jaxepi.dynamics.cycles.branches import Birth, CycleBranches
from jaxepi.dynamics.cycles.collocation import Linearised
from jaxepi.dynamics.cycles.corrector import COARSE, correct
from jaxepi.dynamics.cycles.equations import Field, Uninfected
from jaxepi.dynamics.cycles.mesh import Orbit
from jaxepi.dynamics.cycles.search import Search
from jaxepi.dynamics.equilibria.disease_free import disease_free
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.errors import Notice


def position(field: Field, box: Box, u: np.ndarray) -> np.ndarray:
    """The two positions of a field at the place u of another box of the same ranges."""
    return np.append(field.box.position(box.values(u)).clip(0, 1), 0.0)[:2]


def from_hopf_points(line: CycleBranches, scan: Scan) -> None:
    field, births = line.field, []
    for event in (event for event in scan.events if event.kind == "hopf"):
        z, u = event.point.z, position(field, scan.box, event.u)
        if (pairs := event.point.seen[PAIRS]) == 1:
            births.append(Birth.at_hopf(field, z[:-3], np.sqrt(z[-3]), u))
        else:
            message = (
                f"{pairs:g} pairs of roots cross at {scan.box.describe(event.u)}. "
                "Several branches of cycles may start there, and none is followed."
            )
            line.notices.append(Notice("multiple-hopf", message))
    line.born(births)


def from_searches(line: CycleBranches, places: list[np.ndarray], longest: int) -> None:
    """With a season: from the cycles found at each of the places, the shortest first."""
    for u in places:
        # At the end of a range the season may be off, and resonances then have no phase.
        search = Search(line.field, u, longest if line.field.swings(u) else 0, 1)
        for cycle in sorted(search.cycles, key=lambda cycle: cycle.orbit.period):
            line.through(cycle)
        line.notices += search.notices if 0 < u[line.axis] < 1 else []


def disease_free_cycle(field: Uninfected, u: np.ndarray) -> tuple[Orbit, float] | None:
    """That of a season, and its leading Floquet exponent. With importation there is none."""
    assert field.season
    plain, infected = field.plain, field.system.infected
    x = np.asarray(disease_free(field.box.system, field.box.params(field.place(u))))
    try:
        orbit = Orbit.at_rest(x, field.season, u)
        for _ in range(2):
            orbit = correct(field, field.remeshed(orbit, COARSE)).orbit
    except Lost:
        return None
    orbit = plain.remeshed(orbit._replace(x=orbit.x * ~infected), COARSE)
    linear = Linearised(plain, orbit, orbit.scale(plain.logs))
    if linear.rates[..., infected, 0].any():
        return None
    return orbit, np.log(abs(np.linalg.eigvals(linear.monodromy[0])).max()) / field.season
