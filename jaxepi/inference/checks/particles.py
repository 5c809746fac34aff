"""What a user should know of a particle filter's runs: its error, and where it collapses."""

from collections.abc import Iterable
from typing import TypedDict

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.density.noisy import Assessment
from jaxepi.inference.filters.bootstrap import IMPOSSIBLE
from jaxepi.inference.observations.data import Data
from jaxepi.series.series import table_date
from jaxepi.series.wording import listing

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


def record(found: Assessment, count: int) -> ParticleRecord:
    least, median = np.nanquantile(np.hstack(found.ess), [0, 0.5]).tolist()
    return ParticleRecord(
        count=count,
        error=found.error,
        final_count=found.particles,
        least_ess=least,
        median_ess=median,
    )


def collapsed(found: Assessment) -> list[np.ndarray]:
    return [each < min(_LEAST_ESS, found.particles / 10) for each in found.ess]


def _named(data: Data, marked: list[np.ndarray]) -> list[str]:
    """For each series with a marked value, its name and their dates."""
    found = []
    for number, (key, days, _) in enumerate(data.columns()):
        dates = data.dates(days[places := np.flatnonzero(marked[number])])
        dated = dates.dtype.kind == "M"
        labels: Iterable[object] = dates.astype("M8[D]") if dated else map("day {:g}".format, dates)
        name = key
        if number < len(data.observed):
            series = data.observed[number].series
            name, labels = series.name, (table_date(series, at) for at in places.tolist())
        found += [f"'{name}' on {listing(map(str, labels))}"] if len(dates) else []
    return found


def filter_notices(data: Data, found: Assessment, outliers: bool) -> list[Notice]:
    """With `outliers` a stray value is part of the model, and is told of elsewhere."""
    notices = []
    if where := _named(data, collapsed(found)):
        least = np.nanmin(np.hstack(found.ess))
        message = (
            f"The particle filter collapses at {'; '.join(where)}: the effective sample size falls "
            f"to {least:.3g} of {found.particles:,}. The model finds those values "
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
    if (sd := found.totals.std(ddof=1)) > _NOISY or found.error > 1:
        message = (
            f"Runs of the filter differ with an sd of {sd:.2g}, so the log-likelihood may be "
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
