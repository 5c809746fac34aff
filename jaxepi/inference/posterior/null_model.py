"""The null model of a fit with feedback: the same, with none.

It is given what is most easily mistaken for feedback: drift that reverts, and a season.
"""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.inference.posterior.parameters import (
    acting_parameters,
    drift_parameters,
    likelihood_parameters,
)
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.priors.named import ESTIMATE, Prior
from jaxepi.inference.priors.space import resolve_prior
from jaxepi.models.arrays import placeholders
from jaxepi.models.drift import Drift
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter

# With all of these at 0, the built-in parts pay no heed to the news.
_STRENGTHS = ("zeta", "p_slope", "phi_slope")
_YEAR = 364


@dataclass(frozen=True)
class _Season:
    """A policy that gives a parameter a yearly cycle, of any size and phase."""

    on: str

    def factor(self, t: Array, params: Params) -> Array:
        phase = 2 * jnp.pi * t / 365
        return jnp.exp(params["null cos"] * jnp.cos(phase) + params["null sin"] * jnp.sin(phase))

    def breakpoints(self, params: Params) -> Array:
        return jnp.zeros(0)

    def parameters(self) -> dict[str, Parameter]:
        return dict.fromkeys(("null cos", "null sin"), Parameter(typical=0.0, spread=0.5))


def _silenced(density: Posterior) -> tuple[Model, dict[str, np.ndarray]] | None:
    """The model with no feedback, and the parameters that make it so; None if it has none."""
    model, typical = density.model, density.typical
    zeros = {name: 0 * typical[name] for name in _STRENGTHS if name in model.usage(typical).read}
    silent = model.without_feedback()
    watched = any(each.quantity in ("information", "M") for each in density.data.observed)
    if silent is None or (watched and zeros):
        return (model, zeros) if any(np.any(typical[name]) for name in zeros) else None
    # A reaction that is fixed at zero is no feedback.
    count, y = len(silent.states), model.start(typical) * 0.8 + 0.01
    same = all(
        np.allclose(model(t, y, typical)[:count], silent(t, y[:count], typical), 1e-12, 0)
        for t in np.linspace(0, density.data.end, 3)
    )
    return None if same else (silent, {})


def null_model(density: Posterior) -> tuple[Posterior, str] | None:
    """With words for what it has instead. None if there are no innovations, or no feedback."""
    if not (density.model.drift or density.particles) or (silenced := _silenced(density)) is None:
        return None
    (model, zeros), data = silenced, density.data
    given = {**density.parameters, **zeros}
    acting = acting_parameters(model, data, density.typical) - set(zeros)
    factors = {role for each in data.observed for role in (each.reporting, each.scale)}
    drift = [each for each in model.drift if each.on in acting]
    if density.model.drift and "beta" in acting and "beta" not in (each.on for each in drift):
        heavy = [each.steps for each in density.model.drift if each.is_heavy]
        drift.append(Drift("beta", steps=heavy[0] if heavy else "normal"))
    rates = [each.on for each in drift if each.on not in factors]
    for index, each in enumerate(drift):
        if each.on in rates:
            drift[index] = dataclasses.replace(each, timescale=f"null timescale {each.on}")
            # Wide enough to hold a random walk.
            given[f"null timescale {each.on}"] = Prior("lognormal", {"median": 300, "sigma": 2})
    span = data.end - min(data.edges(each)[0] for each in data.observed)
    seasonal = bool(rates and span >= _YEAR)
    season = [_Season("beta" if "beta" in rates else rates[0])] if seasonal else []
    model = dataclasses.replace(model, drift=drift, policy=(*model.policy, *season))  # type: ignore[arg-type]
    added = drift_parameters(model) | (season[0].parameters() if season else {})
    added.pop("outliers", None)
    given = {name: resolve_prior(name, ESTIMATE, kind) for name, kind in added.items()} | given
    used = {*model.usage(placeholders(given)).read, *likelihood_parameters(model, data)}
    kept = {name: value for name, value in given.items() if name in used}
    description = "reverting drift" + " and a season" * seasonal if drift else "chance alone"
    return Posterior(model, data, kept, density.particles), description
