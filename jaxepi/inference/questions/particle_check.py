"""The particle filter at one set of parameters, or at the estimates of a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.checks.particles import collapsed, filter_notices, record
from jaxepi.inference.density.noisy import Assessment
from jaxepi.inference.estimators.estimate import check_counts
from jaxepi.inference.filters.particle_filter import (
    RUNS,
    build_particle_filter,
    needs_particles,
    particle_count,
)
from jaxepi.inference.log_likelihood import total_of
from jaxepi.inference.observations.data import Data, Observations, prepare
from jaxepi.inference.posterior.parameters import at_values
from jaxepi.inference.posterior.pose import pose
from jaxepi.inference.posterior.posterior import state_space_model
from jaxepi.inference.priors.space import Priors
from jaxepi.inference.priors.terms import is_free
from jaxepi.inference.results.fit import Fit
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.support.tables import Reported

# The Gaussian filter is good enough if it is out by less than this, beyond Monte Carlo error.
_CLOSE = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Reported):
    """The log-likelihood by particles, and its Monte Carlo `error`.

    `runs` holds that of each run, and `collapses` the series and date of each value at which the
    filter collapses. With drift, `gaussian` is the Gaussian filter's log-likelihood.
    """

    log_likelihood: float
    error: float
    runs: np.ndarray
    particles: int
    least_ess: float
    median_ess: float
    collapses: tuple[tuple[str, str], ...]
    gaussian: float | None
    warnings: tuple[Notice, ...]
    _table: pd.DataFrame

    def to_pandas(self) -> pd.DataFrame:
        """For each value, its log-likelihood given those before, and the effective sample size."""
        return self._table.copy()

    def describe(self) -> str:
        words = (
            f"Log-likelihood {self.log_likelihood:.2f} ± {self.error:.2f}, from {len(self.runs)} "
            f"runs of {self.particles:,} particles\nEffective sample size: median "
            f"{self.median_ess:,.0f}, least {self.least_ess:,.0f}"
        )
        if self.gaussian is not None:
            verdict = ", which is close enough"
            if abs(self.gaussian - self.log_likelihood) > _CLOSE:
                verdict = ", but the particles are too noisy to judge it"
            verdict *= "gaussian-off" not in dict(self.warnings)
            words += f"\nThe Gaussian filter gives {self.gaussian:.2f}{verdict}"
        return words


def _table(data: Data, found: Assessment) -> pd.DataFrame:
    parts = [
        pd.DataFrame({"series": key, "date": data.dates(days), "value": values}).assign(
            log_likelihood=found.terms[at], ess=found.ess[at], collapsed=collapsed(found)[at]
        )
        for at, (key, days, values) in enumerate(data.columns())
    ]
    return pd.concat(parts).dropna(subset="value").reset_index(drop=True)


def _gaussian_notice(gaussian: float, found: Assessment) -> list[Notice]:
    if abs(gap := gaussian - found.log_likelihood) < _CLOSE + 2 * found.error:
        return []
    lost = gap > 0 and any(each.any() for each in collapsed(found))
    remedy = (
        "But particles that collapse fall short, so raise their number before you doubt it."
        if lost
        else "Do not trust a smaller gain from feedback, or fit with particles."
    )
    message = f"The Gaussian filter's log-likelihood is {gap:+.1f} from the particles'. {remedy}"
    return [Notice("gaussian-off", message)]


def _at_a_point(
    model: Model, series: Observations, params: Priors, population: float | None, start: When | None
) -> tuple[Model, Data, dict, list[Notice]]:
    if any(map(is_free, params.values())):
        density = pose(model, series, params, population, start)
        free = ", ".join(dict.fromkeys(density.space.owners))
        median = Notice(
            "prior-median", f"{free}: taken at the median of the prior, and not estimated."
        )
        return density.model, density.data, density.typical, [*density.warnings, median]
    data, notices = prepare(model, series, population, start)
    model, values = at_values(data.suited(model), data, dict(params))
    return model, data, dict(values), notices


def particle_filter(
    model: Model | Fit,
    series: Observations | None = None,
    params: Priors | None = None,
    *,
    population: float | None = None,
    start: When | None = None,
    particles: int = 5000,
    runs: int = RUNS,
    seed: int = 0,
) -> Filtered:
    """The log-likelihood of a model at `params`, or of a fit at its estimates, by particles.

    `series`, `population` and `start` are as in `fit`. Particles are whole people. But where the
    Gaussian filter would be used, they follow the same equations as it does, and so check it.

    `particles` is their number in each of the `runs`, whose scatter gives the Monte Carlo error.
    The same `seed` gives the same result.
    """
    check_counts(runs=runs, seed=seed)
    if isinstance(model, Fit) != (series is None) or (series is None) != (params is None):
        raise InputError("Pass a fit alone, or a model with its series and parameters.")
    notices: list[Notice]
    if isinstance(fit := model, Fit):
        model, data, values, notices = fit.model, fit.data, fit._values, []
        checking = bool(model.drift) and not fit.particles
    else:
        assert series is not None and params is not None
        model, data, values, notices = _at_a_point(fit, series, params, population, start)
        checking = bool(model.drift) and not needs_particles(model)
    if not (count := particle_count(model, particles)):
        raise InputError("The particle filter needs particles. Give 50 or more.")
    likelihood = build_particle_filter(model, data, count, whole=False if checking else None)
    found = likelihood.assess(values, np.random.default_rng(seed), runs=runs)
    if not np.isfinite(found.log_likelihood):
        raise ConvergenceError(
            "Every particle met a negative or infinite rate. Check the parameters, and that no "
            "flow's rate can fall below zero."
        )
    notices += filter_notices(data, found, bool(model.drift))
    gaussian = None
    if checking:
        arrays = {name: np.asarray(value, float) for name, value in values.items()}
        gaussian = float(total_of(state_space_model(model, data, values, 1e-7), arrays))
        notices += _gaussian_notice(gaussian, found)
    table = _table(data, found)
    lost, sizes = table[table["collapsed"]].astype({"date": str}), record(found, count)
    return Filtered(
        found.log_likelihood,
        found.error,
        found.totals,
        found.particles,
        sizes["least_ess"],
        sizes["median_ess"],
        tuple(zip(lost["series"], lost["date"], strict=True)),
        gaussian,
        tuple(notices),
        table,
    )
