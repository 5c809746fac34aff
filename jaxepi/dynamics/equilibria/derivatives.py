"""A model's exact derivatives over a point, line or plane of parameters, for many states at once.

These few small functions are all that a search compiles, and each is one directional derivative
for each column of its input, so its size does not grow with the Jacobian's. The searches run in
NumPy on batches of points: as compiled loops they were no faster, and took far longer to start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params
from jaxepi.dynamics.equilibria.newton import linearised
from jaxepi.dynamics.equilibria.system import System
from jaxepi.support.program import TieredProgram

_COLUMNS = 384  # In one call. It is fixed, so that each function is compiled once.
_NODES = 384  # And so for the nodes of an orbit.


class Linear(NamedTuple):
    """Each entry has a row for each point. Derivatives are by x, and then by the position u."""

    value: np.ndarray
    jacobian: np.ndarray
    lag: np.ndarray | None
    lag_slopes: np.ndarray | None
    states: np.ndarray  # The model's states, and then any lagged signal.


@TieredProgram
def _columns(kind: str, system: System, names: tuple[str, ...], rows: Numbers, arrays: dict) -> Any:
    """A column of `rows` holds w, which is x and then the parameters; a direction of w; one of x.

    Columns are the last axis of the result too, so that XLA's loops over them are vectorised.
    """
    size, width = system.size, system.size + len(names)

    def bound(values: Array) -> Params:
        return dict(zip(names, values, strict=True)) | arrays

    def first(x: Array, column: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda x, values: system.field(x, bound(values)),
            (x, column[size:width]),
            (column[width : width + size], column[width + size : 2 * width]),
        )

    def linear(column: Array) -> Array:
        x, params = column[:size], bound(column[size:width])
        return jnp.concatenate(
            [*first(x, column), system.settled(x, params), x[len(system.kept) :]]
        )

    def curved(column: Array) -> Array:
        def along(function: Callable) -> Callable:
            return lambda x: jax.jvp(function, (x,), (column[2 * width :],))

        second = along(lambda x: first(x, column)[1])
        return jnp.concatenate(along(lambda x: second(x)[1])(column[:size]))

    def quantities(column: Array) -> dict[str, Array]:
        """In place of directions it has a time."""
        return system.quantities(column[:size], bound(column[size:width]), column[width])

    kinds: dict[str, Callable] = {"linear": linear, "curved": curved, "quantities": quantities}
    # Named values keep their last axis for groups.
    return jax.vmap(kinds[kind], -1, 0 if kind == "quantities" else -1)(rows)


def timed_rates(system: System, params_at: Callable[[Array], Params], row: Array) -> Array:
    """The field, beside its derivatives by x and by the two shifts that `params_at` takes.

    The `row` holds x, a time, and 1 if the lag is to be taken from that time.
    """

    def field(w: Array) -> Array:
        lag = system.lag(params := params_at(w[-2:]))
        return system.field(w[:-2], params, row[-2] - (0 if lag is None else row[-1] * lag))

    return jnp.column_stack(linearised(field)(jnp.append(row[:-2], np.zeros(2))))


@TieredProgram
def _timed(system: System, names: tuple, rows: Numbers, values: Numbers, arrays: dict) -> Array:
    def params_at(shift: Array) -> Params:
        moved = values[0] + shift[0] * values[1] + shift[1] * values[2]
        return dict(zip(names, moved, strict=True)) | arrays

    return jax.vmap(lambda row: timed_rates(system, params_at, row), 1, -1)(rows)


@lru_cache(maxsize=16)
def _blank(size: int, width: int, curved: bool) -> np.ndarray:
    """The rows of a call, by column of the Jacobian and by point, with the directions along x."""
    rows = np.zeros((2 * width + size * curved, size + 2, max(1, _COLUMNS // (size + 2))))
    rows[width : width + size] = np.eye(size, size + 2)[..., None]
    return rows


@dataclass(frozen=True, eq=False)
class Chart:
    """Each parameter is fixed + c·sinh(a + b₁u₁ + b₂u₂), with these five in its row of `table`.

    They are data, so a model is compiled once whichever of its parameters are varied. Methods
    take a row of x and of u for each point; the entries of u that are left out are zero.
    With a first axis, the table has one for each point.
    """

    system: System
    names: tuple[str, ...]
    table: np.ndarray
    arrays: dict[str, Numbers]

    def _parameters(self, u: np.ndarray | None, count: int) -> np.ndarray:
        """`values` for many points, which are the last axis."""
        fixed, c, angle = (table := self._by_point)[:3]
        for at in range(0 if u is None else u.shape[1]):
            angle = angle + table[3 + at] * u[:, at]  # type: ignore[index]
        found = np.empty((3, len(self.names), count))
        found[0], found[1:] = fixed + c * np.sinh(angle), c * np.cosh(angle) * table[3:]
        return found

    @cached_property
    def _by_point(self) -> np.ndarray:
        return np.ascontiguousarray(np.atleast_3d(self.table.T))

    def _call(self, kind: str, w: np.ndarray, slopes: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """Points are the last axis of each argument. The result's are: entry, column, point."""
        size, (width, count) = self.system.size, w.shape
        blank, parts = _blank(size, width, bool(more)), []
        for at in range(0, count, points := blank.shape[-1]):
            rows, some = blank.copy(), slice(at, at + points)
            used = rows[..., : count - at]
            used[:width] = w[:, None, some]
            used[width + size : 2 * width, size:] = slopes[..., some].swapaxes(0, 1)
            for direction in more:
                used[2 * width :] = direction[:, None, some]
            found = _columns(
                kind, self.system, self.names, rows.reshape(len(rows), -1), self.arrays
            )
            parts.append(np.asarray(found).reshape(-1, size + 2, points)[..., : count - at])
        return np.concatenate(parts, axis=-1) if parts[1:] else parts[0]

    def linear(self, x: np.ndarray, u: np.ndarray | None = None) -> Linear:
        size, params = x.shape[1], self._parameters(u, len(x))
        packed = self._call("linear", np.concatenate([x.T, params[0]]), params[1:])
        lag = slopes = None
        if delay := self.system.model.delay:
            own = params[:, self.names.index(delay.lag)]
            lag, slopes = own[0], own[1:].T
        jacobian = packed[size : 2 * size].transpose(2, 0, 1)
        return Linear(packed[:size, 0].T, jacobian, lag, slopes, packed[2 * size :, 0].T)

    def curved(self, x: np.ndarray, u: np.ndarray, *directions: np.ndarray) -> np.ndarray:
        """The first and second derivatives of the Jacobian, along each of `directions` in x.

        The axes are: order, direction, point, and the Jacobian's two.
        """
        (count, size), params = x.shape, self._parameters(u, len(x))
        w, slopes = (
            np.concatenate([part] * len(directions), axis=-1)
            for part in (np.concatenate([x.T, params[0]]), params[1:])
        )
        packed = self._call("curved", w, slopes, np.concatenate(directions).T)
        return packed.reshape(2, size, size + 2, -1, count).transpose(0, 3, 4, 1, 2)

    def values(self, u: np.ndarray) -> np.ndarray:
        """The parameters at one position, and then their slopes by each of its two entries."""
        (fixed, c, a), slopes = self.table.T[:3], self.table.T[3:]
        angle = a + u @ slopes
        return np.vstack([fixed + c * np.sinh(angle), c * np.cosh(angle) * slopes])

    def timed(self, x: np.ndarray, t: np.ndarray, u: np.ndarray, back: bool) -> np.ndarray:
        """`timed_rates` at one position."""
        rows, values = np.zeros((x.shape[1] + 2, -(-len(x) // _NODES) * _NODES)), self.values(u)
        rows[:-2, : len(x)], rows[-2, : len(x)], rows[-1] = x.T, t, back
        parts = [
            _timed(self.system, self.names, rows[:, at : at + _NODES].copy(), values, self.arrays)
            for at in range(0, len(x), _NODES)
        ]
        return np.concatenate([np.asarray(part).transpose(2, 0, 1) for part in parts])[: len(x)]

    def quantities(
        self, x: np.ndarray, u: np.ndarray | None = None, t: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """The states and the model's outputs, by name."""
        count = len(x)
        rows = np.zeros((x.shape[1] + len(self.names) + 1, -(-count // _NODES) * _NODES))
        rows[:-1, :count] = np.concatenate([x.T, self._parameters(u, count)[0]])
        rows[-1, :count] = 0.0 if t is None else t
        parts = [
            _columns("quantities", self.system, self.names, part.copy(), self.arrays)
            for part in np.split(rows, rows.shape[1] // _NODES, axis=1)
        ]
        return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}
