"""Tsit5's interpolant, with no matrix product.

XLA compiles a loop into one kernel only if it holds no library call. diffrax's form becomes such a
call when a step's end carries a derivative, as it does for a date or a delay, and the gradient then
takes ten times as long.
"""

from typing import Any

import diffrax
from jax import Array

from jaxepi.solve.solvers import Unrolled, _combine

# The coefficients of θ⁴ in Tsitouras, Comput. Math. Appl. 62:770 (2011). The values and slopes at
# the two ends fix the rest of the quartic.
_QUARTIC = (
    *(-1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902),
    *(47.37952196281928, -34.87065786149661, 2.5),
)


class Quartic:
    def __init__(self, *, t0: Any, t1: Any, y0: Array, y1: Array, k: Array) -> None:
        self.t0, self.y0 = t0, y0
        self.length = t1 - t0 + (t1 == t0)
        rise, bulge = y1 - y0, _combine(_QUARTIC, list(k))
        self.terms = (
            k[0],
            3 * rise - 2 * k[0] - k[-1] + bulge,
            k[0] + k[-1] - 2 * (rise + bulge),
            bulge,
        )

    def evaluate(self, t: Any) -> Array:
        share, (first, second, third, fourth) = (t - self.t0) / self.length, self.terms
        return self.y0 + share * (first + share * (second + share * (third + share * fourth)))


class Tsit5(Unrolled):
    @property
    def interpolation_cls(self) -> Any:
        return Quartic


FAST = Tsit5(diffrax.Tsit5())
