"""What a series looked like on each day on which it was published."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Versions:
    """A row for each value when it was first known, and each time it changed, in order of `known`.

    Days are ordinals of dates, or day numbers, so a series may be cut and keep its versions.
    """

    starts: np.ndarray
    """The first day of each row's interval."""
    known: np.ndarray
    values: np.ndarray
    published: np.ndarray
    """Each day on which the table came out, whether or not this series changed."""
    negative: str = "keep"
    """What is done with the negative values of each version."""

    def until(self, day: float) -> "Versions":
        kept = self.known <= day
        return replace(
            self,
            starts=self.starts[kept],
            known=self.known[kept],
            values=self.values[kept],
            published=self.published[self.published <= day],
        )

    def table(self, starts: np.ndarray, days: np.ndarray) -> np.ndarray:
        """The values of the intervals that open on `starts`, in a row for each of the `days`."""
        column = np.searchsorted(starts, self.starts - 1e-4).clip(max=len(starts) - 1)
        row = np.searchsorted(days, self.known)
        used = np.flatnonzero((abs(starts[column] - self.starts) < 1e-4) & (row < len(days)))
        newest = np.full((len(days), len(starts)), -1)
        np.maximum.at(newest, (row[used], column[used]), used)
        return np.append(self.values, np.nan)[np.maximum.accumulate(newest)]
