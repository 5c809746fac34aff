"""Placebos: the same fit with news that cannot have caused what people did.

Regions get one another's news. Where they are too few for that, or all hear the same, it is shifted
in time. Behaviour is a finding only if the true news gains more than every placebo.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.inference.estimators.estimate import Options, best_near
from jaxepi.inference.estimators.map import Mode
from jaxepi.inference.posterior.batch import with_one_model
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.support.progress import progress_bar

# From so many regions on, there are hundreds of ways to leave none its own news.
_SHUFFLED = 6
# The least and the greatest shift, as shares of the length of the news.
_SHIFTS = 0.15, 0.85


def require_placebo(regions: Sequence[Posterior], count: int) -> None:
    for each in regions if count else ():
        if not (each.data.heard or each.model.news):
            raise InputError(
                "A placebo replaces the news, and this model hears no series. Give it one, as in "
                'hears = "cases", or drop placebo.'
            )
        if not (each.model.drift or each.particles):
            raise InputError(
                "A placebo is set beside the test for feedback, which needs drift. Add a drift, or "
                "drop placebo."
            )


def news_of(region: Posterior) -> np.ndarray:
    heard, news = region.data.heard, region.model.news
    return heard.series.values if heard else np.asarray(news.values if news else ())


def hearing(region: Posterior, source: Posterior, values: np.ndarray) -> Posterior:
    """The region, told these `values` on the dates of the news of `source`."""
    if (heard := source.data.heard) and region.data.heard:
        series = dataclasses.replace(heard.series, values=values)
        heard = dataclasses.replace(region.data.heard, series=series)
        other = region.keeping_prior(data=dataclasses.replace(region.data, heard=heard))
        vars(other)["space"] = region.space
        return other
    assert source.model.news
    news = dataclasses.replace(source.model.news, values=values.tolist()).on_clock(
        region.data.start
    )
    policy = [news if each is region.model.news else each for each in region.model.policy]
    return region.keeping_prior(model=dataclasses.replace(region.model, policy=policy))


def is_shuffled(regions: Sequence[Posterior]) -> bool:
    distinct = {news_of(each).tobytes() for each in regions}
    return len(distinct) >= max(_SHUFFLED, len(regions) / 2)


def placebos(regions: Sequence[Posterior], count: int, seed: int) -> Iterator[list[Posterior]]:
    """`count` sets of the regions with false news."""
    rng, size, shuffled = np.random.default_rng([seed, 7]), len(regions), is_shuffled(regions)
    for share in np.linspace(*_SHIFTS, count):
        order, found = np.arange(size), []
        while shuffled and (order == np.arange(size)).any():
            order = rng.permutation(size)
        for region, source in zip(regions, (regions[at] for at in order.tolist()), strict=True):
            values = news_of(source)
            shift = 0 if shuffled else max(round(share * len(values)), 1)
            found.append(hearing(region, source, np.roll(values, shift)))
        yield with_one_model(found)


def with_placebo(
    test: Mapping[str, Any], gains: Sequence[float], shuffled: bool
) -> tuple[Any, list[Notice]]:
    """The test for feedback, given the `gains` of its placebos. One that failed is NaN."""
    known, notices = [gain for gain in gains if np.isfinite(gain)], []
    matched = sum(gain >= test["gain"] for gain in known)
    found = bool(test["found"] and known and not matched)
    if len(known) < len(gains):
        message = f"{len(gains) - len(known)} of {len(gains)} placebos could not be fitted."
        message += "" if known else " So feedback is not claimed. Try tighter priors."
        notices.append(Notice("placebo-failed", message))
    if test["found"] and matched:
        how = "the regions' news shuffled" if shuffled else "the news shifted in time"
        message = (
            f"These data do not show feedback. It gains {test['gain']:.1f} in log-likelihood, but "
            f"with {how}, {matched} of {len(known)} placebos gain as much. Do not report what "
            "describes it as a finding."
        )
        notices.append(Notice("no-feedback", message))
    return {**test, "placebo": [float(gain) for gain in gains], "found": found}, notices


def beside_placebos(
    test: Mapping[str, Any] | None,
    regions: Sequence[Posterior],
    advantage: Callable[[list[Posterior]], float],
    options: Options,
) -> tuple[Any, list[Notice]]:
    """`advantage` refits the regions with false news, and gives its log-likelihood less theirs."""
    if not (test and options.placebo):
        return test, []
    gains = []
    with progress_bar("Fitting placebos", options.placebo, options.progress) as advance:
        for each in placebos(regions, options.placebo, options.seed):
            gains.append(test["gain"] + advantage(each))
            advance(1)
    return with_placebo(test, gains, is_shuffled(regions))


def alone_beside_placebos(
    test: Mapping[str, Any] | None, density: Posterior, mode: Mode, options: Options
) -> tuple[Any, list[Notice]]:
    own = np.isin(density.space.names, test["parameters"] if test else ())
    near = [mode.point, mode.point._replace(z=np.where(own, density.prior.median, mode.point.z))]

    def advantage(false: list[Posterior]) -> float:
        found = best_near(
            mode.suited(false[0]), near, [], options, np.random.default_rng([options.seed, 8])
        )
        return float(found.point.log_likelihood - mode.point.log_likelihood) if found else np.nan

    return beside_placebos(test, [density], advantage, options)


def stated_placebo(test: Mapping[str, Any]) -> str:
    """Words that can follow those on the gain."""
    gains = [gain for gain in test.get("placebo", ()) if np.isfinite(gain)]
    if not gains:
        return "; no placebo could be fitted" if "placebo" in test else ""
    return f"; the best of {len(gains)} placebos gains {max(gains):.1f}"
