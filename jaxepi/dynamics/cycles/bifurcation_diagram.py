"""The bifurcation diagram in one parameter: equilibria, cycles, and the points between them."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from jaxepi.custom_types import Params
from jaxepi.dynamics.continuation.arclength import sign_changes
from jaxepi.dynamics.continuation.endemic_branches import scan_range
from jaxepi.dynamics.cycles.branches import CycleBranch, CycleBranches
from jaxepi.dynamics.cycles.from_hopf import require_cycles
from jaxepi.dynamics.cycles.orbits import check_population, people_in_unit
from jaxepi.dynamics.equilibria.derivatives import Linear
from jaxepi.dynamics.equilibria.disease_free import disease_free
from jaxepi.dynamics.equilibria.search_ranges import Box, Span, require_count
from jaxepi.dynamics.equilibria.spectrum import spectra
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


@dataclass(frozen=True, repr=False, eq=False)
class Diagram(Tabular):
    """The branches of `equilibria` and of `cycles` in the `ranges`, and the `special` points."""

    model: Model
    ranges: dict[str, tuple[float, float]]
    equilibria: tuple[Branch, ...]
    cycles: tuple[CycleBranch, ...]
    special: tuple[Bifurcation, ...]
    warnings: tuple[Notice, ...]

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
        return f"{words}\n{format_table([point._row() for point in self.special])}".rstrip()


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


@np.errstate(all="ignore")
def branches(
    model: Model,
    params: Params,
    *,
    cycles: bool = True,
    population: float | None = None,
    **along: Span,
) -> Diagram:
    """The bifurcation diagram along one parameter: `branches(model, params, beta=(0.1, 1))`.

    It holds the disease-free and endemic branches, with their transcritical, fold and Hopf points.
    Unless `cycles` is false, the cycles born at each Hopf point are followed too, through their
    folds. Given a `population`, troughs under one person bring a warning.
    """
    require_count(along, 1, "branches", "For two, use hopf_curve, which also gives the fold curve.")
    check_population(population)
    box = Box(model, params, along, "A branch diagram")
    scans = scan_range(box)
    free, thresholds = _without_infection(box)
    special, notices, families = thresholds + describe_events(scans), scan_notices(scans), []
    if cycles and (hopfs := [point for point in special if point.kind == "hopf"]):
        try:
            require_cycles(box.system, "The diagram shows equilibria alone.")
        except InputError as refusal:
            notices.append(Notice("not-applicable", str(refusal)))
        else:
            for scan in scans:
                own = [point for point in hopfs if point._solution[0] is scan.box]
                found = CycleBranches(scan.box, own, people_in_unit(box, population))
                special, notices = special + found.special, notices + found.notices
                families += found.branches
    notices += threshold_notices(model, box.fixed, UNSEEN) if cycles else []
    special.sort(key=lambda point: point.parameters[box.names[0]])
    equilibria = (*free, *endemic_branches(scans))
    return Diagram(
        model,
        box.ranges,
        equilibria,
        tuple(families),
        tuple(special),
        tuple(dict.fromkeys(notices)),
    )
