"""The tests out of which a series counts the positives."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.errors import InputError, Notice
from jaxepi.series.series import Series, days_since, table_date
from jaxepi.series.wording import listing


def aligned(trials: Series | ArrayLike, series: Series) -> np.ndarray:
    """The trials of each interval of the series; NaN where they are not known."""
    if isinstance(trials, Series):
        edges = (days_since(trials.start, series.start) + trials.edges).round(6)
        known = dict(zip(pairwise(edges), trials.values, strict=True))
        own = series.edges.round(6)
        found = np.array([known.get(span, np.nan) for span in pairwise(own)])
        if np.isnan(found).all():
            raise InputError(
                f"The trials and '{series.name}' share no interval. Read both with the same "
                "options, such as weekly."
            )
        return found
    try:
        return np.broadcast_to(np.asarray(trials, float), len(series)).copy()
    except (TypeError, ValueError):
        raise InputError(
            f"trials must be a Series, one number, or {len(series)} numbers: one for each value of "
            f"'{series.name}'."
        ) from None


def checked(series: Series, trials: np.ndarray) -> tuple[Series, np.ndarray, list[Notice]]:
    """A value with no trials becomes missing. It is predicted for as many as the one before had."""
    positives, usable = series.values, np.isfinite(trials) & (trials > 0)
    faults = {
        "trials must be whole numbers": np.abs(trials - np.rint(trials)) > 1e-6,
        "there cannot be more positives than trials": (trials >= 0) & (positives > trials + 1e-6),
    }
    for rule, broken in faults.items():
        if broken.any():
            at = int(broken.argmax())
            raise InputError(
                f"'{series.name}' has {positives[at]:,.10g} out of {trials[at]:,.10g} on "
                f"{table_date(series, at)}, but {rule}. Check the columns, or sum to weeks, or "
                "mark the value missing."
            )
    if not (usable & np.isfinite(positives)).any():
        raise InputError(f"No value of '{series.name}' has any trials. Check that column.")
    lost = np.flatnonzero(~usable & np.isfinite(positives) & (trials != 0)).tolist()
    message = (
        f"The trials of '{series.name}' are missing or negative on "
        f"{listing(table_date(series, at) for at in lost)}, so those values are left out."
    )
    last = np.maximum.accumulate(np.where(usable, np.arange(len(trials)), usable.argmax()))
    series = replace(series, values=np.where(usable, positives, np.nan))
    return series, np.rint(trials[last]), [Notice("missing-trials", message)] * bool(lost)
