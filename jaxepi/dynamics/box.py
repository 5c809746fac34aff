"""The ranges of a search, as the unit box.

A parameter is c·sinh(a + b·u) for u from 0 to 1: logarithmic in a positive range, and linear
close to zero in a range that holds zero. The coefficients are data, so a model is compiled once
whichever of its parameters are varied.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.dynamics.equilibria import require_concrete
from jaxepi.dynamics.system import bind, structure
from jaxepi.errors import InputError
from jaxepi.models.model import Model
from jaxepi.models.parameters import Params


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    """A point, line or plane of parameters. A row of `table` is (fixed value, c, a, b₁, b₂)."""

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    table: Any
    arrays: dict[str, Any]

    def params(self, u: Any) -> dict[str, Any]:
        fixed, c, a, *slopes = self.table.T
        values = fixed + c * jnp.sinh(a + sum(b * at for b, at in zip(slopes, u, strict=False)))
        return dict(zip(self.names, values, strict=True)) | self.arrays


def _checked_range(name: str, span: Any) -> tuple[float, float]:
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


class Box:
    """A model with its fixed parameters, and ranges of the others."""

    def __init__(
        self, model: Model, params: Params, ranges: Mapping[str, Any], analysis: str
    ) -> None:
        require_concrete((params, ranges), analysis, "Use track_hopf or sweep there.")
        self.ranges = {name: _checked_range(name, span) for name, span in ranges.items()}
        self.names = tuple(self.ranges)
        self.low, self.high = np.reshape(list(self.ranges.values()), (-1, 2)).T
        for ends in (self.low, self.high):
            self.fixed = bind(model, {**params, **self.named(ends)}, self.names)
        self.system = structure(model, self.fixed, self.names)
        self.system.require_autonomous(analysis)
        sizes = np.abs([self.low, self.high])
        holds_zero = (self.low <= 0) & (self.high >= 0)
        self._c = np.where(holds_zero, 1e-4 * sizes.max(axis=0), 1e-3 * sizes.min(axis=0))
        self._a = np.arcsinh(self.low / self._c)
        self._b = np.arcsinh(self.high / self._c) - self._a
        self._scalars = tuple(name for name, value in self.fixed.items() if not value.ndim)
        self._rows = [self._scalars.index(name) for name in self.names]

    def named(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.names, values, strict=True))

    def values(self, u: Any) -> np.ndarray:
        """The parameters at u, whose last axis runs over them. Ends are exact."""
        inside = np.clip(self._c * np.sinh(self._a + self._b * u), self.low, self.high)
        return np.where(u < 1e-14, self.low, np.where(u > 1 - 1e-14, self.high, inside))

    def position(self, values: Any) -> np.ndarray:
        return (np.arcsinh(values / self._c) - self._a) / self._b

    def chart(self, origin: Any, *directions: Any) -> Chart:
        """The parameters at origin + u₁·directions[0] + u₂·directions[1]."""
        table = np.zeros((len(self._scalars), 5))
        table[:, 0] = [self.fixed[name] for name in self._scalars]
        table[self._rows, 0] = 0.0
        table[self._rows, 1] = self._c
        table[self._rows, 2] = self._a + self._b * origin
        for column, direction in enumerate(directions, start=3):
            table[self._rows, column] = self._b * direction
        arrays = {name: value for name, value in self.fixed.items() if value.ndim}
        return Chart(self._scalars, table, arrays)

    def describe(self, u: Any) -> str:
        return ", ".join(f"{name} = {v:.6g}" for name, v in self.named(self.values(u)).items())


def require_count(ranges: Mapping[str, Any], count: int, function: str, otherwise: str) -> None:
    if len(ranges) != count:
        example = ", ".join(["epsilon=(1e-5, 1)", "zeta=(10, 1e4)"][:count])
        raise InputError(
            f"{function} takes {('one range', 'two ranges')[count - 1]}, such as {example}, "
            f"and was given {len(ranges)}. {otherwise}".rstrip()
        )
