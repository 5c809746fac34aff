"""The grid of intervals on which a table's dates lie: an even step in days, or calendar months."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import UNIX_EPOCH
from jaxepi.series.wording import option

_UNIX_EPOCH = UNIX_EPOCH.toordinal()
_TOLERANCE = 1e-3  # of a step: day numbers such as 0.3333 are rounded


def day_label(day: float, dated: bool) -> str:
    return date.fromordinal(int(day)).isoformat() if dated else f"day {day:.10g}"


@dataclass(frozen=True)
class Grid:
    """Interval 0 starts at `anchor`. Both it and `step` count months if `monthly`, else days."""

    anchor: float
    step: float
    monthly: bool = False

    def position(self, days: np.ndarray) -> np.ndarray:
        """The number of the interval that each date names; a fraction if it names none."""
        position = ((_months(days) if self.monthly else days) - self.anchor) / self.step
        nearest = np.rint(position)
        return np.where(abs(position - nearest) < _TOLERANCE, nearest, position)

    def starts(self, intervals: np.ndarray) -> np.ndarray:
        units = self.anchor + self.step * intervals
        return _first_days(units) if self.monthly else units.astype(float)

    def between(self, low: float, high: float) -> tuple[int, int]:
        """The first and the last interval that start from `low` to `high`."""
        # The month after the one that holds the day before `low` is the first to start in time.
        before = _first_days(_months(np.array([low - 1])) + 1) if self.monthly else np.array([low])
        return int(np.ceil(self.position(before)[0])), int(self.position(np.array([high]))[0] // 1)


def _months(days: np.ndarray) -> np.ndarray:
    stamps = (days - _UNIX_EPOCH).astype(np.int64).astype("datetime64[D]")
    return stamps.astype("datetime64[M]").astype(np.int64)


def _first_days(months: np.ndarray) -> np.ndarray:
    stamps = months.astype(np.int64).astype("datetime64[M]").astype("datetime64[D]")
    return stamps.astype(np.int64) + float(_UNIX_EPOCH)


def _is_monthly(days: np.ndarray) -> bool:
    """Whether the dates are on one day of their months, or all on the last."""
    months = _months(days)
    into, left = days - _first_days(months), _first_days(months + 1) - days
    return len(days) > 1 and bool(np.ptp(into) == 0 or (left == 1).all())


def is_gap_free(days: np.ndarray) -> bool:
    """Whether sorted, distinct dates follow each other at one step."""
    return len(set(np.diff(_months(days) if _is_monthly(days) else days))) <= 1


def find_grid(days: np.ndarray, dated: bool, step: float | str | None) -> tuple[Grid, list[Notice]]:
    """The grid of sorted, distinct days."""
    if step == "month" and not dated:
        raise InputError("A step of a month needs dates, and the table has day numbers.")
    if step == "month" or (step is None and dated and _is_monthly(days)):
        return _monthly_grid(days, step is not None)
    if step is None and len(days) == 1:
        raise InputError(
            f"There is only one date, {day_label(days[0], dated)}, so the length of its interval "
            f"is unknown. Check the filter, or state {option('step', 1)}."
        )
    gaps = np.diff(days)
    if step is None:
        shortest = gaps[gaps < gaps.min() * (1 + 10 * _TOLERANCE)].mean()
        length = (days[-1] - days[0]) / np.rint(gaps / shortest).sum()
        length = length if abs(length / shortest - 1) < _TOLERANCE else shortest
    grid = Grid(float(days[0]), float(length if step is None else step))
    off = grid.position(days) % 1 != 0
    usual = float(np.median(gaps)) if len(gaps) else grid.step
    if off.any() or (step is None and usual >= 5 * grid.step):
        odd = off[1:] if step is not None else abs(gaps / usual - np.rint(gaps / usual)) > 0.01
        at = int(np.argmax(odd if odd.any() else gaps != usual))
        raise InputError(
            f"The dates are unevenly spaced: {day_label(days[at + 1], dated)} comes {gaps[at]:g} "
            f"days after the one before, and the step is {usual if step is None else step:g} days. "
            "Correct it, or keep to an even stretch with from and to (--from, --to); if each row "
            f"covers one day and the other days are missing, state {option('step', 1)}."
        )
    return grid, [] if step is not None else _slower_stretch(days, grid.step, dated)


def _monthly_grid(days: np.ndarray, stated: bool) -> tuple[Grid, list[Notice]]:
    months = _months(days)
    step = 1 if stated else int(np.gcd.reduce(np.diff(months)))
    notices = []
    if not stated and ((days != _first_days(months)).any() or (step == 12 and months[0] % 12)):
        message = (
            f"The dates are whole months apart, so {day_label(days[0], True)} was taken to name "
            f"the {step} month(s) from the first of its month."
        )
        notices.append(Notice("guessed-dates", message))
    return Grid(float(months[0]), step, monthly=True), notices


def _slower_stretch(days: np.ndarray, step: float, dated: bool) -> list[Notice]:
    """Agencies go from daily to weekly reports, whose rows then cover more than a step."""
    gaps = np.diff(days)
    slow = (gaps[2:] > 1.5 * step) & (gaps[2:] == gaps[1:-1]) & (gaps[2:] == gaps[:-2])
    if not slow.any():
        return []
    at = int(np.argmax(slow))
    message = (
        f"From {day_label(days[at], dated)} the rows come every {gaps[at]:g} days, but each was "
        f"read as covering {step:g}. If they cover more, read that stretch alone with from and to."
    )
    return [Notice("uneven-dates", message)]
