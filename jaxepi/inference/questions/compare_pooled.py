"""Ranking pooled fits of the same regions, by AIC."""

from collections.abc import Callable, Collection, Mapping

import pandas as pd

from jaxepi.errors import InputError, Notice
from jaxepi.inference.results.fit import Fit
from jaxepi.inference.results.pooled_fit import PooledFit
from jaxepi.series.wording import listing


def _first(whole: PooledFit) -> Fit:
    return whole.fits[min(whole.fits)]


def _row(whole: PooledFit) -> dict[str, float]:
    own = len(_first(whole).parameters) - len(whole.shared)
    count, best = len(whole.shared) + own * len(whole.fits), whole.log_likelihood
    row = {"parameters": count, "log_likelihood": best, "aic": 2 * (count - best)}
    return row | ({"gain": whole.feedback["gain"]} if whole.feedback else {})


def rank_pooled(
    fits: Mapping[str, PooledFit], data_of: Callable[[Fit], object], doubts: Collection[str]
) -> tuple[pd.DataFrame, list[Notice]]:
    (first, base), *others = fits.items()
    for name, other in others:
        if apart := sorted(base.fits.keys() ^ other.fits.keys()):
            raise InputError(
                f"'{first}' and '{name}' are not fits of the same regions: only one has "
                f"{listing(apart)}. Mend that region's data, or leave it out of both with where."
            )
        # A region's fit may be slow to make, so one speaks for the series of them all.
        if data_of(_first(base)) != data_of(_first(other)):
            raise InputError(
                f"'{first}' and '{name}' are not fits of the same data. Give both the same series."
            )
    table = pd.DataFrame.from_dict({name: _row(each) for name, each in fits.items()}, "index")
    table.insert(3, "aic_diff", table["aic"] - table["aic"].min())
    told: dict[Notice, list[str]] = {}
    for name, each in fits.items():
        for notice in dict.fromkeys(x for x in each.warnings if x.code in doubts):
            told.setdefault(notice, []).append(name)
    notices = [
        Notice(code, f"{', '.join(names)}: " * (len(names) < len(fits)) + message)
        for (code, message), names in told.items()
    ]
    message = (
        "These fits pool different parameters. AIC counts one for each region, which is too many "
        "where the regions are alike, so it favours the fit that pools fewer."
    )
    unlike = len({len(each.pooled) for each in fits.values()}) > 1
    return table.sort_values("aic"), notices + [Notice("pooled-aic", message)] * unlike
