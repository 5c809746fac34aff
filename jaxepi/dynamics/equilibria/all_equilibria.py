"""All the equilibria of a model, each with its spectrum."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.delay_roots import INFINITELY_MANY, LEADING
from jaxepi.dynamics.equilibria.derivatives import Chart
from jaxepi.dynamics.equilibria.disease_free import disease_free
from jaxepi.dynamics.equilibria.endemic import endemic_states, scatter
from jaxepi.dynamics.equilibria.newton import relative_residual
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.equilibria.spectrum import spectra, spectral_counts, spectral_label
from jaxepi.dynamics.equilibria.system import System
from jaxepi.errors import Notice
from jaxepi.models.groups.groups import split
from jaxepi.models.model import Model
from jaxepi.support.program import TieredProgram
from jaxepi.support.tables import Listing, apart_from, labelled

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Equilibrium:
    """A steady state.

    `state` holds the states by name, and `outputs` whatever else the model reports. `eigenvalues`
    are per day, rightmost first; with a fixed delay they are the leading roots of the
    characteristic equation. `spectral_type` is Buonomo & Giacobbe's symbol, such as "n_1 f^1"; it
    is "degenerate" with a root on the axis, and None with a delay, where roots are endless.
    `residual` is the largest rate of change, relative to the terms that make it up. A state that
    only counts is NaN where it never stops.
    """

    state: dict[str, float]
    outputs: dict[str, float]
    endemic: bool
    stable: bool
    eigenvalues: np.ndarray
    spectral_type: str | None
    residual: float

    def by_group(self) -> "xr.Dataset":
        """The states and outputs along the dimension `group`. `outputs` holds their totals."""
        return labelled(self.state | self.outputs)

    @property
    def totals(self) -> dict[str, float]:
        """Of each state over the groups, if there are any."""
        wholes = (split(name)[0] for name in self.state)
        return {x: self.outputs[x] for x in wholes if x in self.outputs and x not in self.state}

    def _row(self) -> dict[str, object]:
        return {
            "kind": "endemic" if self.endemic else "disease-free",
            **apart_from(
                ("kind", "stable", "spectral_type", "growth_rate"), self.totals | self.state
            ),
            "stable": self.stable,
            "spectral_type": self.spectral_type,
            "growth_rate": float(self.eigenvalues[0].real) if len(self.eigenvalues) else None,
        }


@TieredProgram
def _scattered(system: System, params: Params) -> Array:
    present = np.random.default_rng(0).random((192, system.size)) < 0.5
    present[:48], present[48:64] = True, False
    return scatter(system, params, present)


def _describe(chart: Chart, points: np.ndarray) -> Iterator[tuple[np.ndarray, Equilibrium, int]]:
    system, linear, named = chart.system, chart.linear(points), chart.quantities(points)
    jacobians, delayed = linear.jacobian[:, :, :-2], bool(system.model.delay)
    residuals = relative_residual(linear.value, jacobians, abs(points))
    for at, (roots, count) in enumerate(zip(*spectra(jacobians, linear.lag), strict=True)):
        if count < 0:
            continue
        roots = roots[np.isfinite(roots)]
        roots = roots[np.argsort(-roots.real, kind="stable")][: LEADING if delayed else None]
        on_axis = np.abs(roots.real) <= 1e-15 * np.abs(roots).max(initial=0.0)
        label = "degenerate" if on_axis.any() else spectral_label(spectral_counts(roots).tolist())
        values = {name: float(column[at]) for name, column in named.items()}
        state = Equilibrium(
            state={name: values.pop(name) for name in system.names},
            outputs=values,
            endemic=bool(points[at, system.infected].any()),
            stable=bool(count == 0 if delayed else (on_axis | (roots.real < 0)).all()),
            eigenvalues=roots,
            spectral_type=None if delayed else label,
            residual=float(residuals[at]),
        )
        yield points[at], state, int(count)


def _distinct(candidates: np.ndarray, infected: np.ndarray) -> np.ndarray:
    candidates = candidates[np.isfinite(candidates).all(axis=1)]
    floor = np.where(infected, 0.0, 1e-12 * np.abs(candidates).max(axis=0, initial=0.0))
    kept: list[np.ndarray] = []
    for x in candidates:
        if not any((np.abs(x - other) <= 1e-6 * np.abs(other) + floor).all() for other in kept):
            kept.append(x)
    return np.array(sorted(kept, key=lambda x: x[infected].sum()))


def _isolated(state: Equilibrium) -> bool:
    sizes = np.abs(state.eigenvalues)
    return bool(sizes.min(initial=np.inf) > 1e-13 * sizes.max(initial=0.0))


def _all_invaded(chart: Chart, found: list[Equilibrium]) -> bool:
    """Whether absent infection would grow at every state, so that one must have been missed."""
    system = chart.system

    def invaded(state: Equilibrium) -> bool:
        x = np.array(list(state.state.values()))
        x = np.delete(x, np.setdiff1d(range(len(system.model.states)), system.kept))
        absent = system.infected & (x == 0)
        jacobian = chart.linear(x[None]).jacobian[0, :, :-2][absent][:, absent]
        return bool(absent.any()) and np.linalg.eigvals(jacobian).real.max() > 0

    return system.divisible and any(state.endemic for state in found) and all(map(invaded, found))


def _counting(found: list[Equilibrium]) -> list[Notice]:
    names = {name: None for each in found for name, value in each.state.items() if np.isnan(value)}
    message = (
        f"Nothing depends on {', '.join(names)}, which can go on counting while the other states "
        "rest. There it has no value."
    )
    return [Notice("counting-state", message)] if names else []


def _notices(found: list[Equilibrium], counts: list[int], converged: bool) -> list[Notice]:
    notices = []
    if not converged:
        message = (
            "The systematic search for endemic states stopped early, so some may be missing. "
            "The equilibria may not be isolated, or the model may not be smooth."
        )
        notices.append(Notice("not-converged", message))
    elif not any(state.endemic for state in found):
        message = "There is no endemic state: infection cannot persist at these parameters."
        if found and not _isolated(found[0]) and (found[0].eigenvalues == 0).any():
            message = (
                "There is no endemic state. Where nothing renews the susceptibles (mu = 0 and no "
                "waning) every epidemic ends, and any state without infection is at rest."
            )
        notices.append(Notice("no-endemic-state", message))
    if INFINITELY_MANY in counts:
        message = (
            "The delayed signal feeds back on itself with a gain of 1 or more, so infinitely many "
            "roots are unstable."
        )
        notices.append(Notice("neutral-instability", message))
    return notices


def equilibria(model: Model, params: Params) -> Listing[Equilibrium]:
    """Every equilibrium with no negative state, in order of infection, with its stability.

    No guess is needed. Conserved totals, such as S + I in SIS with mu = 0, are taken from the
    initial state, and their zero eigenvalues are left out.
    """
    box = Box(model, params, {}, "The search for equilibria")
    system, params = box.system, box.fixed
    faces = (system,) if system.absences is None else system.faces
    searches = [(face, jax.device_get(endemic_states(face, params))) for face in faces]
    marched = [np.where(f.logs, np.exp(e.states * f.logs), e.states) for f, e in searches]
    sure = np.vstack([disease_free(system, params), *marched])
    points = _distinct(np.vstack([sure, _scattered(system, params)]), system.infected)
    found, counts = list[Equilibrium](), []
    chart = box.chart(plain=True)
    for x, state, count in _describe(chart, points) if len(points) else ():
        # Newton from scattered starts also stops anywhere on a continuum of equilibria.
        if state.residual < 1e-8 and (_isolated(state) or (x == sure).all(axis=1).any()):
            found.append(state)
            counts.append(count)
    complete = all(e.converged or (f.has_faces and found) for f, e in searches)
    complete &= system.absences is not None and not _all_invaded(chart, found)
    return Listing(found, "Equilibria", _notices(found, counts, complete) + _counting(found))
