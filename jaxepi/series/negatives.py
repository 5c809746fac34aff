"""What to do with negative corrections."""

from collections.abc import Callable

import numpy as np

from jaxepi.errors import Notice
from jaxepi.series.wording import listing, option

NEGATIVE_CHOICES = ("keep", "missing", "spread")


def treated(
    given: np.ndarray, negative: str, name: str, label: Callable[[int], str]
) -> tuple[np.ndarray, Notice]:
    """Keep negative values, make them missing, or spread them over earlier ones; and say so."""
    found = np.flatnonzero(given < 0).tolist()
    values = given.copy()
    if negative != "keep":
        values[found] = np.nan
    unplaced = 0.0
    for i in found if negative == "spread" else ():
        unplaced += _take_from(values[:i], -given[i])
    spread = f"To take them from earlier values instead, give {option('negative', 'spread')}."
    outcome = {
        "keep": f"They are kept here, and a fit treats them as missing. {spread}",
        "missing": f"They are treated as missing. {spread}",
        "spread": "They were taken from earlier values in proportion, and are themselves missing.",
    }[negative]
    if unplaced:
        outcome += f" The earlier values fell short by {unplaced:,.10g}."
    places = listing((f"{given[i]:,.10g} on {label(i)}" for i in found), most=4)
    return values, Notice("negative-count", f"'{name}' has negative values: {places}. {outcome}")


def _take_from(earlier: np.ndarray, amount: float) -> float:
    """Lower `earlier` in place, whole numbers staying whole; return what it could not give."""
    positive = earlier > 0
    old = earlier[positive]
    if old.sum() <= amount:
        earlier[positive] = 0
        return amount - old.sum()
    new = old * (1 - amount / old.sum())
    if amount % 1 == 0 and (old % 1 == 0).all():
        # Largest remainders (Hamilton's method) keep the total exact.
        whole = np.floor(new)
        whole[
            np.argsort(whole - new, kind="stable")[: round(old.sum() - amount - whole.sum())]
        ] += 1
        new = whole
    earlier[positive] = new
    return 0.0
