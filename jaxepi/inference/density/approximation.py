"""How far an approximate log-likelihood is from an unbiased estimate of the true one."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

# An error up to this needs no correction.
ACCURATE = 0.5
# Errors that add up value by value change little across a posterior, so this much for each value
# is only corrected. More calls for a better approximation.
_FOR_EACH_VALUE = 0.015


class Approximation(NamedTuple):
    error: float  # The approximation less the estimate; NaN if either failed.
    doubt: float  # The estimate's Monte Carlo error.
    values: int

    @classmethod
    def of(cls, approximate: float, runs: np.ndarray, values: int) -> Self:
        """`runs` are logs of unbiased estimates."""
        runs = np.where(np.isfinite(runs), runs, -np.inf)
        if not np.isfinite(runs).any():
            return cls(np.nan, np.inf, values)
        estimate = float(logsumexp(runs) - np.log(len(runs)))
        doubt = float(np.exp(runs - estimate).std(ddof=1) / np.sqrt(len(runs)))
        return cls(float(approximate) - estimate, doubt, values)

    @property
    def allowed(self) -> float:
        return max(ACCURATE, _FOR_EACH_VALUE * self.values)

    @property
    def is_close(self) -> bool:
        return abs(self.error) + self.doubt < self.allowed

    @property
    def is_trusted(self) -> bool:
        """Whether what was fitted by it, once corrected, can be relied on."""
        return abs(self.error) < 2 * self.allowed + 2 * self.doubt and self.doubt < 0.75

    @property
    def correction(self) -> float:
        return -self.error if abs(self.error) > max(ACCURATE, 2 * self.doubt) else 0.0
