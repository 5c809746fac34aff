"""Several runs of the filter at one point: the likelihood, its Monte Carlo error, and collapses."""

from typing import NamedTuple, TypedDict

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxepi.custom_types import Params
from jaxepi.errors import Notice
from jaxepi.inference.filters.bootstrap import IMPOSSIBLE, ParticleFilter, Run, wide_jit
from jaxepi.inference.observations.data import Data
from jaxepi.series.wording import listing
from jaxepi.support.threads import map_threads

RUNS = 8
# The filter has collapsed where fewer particles than this count, and under a tenth of them.
_LEAST_ESS = 20
# Beyond this sd of one run, the mean of a few is low and its error unsure.
_NOISY = 1.5


class ParticleRecord(TypedDict):
    count: int  # In the search.
    error: float  # The Monte Carlo error of the log-likelihood.
    final_count: int  # In the runs that gave it, and the effective sample sizes.
    least_ess: float
    median_ess: float


class Assessment(NamedTuple):
    """The lists have an array for each channel, with an entry for each value."""

    log_likelihood: float
    error: float
    totals: np.ndarray  # Of each run.
    particles: int
    terms: list[np.ndarray]
    ess: list[np.ndarray]  # NaN where the value is missing.
    outlying: list[np.ndarray]
    failed: float
    attack_rate: float

    @property
    def sd(self) -> float:
        """Of one run."""
        return float(self.totals.std(ddof=1))

    @property
    def least_ess(self) -> float:
        return float(np.nanmin(np.hstack(self.ess)))

    @property
    def median_ess(self) -> float:
        return float(np.nanmedian(np.hstack(self.ess)))

    @property
    def collapsed(self) -> list[np.ndarray]:
        return [each < min(_LEAST_ESS, self.particles / 10) for each in self.ess]

    def record(self, count: int) -> ParticleRecord:
        return ParticleRecord(
            count=count,
            error=self.error,
            final_count=self.particles,
            least_ess=self.least_ess,
            median_ess=self.median_ess,
        )


def log_mean_exp(logs: np.ndarray) -> tuple[float, float]:
    """The log of the mean likelihood, and its standard error.

    That is the jackknife's, but no less than that of the mean log, which few runs judge better.
    """
    count = len(logs)
    others = logsumexp(np.where(np.eye(count, dtype=bool), -np.inf, logs), axis=1)
    error = max(others.std() * np.sqrt(count - 1), logs.std(ddof=1) / np.sqrt(count))
    return float(logsumexp(logs) - np.log(count)), float(error)


def keys_from(rng: np.random.Generator, count: int) -> list[Array]:
    return [jax.random.key(seed) for seed in rng.integers(2**63, size=count)]


@wide_jit
def _run(likelihood: ParticleFilter, params: Params, key: Array) -> Run:
    return likelihood.run(params, key)


def each_run(
    likelihood: ParticleFilter, params: Params, rng: np.random.Generator, runs: int
) -> list[Run]:
    arrays = {name: np.asarray(value, float) for name, value in params.items()}
    keys = keys_from(rng, runs)
    return map_threads(lambda key: jax.device_get(_run(likelihood, arrays, key)), keys)


def assess(
    likelihood: ParticleFilter, params: Params, rng: np.random.Generator, runs: int = RUNS
) -> Assessment:
    found = each_run(likelihood, params, rng, runs)
    totals = np.array([run.total for run in found])
    readings = jax.tree.map(lambda *each: np.stack(each), *(run.readings for run in found))
    ess = likelihood.by_value(np.median(readings.ess, axis=0))
    return Assessment(
        *(log_mean_exp(totals) if np.isfinite(totals).all() else (np.nan, np.nan)),
        totals=totals,
        particles=likelihood.size,
        terms=likelihood.by_value(readings.log_density.mean(axis=0)),
        ess=[np.where(c.seen, x, np.nan) for c, x in zip(likelihood.channels, ess, strict=True)],
        outlying=likelihood.by_value(readings.outlying.mean(axis=0)),
        failed=float(np.mean([run.failed.sum() for run in found])),
        attack_rate=float(np.mean([run.attack_rate for run in found])),
    )


def _named(data: Data, marked: list[np.ndarray]) -> list[str]:
    """For each series with a marked value, its name and their dates."""
    found = []
    for number, (key, days, _) in enumerate(data.columns()):
        dates = data.dates(days[marked[number]])
        labels = dates.astype("M8[D]") if dates.dtype.kind == "M" else map("day {:g}".format, dates)
        name = data.observed[number].series.name if number < len(data.observed) else key
        found += [f"'{name}' on {listing(map(str, labels))}"] if len(dates) else []
    return found


def filter_notices(data: Data, found: Assessment, outliers: bool) -> list[Notice]:
    """With `outliers` a stray value is part of the model, and is told of elsewhere."""
    notices = []
    if where := _named(data, found.collapsed):
        message = (
            f"The particle filter collapses at {'; '.join(where)}: the effective sample size falls "
            f"to {found.least_ess:.3g} of {found.particles:,}. The model finds those values "
            "surprising. Check them, or raise particles."
        )
        notices.append(Notice("filter-collapse", message))
    if not outliers and (where := _named(data, [each > 0.5 for each in found.outlying])):
        message = (
            f"No particle could give {'; '.join(where)}. Each such value is given a likelihood of "
            f"under {IMPOSSIBLE:g}, so the total is arbitrary. If the infection had died out, let "
            "it be imported; otherwise mark those values missing, or widen the noise."
        )
        notices.append(Notice("impossible-values", message))
    if found.sd > _NOISY or found.error > 1:
        message = (
            f"Runs of the filter differ with an sd of {found.sd:.2g}, so the log-likelihood may be "
            f"low by more than its error. Raise particles above {found.particles:,}."
        )
        notices.append(Notice("noisy-likelihood", message))
    if found.failed > 0.01:
        message = (
            "Some particles met a negative or infinite rate and were dropped, which lowers the "
            f"log-likelihood by about {found.failed:.2g}. Check the model's rates."
        )
        notices.append(Notice("failed-solves", message))
    return notices
