"""The periodic orbits of a model at fixed parameters, as a user gets them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.dynamics.continuation.arclength import Lost
from jaxepi.dynamics.cycles.corrector import Solution, refined
from jaxepi.dynamics.cycles.equations import Field, require_few_states
from jaxepi.dynamics.cycles.mesh import Orbit, extreme_phases, phases
from jaxepi.dynamics.cycles.search import KICKS, Search, searched
from jaxepi.dynamics.equilibria.delay_roots import LEADING
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.equilibria.system import TOTAL
from jaxepi.errors import InputError, Notice
from jaxepi.models.groups.groups import split
from jaxepi.models.model import Model
from jaxepi.solve.arithmetic.thresholds import UNSEEN, threshold_notices
from jaxepi.support.tables import DataFrame, Listing, labelled, through_time

if TYPE_CHECKING:
    import xarray as xr

_SAMPLES, _MOST_SEASONS = 500, 12


@dataclass(frozen=True, eq=False, repr=False)
class Cycle:
    """A periodic orbit. Index it by the name of a state or output for its values at the times `t`.

    `period` is in days, and `max` and `min` hold the extremes by name. `multipliers` are Floquet's,
    largest first; with a fixed delay, the leading ones. With no season one is 1. The cycle is
    `stable` if the rest are inside the unit circle. `error` is how much it changed on a coarser
    mesh, or that multiplier missed 1. Time starts at the trough, or with a season at its time 0.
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
    _solution: Any = field(default=None)  # The field and the orbit, to go on from.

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
        """One period, with a row for each time."""
        return through_time(self.t, self.values)


class Cycles(Listing[Cycle]):
    """With a season, `searched` says which cycles were sought."""

    def __init__(self, items: list[Cycle], searched: str | None, notices: Sequence[Notice]) -> None:
        self.searched = searched
        super().__init__(items, "Cycles", notices)

    def describe(self) -> str:
        return super().describe() + (f"\n{self.searched}" if self.searched else "")


def check_longest(longest: int) -> None:
    if not (isinstance(longest, Integral) and 1 <= longest <= _MOST_SEASONS):
        raise InputError(
            f"longest = {longest} is out of range. It counts seasons: give a whole number from 1 "
            f"to {_MOST_SEASONS}."
        )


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


def along_orbit(field: Field, orbit: Orbit, phase: np.ndarray) -> dict[str, np.ndarray]:
    """The states and outputs at these phases."""
    places = np.tile(orbit.u, (len(phase), 1))
    return field.chart.quantities(orbit.at(phase), places, orbit.period * (phase % 1))


def extremes(field: Field, orbit: Orbit) -> tuple[dict[str, float], dict[str, float]]:
    """The greatest and the least value of each state and output."""

    def signed(phase: np.ndarray) -> np.ndarray:
        values = np.array([*along_orbit(field, orbit, phase).values()])
        return np.vstack([values, -values])

    named = along_orbit(field, orbit, extreme_phases(orbit, signed))
    greatest, least = (
        {name: float(values[at + side]) for at, (name, values) in enumerate(named.items())}
        for side in (0, len(named))
    )
    for name, bounded in zip(field.system.model.states, field.system.nonnegative, strict=True):
        if bounded and -1e-6 * abs(greatest[name]) <= least[name] < 0:
            least[name] = 0.0
    return greatest, least


def _describe(field: Field, rough: Solution) -> Cycle | None:
    """The cycle on a fine mesh; None if it is an equilibrium or has negative states."""
    system, (solution, change) = field.system, refined(field, rough, depth=1e-12)
    orbit, (greatest, least) = solution.orbit, extremes(field, solution.orbit)
    if any(least[name] < 0 for name in np.array(system.model.states)[[*system.nonnegative]]):
        return None
    flat = (np.ptp(orbit.x, axis=(0, 1)) < 1e-6 * orbit.scale(field.logs)).all()
    if flat and not field.season:
        return None
    multipliers = np.append(solution.multipliers, [] if field.season else solution.trivial)
    multipliers = multipliers[np.argsort(-abs(multipliers), kind="stable")]
    # Time is sampled more finely where the mesh is.
    first = 0.0 if field.season else phases(orbit.mesh).flat[orbit.x[..., system.pivot].argmin()]
    phase = np.union1d((orbit.mesh - first) % 1, np.linspace(0, 1, _SAMPLES))
    period = field.period(orbit)
    return Cycle(
        period=period,
        stable=not solution.unstable,
        max=greatest,
        min=least,
        multipliers=multipliers[: LEADING if system.model.delay else None],
        error=max(change, abs(solution.trivial - 1)),
        t=period * phase,
        values=along_orbit(field, orbit, first + phase),
        infected=tuple(
            {
                split(n)[0] if system.model.groups else n: None
                for n in system.model.infected
                if system.names.index(n) not in system.absent
            }
        ),
        units=system.model.units,
        _solution=(field, orbit),
    )


def _growing(search: Search) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """Each endemic state that no absent strain invades, its roots, and how many are unstable."""
    field, found = search.field, []
    absent = field.system.infected & ~field.logs
    for x, roots in search.rests:
        jacobian = field.chart.linear(x[None]).jacobian[0, :, :-2]
        if not (np.linalg.eigvals(jacobian[absent][:, absent]).real > 0).any():
            found.append((x, roots, int((roots.real > 0).sum())))
    return found


@np.errstate(all="ignore")
def cycles(
    model: Model, params: Params, *, population: float | None = None, longest: int = 4
) -> Cycles:
    """The periodic orbits about the endemic states, stable ones first, with no guess.

    Each solves a boundary-value problem, so unstable ones are found too. With no season the search
    ends with the first stable cycle about each state: `branches` shows any beyond it. With one, it
    seeks isolated cycles of up to `longest` seasons, and doubles periods up to twice that. Given a
    `population`, or a model that counts people, a trough under one person brings a warning.
    """
    check_population(population)
    check_longest(longest)
    box = Box(model, params, {}, "The search for cycles", seasonal=True)
    require_few_states(box, "Use simulate, or fewer groups or stages.")
    searches = [Search(Field(face), np.zeros(2), longest, 2 * longest) for face in box.faces()]
    season, found, notices = searches[0].field.season, list[Cycle](), list[Notice]()
    for search in searches:
        for x, roots, growing in _growing(search):
            for kick in KICKS if season else KICKS[:2] if growing else KICKS[1:2]:
                if season or not search.has_stable:
                    search.run(x, roots, kick)
        notices += search.notices
        for rough in search.cycles:
            try:
                found += filter(None, [_describe(search.field, rough)])
            except Lost:
                notices.append(Notice("not-converged", "A cycle was lost on a finer mesh."))
    found.sort(key=lambda c: (not c.stable, c.period * bool(season), -c.max[c.infected[0]]))
    notices += _notices(found, searches) + threshold_notices(model, box.fixed, UNSEEN)
    if shown := [cycle for cycle in found if cycle.stable and season] or found[:1]:
        level = min(trough(cycle._solution[1], cycle._solution[0].logs) for cycle in shown)
        where = "At the deepest trough of a stable cycle" * (len(shown) > 1)
        notices += trough_notice(level, people_in_unit(box, population), where)
    words = f"{searched(season, longest, 2 * longest)}; and long runs." if season else None
    return Cycles(found, words, notices)


def _notices(found: list[Cycle], searches: list[Search]) -> list[Notice]:
    converged = all(search.converged or search.field.system.divisible for search in searches)
    notices = [] if converged else [Notice("not-converged", "Endemic states may have been missed.")]
    if any(cycle.error > 1e-4 for cycle in found):
        message = "A cycle is not well resolved: see its error. It may pass close to a saddle."
        notices.append(Notice("not-converged", message))
    restless, season = any(search.restless for search in searches), searches[0].field.season
    irregular = (
        "A long run neither rested nor repeated: it may be chaotic or quasi-periodic, which its "
        "Lyapunov exponents would show."
    )
    # An odd number of growing modes is a saddle's.
    counts = [count for search in searches for *_, count in _growing(search)]
    unstable = bool(found) if season else any(count and count % 2 == 0 for count in counts)
    if unstable and not any(cycle.stable for cycle in found):
        message = "No" if season else "An endemic state is unstable, but no"
        ended = "A long run came to rest elsewhere, or the infection died out."
        message += f" stable cycle was found. {irregular if restless else ended}"
        notices.append(Notice("no-stable-cycle", message))
    elif not found:
        message = (
            "No cycle was found about the endemic state."
            if any(search.rests for search in searches)
            else "There is no endemic state, and so no cycle about one."
        )
        notices.append(Notice("no-cycle", message))
    elif restless and season:
        notices.append(Notice("irregular", f"Not every start ends on these cycles. {irregular}"))
    return notices
