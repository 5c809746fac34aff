"""The bifurcation diagram in one parameter: equilibria, cycles, and the points between them."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from jaxepi.custom_types import Params
from jaxepi.dynamics.continuation.arclength import Lost, sign_changes
from jaxepi.dynamics.continuation.endemic_branches import scan_range
from jaxepi.dynamics.cycles.branches import CycleBranches, Run, Special
from jaxepi.dynamics.cycles.corrector import refined
from jaxepi.dynamics.cycles.equations import Field, Uninfected, require_few_states
from jaxepi.dynamics.cycles.orbits import (
    along_orbit,
    check_longest,
    check_population,
    extremes,
    people_in_unit,
    trough,
    trough_notice,
)
from jaxepi.dynamics.cycles.search import searched
from jaxepi.dynamics.cycles.seeds import disease_free_cycle, from_hopf_points, from_searches
from jaxepi.dynamics.equilibria.derivatives import Linear
from jaxepi.dynamics.equilibria.disease_free import disease_free
from jaxepi.dynamics.equilibria.search_ranges import Box, Span, require_count
from jaxepi.dynamics.equilibria.spectrum import spectra
from jaxepi.dynamics.equilibria.system import TOTAL
from jaxepi.dynamics.hopf.points import (
    Bifurcation,
    Branch,
    describe_events,
    endemic_branches,
    scan_notices,
)
from jaxepi.errors import InputError, Notice
from jaxepi.models.model import Model
from jaxepi.solve.arithmetic.thresholds import UNSEEN, threshold_notices
from jaxepi.support.tables import Tabular, apart_from, format_table

_PLACES = (1.0, 0.5, 0.75, 0.25, 0.0)  # Of a range, at which a season's cycles are sought.


@dataclass(frozen=True, eq=False)
class CycleBranch:
    """Cycles along a parameter: arrays with an entry for each, named as in `Cycle`."""

    parameters: dict[str, np.ndarray]
    period: np.ndarray
    stable: np.ndarray
    max: dict[str, np.ndarray]
    min: dict[str, np.ndarray]


@dataclass(frozen=True, repr=False, eq=False)
class Diagram(Tabular):
    """The branches of `equilibria` and of `cycles` in the `ranges`, and the `special` points.

    With a season, `searched` says which cycles were sought.
    """

    model: Model
    ranges: dict[str, tuple[float, float]]
    equilibria: tuple[Branch, ...]
    cycles: tuple[CycleBranch, ...]
    special: tuple[Bifurcation, ...]
    warnings: tuple[Notice, ...]
    searched: str | None = None

    def _rows(self) -> list[dict[str, object]]:
        own = functools.partial(
            apart_from, ("branch", "kind", "stable", *["period"] * bool(self.cycles))
        )
        tables = [
            ("endemic" if b.endemic else "disease-free", b, own(b.state)) for b in self.equilibria
        ]
        for b in self.cycles:
            ends = {f"{end} {k}": v for end in ("min", "max") for k, v in getattr(b, end).items()}
            tables.append(("cycle", b, {"period": b.period, **ends}))  # type: ignore[arg-type]
        return [
            {"branch": number, "kind": kind}
            | {
                k: v[at].item()
                for k, v in (own(b.parameters) | {"stable": b.stable} | more).items()
            }
            for number, (kind, b, more) in enumerate(tables)
            for at in range(len(b.stable))
        ]

    def describe(self) -> str:
        ((name, (low, high)),) = self.ranges.items()
        words = (
            f"Branches for {name} from {low:g} to {high:g}: {len(self.equilibria)} of equilibria, "
            f"{len(self.cycles)} of cycles."
        )
        table = format_table([point._row() for point in self.special])
        return "\n".join(filter(None, [words, table, self.searched]))


def _without_infection(box: Box) -> tuple[list[Branch], list[Bifurcation]]:
    """The disease-free branch, and the transcritical points where infection starts to invade."""
    system, chart = box.system, box.chart(0.0, 1.0, plain=True)

    # Each strain has a threshold of its own.
    strains = [face.logs for face in system.faces if not face.divisible]

    def examine(u: np.ndarray) -> tuple[Linear, np.ndarray]:
        x = np.array([disease_free(system, box.params(at[None])) for at in u])
        linear = chart.linear(x, u[:, None])
        jacobian = linear.jacobian[:, :, :-2]
        if system.model.delay:  # At a threshold nothing changes, so the delay does not matter.
            jacobian = jacobian - jacobian[:, :, -1:] * jacobian[:, -1:] / jacobian[:, -1:, -1:]
        growth = [spectra(jacobian[:, own][:, :, own], None)[0].real.max(axis=1) for own in strains]
        # With importation the infected states do not stay at zero.
        rests = np.isfinite(x).all(axis=1) & ~linear.value[:, system.infected].any(axis=1)
        return linear, np.where(rests, growth, np.nan)

    def growth_at(share: float, strain: int) -> float:
        return examine(np.array([share]))[1][strain, 0]

    u, special = np.linspace(0, 1, 201), []
    invasion = examine(u)[1]
    for strain, at in ((k, at) for k, each in enumerate(invasion) for at in sign_changes(each)):
        root = np.array([brentq(growth_at, *u[at : at + 2], args=(strain,), xtol=1e-15)])
        state = dict(zip(system.names, examine(root)[0].states[0].tolist(), strict=True))
        special.append(
            (root[0], Bifurcation("transcritical", box.named(box.values(root).tolist()), state))
        )
    u = np.union1d(
        u[np.isfinite(invasion[0])], [s + side for s, _ in special for side in (-1e-9, 1e-9)]
    )
    if not len(u):
        return [], []
    linear = examine(u)[0]
    roots, counts = spectra(linear.jacobian[:, :, :-2], linear.lag)
    state = dict(zip(system.names, linear.states.T, strict=True))
    values, growth = box.named(box.values(u[:, None]).T), np.fmax.reduce(roots.real, axis=1)
    return [Branch(False, values, state, counts == 0, growth)], [point for _, point in special]


def _under_a_season(box: Box, thresholds: list[float]) -> list[Branch]:
    """The disease-free branch: its state at time 0, and its leading Floquet exponent."""
    field, found = Uninfected(box), []
    beside = [at + side for at in thresholds for side in (-1e-6, 1e-6)]
    for at in np.union1d(np.linspace(0, 1, 17), np.clip(beside, 0, 1)):
        if cycle := disease_free_cycle(field, np.array([at, 0.0])):
            found.append([at, cycle[1], *cycle[0].x[-1, -1]])
    if not found:
        return []
    u, growth, x = np.split(np.array(found), [1, 2], axis=1)
    state = dict(zip(box.system.names, field.chart.linear(x, u).states.T, strict=True))
    return [Branch(False, box.named(box.values(u).T), state, growth[:, 0] < 0, growth[:, 0])]


def cycle_point(field: Field, special: Special, held: int = 1) -> tuple[Bifurcation, list[Notice]]:
    """A bifurcation of a cycle, solved on a fine mesh."""
    box, kind = field.box, special.kind
    try:
        solution, change = refined(field, special.solution, special.test, held)
    except Lost:
        solution, change = special.solution, np.nan
    orbit, u = solution.orbit, field.place(solution.orbit.u)
    state = {k: v for k, v in extremes(field, orbit)[0].items() if k in (*box.system.names, TOTAL)}
    starts = along_orbit(field, orbit, np.arange(turns := field.turns(orbit)) / turns)
    point = Bifurcation(
        kind,
        box.named(box.values(u).tolist()),
        state,
        period=None if kind == "homoclinic" else field.period(orbit),
        changes_stability=special.changes_stability,
        residual=change,
        section={name: starts[name].tolist() for name in state} if field.season else None,
        _cycle=(field, solution),
    )
    message = f"The {kind} point at {box.describe(u)} is not well resolved: see its residual."
    return point, [] if change < 1e-6 else [Notice("not-converged", message)]


def _recorded(field: Field, run: Run, population: float | None) -> tuple[CycleBranch, list[Notice]]:
    box, (orbits, stable) = field.box, zip(*run.orbits, strict=True)
    values = box.values(np.array([field.place(orbit.u) for orbit in orbits]))
    greatest, least = (
        {name: np.array([each[name] for each in ends]) for name in ends[0]}
        for ends in zip(*(extremes(field, orbit) for orbit in orbits), strict=True)
    )
    period = np.array([field.period(orbit) for orbit in orbits])
    branch = CycleBranch(box.named(values.T), period, np.array(stable), greatest, least)
    levels = np.array([trough(orbit, field.logs) for orbit in orbits])
    if population and len(low := values[levels < -np.log(population)]):
        span = f"{box.names[0]} from about {low.min():.3g} to {low.max():.3g}"
        where = f"At the troughs of cycles for {span}"
        return branch, trough_notice(levels.min(), population, where)
    return branch, []


@np.errstate(all="ignore")
def branches(
    model: Model,
    params: Params,
    *,
    cycles: bool = True,
    population: float | None = None,
    longest: int = 4,
    **along: Span,
) -> Diagram:
    """The bifurcation diagram along one parameter: `branches(model, params, beta=(0.1, 1))`.

    It holds the disease-free and endemic branches, with their transcritical, fold and Hopf points.
    Unless `cycles` is false, the cycles born at each Hopf point are followed too: through folds and
    torus points, onto doubled branches, and to homoclinic orbits. With a season there are only
    cycles, and isolated ones of up to `longest` seasons are sought. Periods are doubled up to twice
    `longest`. Given a `population`, troughs under one person bring a warning.

    `along` is the one keyword, a parameter's (low, high).
    """
    remedy = "For two, use bifurcation_diagram."
    require_count(along, 1, "branches", remedy)
    check_population(population)
    check_longest(longest)
    box = Box(model, params, along, "A branch diagram", seasonal=cycles)
    even, lines, words = box.evened(), list[CycleBranches](), None
    special, notices, equilibria = list[Bifurcation](), list[Notice](), list[Branch]()
    if box.system.autonomous:
        scans = scan_range(box)
        equilibria, special = _without_infection(box)
        special, notices = special + describe_events(scans), scan_notices(scans)
        equilibria += endemic_branches(scans)
        if cycles and any(point.kind == "hopf" for point in special):
            try:
                require_few_states(box, "The diagram shows equilibria alone.")
            except InputError as refusal:
                notices.append(Notice("not-applicable", str(refusal)))
            else:
                for scan, face in zip(scans, even.faces(), strict=True):
                    lines.append(CycleBranches(Field(face), 0, 2 * longest))
                    from_hopf_points(lines[-1], scan)
    else:
        require_few_states(box, "Use simulate or orbit_diagram.")
        for face in even.faces():
            lines.append(CycleBranches(Field(face), 0, 2 * longest))
            from_searches(lines[-1], [np.array([at, 0.0]) for at in _PLACES], longest)
        ends = (each for line in lines for each in line.special if each.kind == "transcritical")
        equilibria = _under_a_season(even, [each.solution.orbit.u[0] for each in ends])
        places = ", ".join(f"{even.values(np.array([at]))[0]:.3g}" for at in sorted(_PLACES))
        words = f"{searched(model.period, longest, 2 * longest)}, at {box.names[0]} = {places}."
    families, people = [], people_in_unit(box, population)
    for line in lines:
        points = [cycle_point(line.field, each) for each in line.special]
        runs = [_recorded(line.field, run, people) for run in line.runs]
        special += [point for point, _ in points]
        families += [branch for branch, _ in runs]
        notices += line.notices + [notice for _, more in points + runs for notice in more]
    notices += threshold_notices(model, box.fixed, UNSEEN) if cycles else []
    special.sort(key=lambda point: point.parameters[box.names[0]])
    found = tuple(equilibria), tuple(families), tuple(special)
    return Diagram(model, box.ranges, *found, tuple(dict.fromkeys(notices)), words)
