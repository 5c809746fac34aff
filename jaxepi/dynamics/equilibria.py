"""All the equilibria of a model, each with its spectrum."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi.dynamics.delay import INFINITELY_MANY
from jaxepi.dynamics.endemic import endemic_states, scatter
from jaxepi.dynamics.newton import relative_residual
from jaxepi.dynamics.results import Listing
from jaxepi.dynamics.spectrum import spectral_counts, spectral_label, spectrum, unstable_count
from jaxepi.dynamics.system import System, prepare
from jaxepi.dynamics.threshold import disease_free
from jaxepi.errors import InputError, Notice
from jaxepi.models.model import Model
from jaxepi.models.parameters import Params, is_traced


@dataclass(frozen=True)
class Equilibrium:
    """A steady state.

    `state` holds the states by name, and `outputs` whatever else the model reports. `eigenvalues`
    are per day, rightmost first; with a fixed delay they are the leading roots of the
    characteristic equation. `spectral_type` is Buonomo & Giacobbe's symbol, such as "n_1 f^1"; it
    is "degenerate" with a root on the axis, and None with a delay, where roots are endless.
    `residual` is the largest rate of change, relative to the terms that make it up.
    """

    state: dict[str, float]
    outputs: dict[str, float]
    endemic: bool
    stable: bool
    eigenvalues: np.ndarray
    spectral_type: str | None
    residual: float

    def row(self) -> dict[str, Any]:
        return {
            "kind": "endemic" if self.endemic else "disease-free",
            **self.state,
            "stable": self.stable,
            "spectral_type": self.spectral_type,
            "growth_rate": float(self.eigenvalues[0].real) if len(self.eigenvalues) else None,
        }


def require_concrete(params: Any, analysis: str, remedy: str) -> None:
    if is_traced(params):
        raise InputError(
            f"{analysis} returns a list whose length depends on the values, so it cannot run "
            f"under jit, vmap or grad. {remedy}"
        )


@jax.jit
def _candidates(system: System, params: Params) -> tuple[Array, Array]:
    present = np.random.default_rng(0).random((192, system.size)) < 0.5
    present[:48], present[48:64] = True, False
    return disease_free(system, params), scatter(system, params, present)


@jax.jit
def _examine(plain: System, params: Params, x: Array) -> tuple:
    jacobian, lag = plain.jacobian(x, params), plain.lag(params)
    roots = spectrum(jacobian, lag)
    count = (roots.real > 0).sum() if lag is None else unstable_count(jacobian, lag)
    residual = relative_residual(plain.field(x, params), jacobian, abs(x))
    return plain.quantities(x, params), roots, count, spectral_counts(roots), residual


def _describe(system: System, params: Params, x: np.ndarray) -> tuple[Equilibrium, int]:
    model = system.model
    named, roots, count, counts, residual = jax.device_get(_examine(system.plain(), params, x))
    roots = roots[np.isfinite(roots)]
    names = [*model.states, *([model.delay.name] if model.delay else [])]
    on_axis = np.abs(roots.real) <= 1e-15 * np.abs(roots).max(initial=0.0)
    label = "degenerate" if on_axis.any() else spectral_label(counts.tolist())
    return Equilibrium(
        state={name: float(named[name]) for name in names},
        outputs={name: float(value) for name, value in named.items() if name not in names},
        endemic=bool(x[system.infected].any()),
        stable=bool(count == 0 if model.delay else (on_axis | (roots.real < 0)).all()),
        eigenvalues=roots,
        spectral_type=None if model.delay else label,
        residual=float(residual),
    ), int(count)


def _distinct(candidates: np.ndarray, infected: np.ndarray) -> list[np.ndarray]:
    candidates = candidates[np.isfinite(candidates).all(axis=1)]
    floor = np.where(infected, 0.0, 1e-12 * np.abs(candidates).max(axis=0, initial=0.0))
    kept: list[np.ndarray] = []
    for x in candidates:
        if not any((np.abs(x - other) <= 1e-6 * np.abs(other) + floor).all() for other in kept):
            kept.append(x)
    return sorted(kept, key=lambda x: x[infected].sum())


def _isolated(state: Equilibrium) -> bool:
    sizes = np.abs(state.eigenvalues)
    return bool(sizes.min(initial=np.inf) > 1e-13 * sizes.max(initial=0.0))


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
    require_concrete(params, "equilibria", "Use sweep or stability_map for many values.")
    system, params = prepare(model, params)
    system.require_autonomous("The search for equilibria")
    endemic = jax.device_get(endemic_states(system, params))
    marched = np.where(system.logs, np.exp(endemic.states * system.logs), endemic.states)
    free, scattered = jax.device_get(_candidates(system, params))
    sure = np.vstack([free, marched])
    described = []
    for x in _distinct(np.vstack([sure, scattered]), system.infected):
        state, count = _describe(system, params, x)
        # Newton from scattered starts also stops anywhere on a continuum of equilibria.
        if state.residual < 1e-8 and (_isolated(state) or (x == sure).all(axis=1).any()):
            described.append((state, count))
    found, counts = [state for state, _ in described], [count for _, count in described]
    complete = bool(endemic.converged) or (system.has_faces and bool(found))
    return Listing(found, "Equilibria", _notices(found, counts, complete))
