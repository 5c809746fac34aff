"""A smooth surface through noisy heights: a quadratic whose coefficients change along the way.

It is a Gaussian process. A plain quadratic would run straight off a ridge that bends, and so give
intervals that are too narrow. Many ridges are straight on another scale, as that of a sum is in
the parameters themselves and not in their logs, so each coordinate also has a Box–Cox power. Those
powers, the noise, and how the coefficients change are those under which the heights are likeliest.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy  # Its parts load on first use.
from scipy.special import exprel

# The usual sds of the coefficients of degree 1 and 2, and of the changes in those of degree 0 to 2.
_SIZES = (1.0, 0.1, 0.5, 0.4, 0.04)
_LEVEL_SD = 30.0


class Frame(NamedTuple):
    """What was known before the runs. `metric` is about the curvature, but positive definite."""

    origin: np.ndarray
    curvature: np.ndarray
    metric: np.ndarray
    unit: np.ndarray
    noise: float


class _Kernel(NamedTuple):
    products: np.ndarray
    nearness: np.ndarray
    changing: np.ndarray  # The part of the covariance that fades with distance.
    whole: np.ndarray


@dataclass(frozen=True, eq=False)
class Metamodel:
    """`spread` is each height's own sd, beside the noise. Points are rows."""

    frame: Frame
    z: np.ndarray
    heights: np.ndarray
    spread: np.ndarray
    # The logs of the factors on the noise, on `_SIZES` and on each length; and then the powers.
    settings: np.ndarray

    @cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.frame.metric)

    @property
    def noise(self) -> float:
        return float(max(self.frame.noise, 0.05) * np.exp(self.settings[0]))

    @cached_property
    def _variances(self) -> np.ndarray:
        return np.square(np.exp(self.settings[1:6]) * _SIZES)

    @cached_property
    def _lengths(self) -> np.ndarray:
        sds = np.sqrt(np.diag(np.linalg.inv(self.frame.metric)))
        return np.minimum(4 * sds, 2 * self.frame.unit) * np.exp(self.settings[6 : -len(sds)])

    def _scaled(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points from the origin, each coordinate on its own scale; and the slope of that."""
        away, unit = z - self.frame.origin, self.frame.unit
        bend = away / unit * self.settings[-len(unit) :]
        return away * exprel(bend), np.exp(bend)

    @cached_property
    def _x(self) -> np.ndarray:
        return self._scaled(self.z)[0]

    def _kernel(self, left: np.ndarray, right: np.ndarray) -> _Kernel:
        products, sizes = left @ self.frame.metric @ right.T, self._variances
        left, right = left / self._lengths, right / self._lengths
        nearness = np.exp(left @ right.T - (left**2).sum(1)[:, None] / 2 - (right**2).sum(1) / 2)
        changing = nearness * (sizes[2] + products * (sizes[3] + sizes[4] * products))
        whole = _LEVEL_SD**2 + products * (sizes[0] + sizes[1] * products) + changing
        return _Kernel(products, nearness, changing, whole)

    def _slopes(self, x: np.ndarray, kernel: _Kernel, weights: np.ndarray) -> np.ndarray:
        """At each x, of the sum of its covariances with the runs, times their `weights`."""
        (products, nearness, changing, _), sizes = kernel, self._variances
        steep = sizes[0] + 2 * sizes[1] * products + nearness * (sizes[3] + 2 * sizes[4] * products)
        pulls = changing * weights
        towards = (pulls @ self._x - pulls.sum(axis=1)[:, None] * x) / self._lengths**2
        return steep * weights @ self._x @ self.frame.metric + towards

    def _foreseen(self, x: np.ndarray) -> np.ndarray:
        return self.heights.max() - (x @ self.frame.curvature * x).sum(axis=1) / 2

    @cached_property
    def _own(self) -> _Kernel:
        return self._kernel(self._x, self._x)

    @cached_property
    def _factor(self) -> np.ndarray:
        noises = self.noise**2 + self.spread**2 + 1e-9 * np.diag(self._own.whole)
        return scipy.linalg.cholesky(
            self._own.whole + np.diag(noises), lower=True, check_finite=False
        )

    @cached_property
    def _inverse(self) -> np.ndarray:
        half = scipy.linalg.lapack.dpotri(self._factor, lower=True)[0]
        return half + half.T - np.diag(np.diag(half))

    @cached_property
    def _surprises(self) -> np.ndarray:
        return self.heights - self._foreseen(self._x)

    @cached_property
    def _weights(self) -> np.ndarray:
        return scipy.linalg.cho_solve((self._factor, True), self._surprises, check_finite=False)

    def _misfit(self) -> tuple[float, np.ndarray]:
        """Minus the log posterior of the `settings`, each a unit normal, and its gradient."""
        (products, nearness, changing, _), weights = self._own, self._weights
        slack = self._inverse - np.outer(weights, weights)
        near, squares, fading = slack * nearness, products**2, slack * changing
        sums = [np.vdot(slack, products), np.vdot(slack, squares), near.sum()]
        sums += [np.vdot(near, products), np.vdot(near, squares)]
        scaled, away = self._x / self._lengths, self.z - self.frame.origin
        lengths = fading.sum(axis=0) @ scaled**2 - (fading @ scaled * scaled).sum(axis=0)
        moves = self._slopes(self._x, self._own, slack)
        moves += weights[:, None] * self._x @ self.frame.curvature
        bend = away / self.frame.unit * self.settings[-len(lengths) :]
        by_power = away**2 / self.frame.unit * (exprel(bend + 1e-5) - exprel(bend - 1e-5)) / 2e-5
        powers = (moves * by_power).sum(axis=0)
        slopes = np.r_[self.noise**2 * np.trace(slack), self._variances * sums, lengths, powers]
        value = self._surprises @ weights / 2 + np.log(np.diag(self._factor)).sum()
        return value + self.settings @ self.settings / 2, slopes + self.settings

    def tuned(self) -> Self:
        # Left to itself, it could take a surface for a plain quadratic on too few runs.
        size = len(self.frame.unit)
        bounds = [(-3, 3)] * 3 + [(-0.5, 3)] * 3 + [(-2.5, 2)] * size + [(-1.5, 1.5)] * size
        found = scipy.optimize.minimize(
            lambda settings: replace(self, settings=settings)._misfit(),
            self.settings,
            jac=True,
            bounds=bounds,
            options={"maxfun": 20},
        )
        return replace(self, settings=found.x)

    @property
    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each height less what the others foretell of it, and the precision of that."""
        return self._weights / np.diag(self._inverse), np.diag(self._inverse)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        x = self._scaled(z)[0]
        return self._foreseen(x) + self._kernel(x, self._x).whole @ self._weights

    def doubt(self, z: np.ndarray, base: np.ndarray) -> np.ndarray:
        """The variance of each height less that at its `base`."""
        one, other = (self._scaled(each)[0] for each in np.broadcast_arrays(z, base))
        known = self._kernel(one, self._x).whole - self._kernel(other, self._x).whole
        known = scipy.linalg.solve_triangular(self._factor, known.T, lower=True, check_finite=False)
        pairs = (one, one), (other, other), (one, other)
        first, second, shared = (np.diag(self._kernel(*pair).whole) for pair in pairs)
        return np.maximum(first + second - 2 * shared - (known**2).sum(axis=0), 0.0)

    def gradient(self, z: np.ndarray) -> np.ndarray:
        x, stretch = self._scaled(z)
        slopes = self._slopes(x, self._kernel(x, self._x), self._weights)
        return (slopes - x @ self.frame.curvature) * stretch

    def curvature(self, z: np.ndarray, reach: float = 0.5) -> np.ndarray:
        """Minus the Hessian at each point, as a mean over `reach` sds each way."""
        steps = reach * np.linalg.inv(self.root)
        changes = [self.gradient(each - steps) - self.gradient(each + steps) for each in z]
        found = self.root @ np.array(changes) / (2 * reach)
        return (found + found.mT) / 2
