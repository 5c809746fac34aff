"""The ranges of a search, as the unit box.

A parameter is c·sinh(a + b·u) for u from 0 to 1: logarithmic in a positive range, and linear
close to zero in a range that holds zero.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.derivatives import Chart
from jaxepi.dynamics.equilibria.endemic import Endemic, endemic_states
from jaxepi.dynamics.equilibria.seasons import unforced
from jaxepi.dynamics.equilibria.system import System, bind, structure
from jaxepi.errors import InputError
from jaxepi.models.model import Model
from jaxepi.models.parameters import is_traced
from jaxepi.support.program import TieredProgram, may_interpret

# The low and the high end of a parameter.
type Span = Sequence[float] | np.ndarray

# How close a search comes to an end that the parameter cannot take, as a share of the range.
_OPEN_END = 1e-8
# The interpreter searches so many places in the time of a few, if the model has few states.
_TOGETHER, _FEW_STATES = 33, 12


def _checked_range(name: str, span: Span) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(span, str) else span)
    except (TypeError, ValueError):
        raise InputError(f"{name} = {span!r} is not a range. Give {name}=(low, high).") from None
    if not -np.inf < low < high < np.inf:
        raise InputError(
            f"The range of {name}, from {low:g} to {high:g}, is not usable. Give two finite "
            "numbers, the lower first."
        )
    return low, high


def is_wide(span: Sequence[float]) -> bool:
    """Whether a range is drawn in logarithms."""
    return span[0] > 0 and span[1] > 30 * span[0]


@TieredProgram
def _searched(system: System, params: Params) -> Endemic:
    return jax.vmap(lambda own: endemic_states(system, own))(params)


class Box:
    """A model with its fixed parameters, and ranges of the others."""

    def __init__(
        self,
        model: Model,
        params: Params,
        ranges: Mapping[str, Span],
        analysis: str,
        *,
        seasonal: bool = False,
    ) -> None:
        """The model may change with time only if the analysis is `seasonal`."""
        if is_traced((dict(params), dict(ranges))):
            raise InputError(
                f"{analysis} returns a list whose length depends on the values, so it cannot run "
                "under jit, vmap or grad. Use leading_oscillation, track_hopf, track_bifurcation "
                "or track_cycle there."
            )
        self.ranges = {name: _checked_range(name, span) for name, span in ranges.items()}
        self.names = tuple(self.ranges)
        self.low, self.high = np.reshape(list(self.ranges.values()), (-1, 2)).T
        for at, name in enumerate(self.names):
            if (
                (known := model.parameter(name))
                and known.excludes_low
                and known.low == self.low[at]
            ):
                self.low[at] += _OPEN_END * (self.high[at] - self.low[at])
        for ends in (self.low, self.high):
            self.fixed = bind(model, {**params, **self.named(ends)}, self.names)
        self.system = structure(model, self.fixed, self.names)
        if not seasonal or (model.news and model.news.varies):
            self.system.require_autonomous(analysis)
        self._scale(1e-6)
        self._scalars = tuple(name for name, value in self.fixed.items() if not value.ndim)
        self._rows = [self._scalars.index(name) for name in self.names]

    def _scale(self, linear: float) -> None:
        """A range that holds zero is linear within this share of it."""
        sizes = np.abs([self.low, self.high])
        holds_zero = np.array([a <= 0 <= b for a, b in self.ranges.values()], bool)
        holds_zero &= (self.low <= 0) | (linear > 1e-6)  # An open end is in logs at first.
        self._c = np.where(holds_zero, linear * sizes.max(axis=0), 1e-3 * sizes.min(axis=0))
        self._a = np.arcsinh(self.low / self._c)
        self._b = np.arcsinh(self.high / self._c) - self._a
        self.scales = np.array([self._c, self._a, self._b])
        self._endemic: dict[bytes, tuple[np.ndarray, bool]] = {}

    def evened(self) -> "Box":
        """The same box with few steps close to zero, for searches whose steps are costly."""
        box = copy.copy(self)
        box._scale(0.1)
        return box

    def faces(self) -> list["Box"]:
        """The same box for each set of strains that may persist, the smallest sets first."""
        boxes = [copy.copy(self) for _ in self.system.faces]
        for box, face in zip(boxes, self.system.faces, strict=True):
            box.system, box._endemic = face, {}
        return boxes

    def named[T](self, values: Iterable[T]) -> dict[str, T]:
        return dict(zip(self.names, values, strict=True))

    def values(self, u: np.ndarray) -> np.ndarray:
        """The parameters at u, whose last axis runs over them. Ends are exact."""
        inside = np.clip(self._c * np.sinh(self._a + self._b * u), self.low, self.high)
        return np.where(u < 1e-14, self.low, np.where(u > 1 - 1e-14, self.high, inside))

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its position."""
        return self._c * self._b * np.cosh(self._a + self._b * u)

    def step(self, direction: np.ndarray, share: float) -> float:
        """A `share` of the way along a direction, or less where that spans over six decades."""
        return share / max(1.0, float(np.abs(self._b * direction).max()) / 14)

    def position(self, values: np.ndarray) -> np.ndarray:
        return (np.arcsinh(values / self._c) - self._a) / self._b

    def chart(
        self, origin: float | np.ndarray = 0.0, *directions: float | np.ndarray, plain: bool = False
    ) -> Chart:
        """The parameters at origin + u₁·directions[0] + u₂·directions[1]; `plain` has no logs."""
        table = np.zeros((len(self._scalars), 5))
        table[:, 0] = [self.fixed[name] for name in self._scalars]
        table[self._rows, 0] = 0.0
        table[self._rows, 1] = self._c
        table[self._rows, 2] = self._a + self._b * origin
        for column, direction in enumerate(directions, start=3):
            table[self._rows, column] = self._b * direction
        arrays = {name: value for name, value in self.fixed.items() if value.ndim}
        return Chart(self.system.plain() if plain else self.system, self._scalars, table, arrays)

    def params(self, u: np.ndarray) -> Params:
        return self.fixed | self.named(map(np.asarray, self.values(u)))

    def endemic_states(self, u: np.ndarray) -> tuple[np.ndarray, bool]:
        """The coordinates of each endemic state at u, and whether they are surely all.

        With a season they are those of the mean model.
        """
        if (key := u.tobytes()) not in self._endemic:
            found = endemic_states(unforced(self.system), self.params(u))
            states, count, converged = map(np.asarray, found[:3])
            self._endemic[key] = states[:count], bool(converged)
        return self._endemic[key]

    def search_together(self, places: np.ndarray) -> None:
        """Ahead of `endemic_states` at each row."""
        new = [u for u in places if u.tobytes() not in self._endemic]
        small = len(self.system.model.states) <= _FEW_STATES and not self.system.has_faces
        if not (small and len(new) > _TOGETHER / 3 and may_interpret()):
            return
        for first in range(0, len(new), _TOGETHER):
            batch = np.resize(new[first : first + _TOGETHER], (_TOGETHER, places.shape[1]))
            params = jax.tree.map(lambda *each: np.stack(each), *map(self.params, batch))
            found = _searched(unforced(self.system), params)
            for u, states, count, converged in zip(batch, *map(np.asarray, found[:3]), strict=True):
                self._endemic[u.tobytes()] = states[:count], bool(converged)

    def describe(self, u: np.ndarray) -> str:
        return ", ".join(f"{name} = {v:.6g}" for name, v in self.named(self.values(u)).items())


def require_count(ranges: Mapping[str, Span], count: int, function: str, otherwise: str) -> None:
    if len(ranges) != count:
        example = ", ".join(["epsilon=(1e-5, 1)", "zeta=(10, 1e4)"][:count])
        raise InputError(
            f"{function} takes {('one range', 'two ranges')[count - 1]}, such as {example}, "
            f"and was given {len(ranges)}. {otherwise}".rstrip()
        )
