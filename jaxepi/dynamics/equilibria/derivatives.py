"""A model's exact derivatives over a point, line or plane of parameters, for many states at once.

These few small functions are all that a search compiles, and each is one directional derivative
for each column of its input, so its size does not grow with the Jacobian's. The searches run in
NumPy on batches of points: as compiled loops they were no faster, and took far longer to start.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
    """Each of `rows` holds w, which is x and then the parameters, and directions of w."""

    def split(w: Array) -> tuple[Array, Params]:
        return w[: system.size], dict(zip(names, w[system.size :], strict=True)) | arrays

    def along(function: Callable, direction: Array) -> Callable:
        return lambda w: jax.jvp(function, (w,), (direction,))

    def linear(rows: Array) -> Array:
        x, params = split(rows[0])
        both = along(lambda w: system.field(*split(w)), rows[1])(rows[0])
        return jnp.concatenate([*both, system.settled(x, params), x[len(system.kept) :]])

    def curved(rows: Array) -> Array:
        first = along(lambda w: system.field(*split(w)), rows[1])
        second = along(lambda w: first(w)[1], rows[2])
        return jnp.concatenate(along(lambda w: second(w)[1], rows[2])(rows[0]))

    def quantities(rows: Array) -> dict[str, Array]:
        return system.quantities(*split(rows[0, :-1]), rows[0, -1])

    kinds: dict[str, Callable] = {"linear": linear, "curved": curved, "quantities": quantities}
    return jax.vmap(kinds[kind])(rows)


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


@dataclass(frozen=True, eq=False)
class Chart:
    """Each parameter is fixed + c·sinh(a + b₁u₁ + b₂u₂), with these five in its row of `table`.

    They are data, so a model is compiled once whichever of its parameters are varied. Methods
    take a row of x and of u for each point; the entries of u that are left out are zero.
    """

    system: System
    names: tuple[str, ...]
    table: np.ndarray
    arrays: dict[str, Numbers]

    def _call(self, name: str, rows: np.ndarray) -> Any:
        count = len(rows)
        padded = np.zeros((-(-count // _COLUMNS), _COLUMNS, *rows.shape[1:]))
        padded.reshape(-1, *rows.shape[1:])[:count] = rows
        parts = [_columns(name, self.system, self.names, part, self.arrays) for part in padded]
        if isinstance(parts[0], Mapping):
            return dict(jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts))
        return np.concatenate([np.asarray(part) for part in parts])[:count]

    def _inputs(self, x: np.ndarray, u: np.ndarray | None, depth: int) -> np.ndarray:
        """For each point and each column of its Jacobian: w, and the column's direction."""
        (count, size), (fixed, c, a), slopes = x.shape, self.table.T[:3], self.table.T[3:]
        angle = a if u is None else a + u @ slopes[: u.shape[1]]
        rows = np.zeros((count, size + 2 if depth > 1 else 1, depth, size + len(a)))
        rows[:, :, 0, :size] = x[:, None]
        rows[:, :, 0, size:] = (fixed + c * np.sinh(angle))[..., None, :]
        if depth > 1:
            rows[:, :size, 1, :size] = np.eye(size)
            rows[:, size:, 1, size:] = (c * np.cosh(angle))[..., None, :] * slopes
        return rows

    def linear(self, x: np.ndarray, u: np.ndarray | None = None) -> Linear:
        rows, size = self._inputs(x, u, 2), x.shape[1]
        packed = self._call("linear", rows.reshape(-1, *rows.shape[2:]))
        packed = packed.reshape(len(x), size + 2, -1)
        lag = slopes = None
        if delay := self.system.model.delay:
            at = size + self.names.index(delay.lag)
            lag, slopes = rows[:, 0, 0, at], rows[:, size:, 1, at]
        jacobian = packed[:, :, size : 2 * size].mT
        return Linear(packed[:, 0, :size], jacobian, lag, slopes, packed[:, 0, 2 * size :])

    def curved(self, x: np.ndarray, u: np.ndarray, *directions: np.ndarray) -> np.ndarray:
        """The first and second derivatives of the Jacobian, along each of `directions` in x.

        The axes are: order, direction, point, and the Jacobian's two.
        """
        rows, size = np.array([self._inputs(x, u, 3)] * len(directions)), x.shape[1]
        rows[:, :, :, 2, :size] = np.array(directions)[:, :, None]
        packed = self._call("curved", rows.reshape(-1, *rows.shape[3:]))
        return packed.reshape(*rows.shape[:3], 2, size).transpose(3, 0, 1, 4, 2)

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
        times = np.zeros(len(x)) if t is None else t
        rows = np.column_stack([self._inputs(x, u, 1)[:, 0, 0], times])
        return self._call("quantities", rows[:, None])
