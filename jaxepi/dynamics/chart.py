"""A model's exact derivatives over a point, line or plane of parameters, for many states at once.

These few small functions are all that searches compile. The searches themselves run in NumPy on
whole batches of points: as compiled loops they ran no faster, and took ten times longer to start.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.dynamics.system import System


class Linear(NamedTuple):
    """Each entry has a row for each point. Derivatives are by x, and then by the position u."""

    value: np.ndarray
    jacobian: np.ndarray
    lag: np.ndarray | None
    lag_slopes: np.ndarray
    states: np.ndarray  # The model's states, and then any lagged signal.


@functools.lru_cache(maxsize=256)
def _compiled(system: System, names: tuple[str, ...]) -> dict[str, Callable]:
    size = system.size

    def split(z: Array, table: Array, arrays: dict) -> tuple[Array, dict[str, Any]]:
        fixed, c, a, first, second = table.T
        growth = jnp.exp(a + first * z[-2] + second * z[-1])
        values = fixed + c * (growth - 1 / growth) / 2
        return z[:size], dict(zip(names, values, strict=True)) | arrays

    def rates(z: Array, *setting: Any) -> Array:
        x, params = split(z, *setting)
        values = system.field(x, params)
        return jnp.append(values, system.lag(params)) if system.model.delay else values

    def linear(z: Array, *setting: Any) -> Array:
        x, params = split(z, *setting)
        jacobian, value = jax.jacfwd(lambda z: (rates(z, *setting),) * 2, has_aux=True)(z)
        states = system.expand(x, params), x[len(system.kept) :]
        return jnp.concatenate([value, jacobian.ravel(), *states])

    def curved(row: Array, *setting: Any) -> Array:
        def along(function: Callable) -> Callable:
            return lambda z: jax.jvp(function, (z,), (jnp.pad(row[size + 2 :], (0, 2)),))

        slope = along(jax.jacfwd(lambda z: rates(z, *setting)[:size]))
        return jnp.stack(along(lambda z: slope(z)[1])(row[: size + 2]))

    def quantities(z: Array, *setting: Any) -> dict[str, Array]:
        return system.quantities(*split(z, *setting))

    functions = (linear, curved, quantities)
    return {f.__name__: jax.jit(jax.vmap(f, (0, None, None))) for f in functions}


@dataclass(frozen=True, eq=False)
class Chart:
    """Each parameter is fixed + c·sinh(a + b₁u₁ + b₂u₂), with these five in its row of `table`.

    They are data, so a model is compiled once whichever of its parameters are varied. Methods
    take a row of x and of u for each point; the entries of u that are left out are zero.
    """

    system: System
    names: tuple[str, ...]
    table: np.ndarray
    arrays: dict[str, Any]

    @functools.cached_property
    def _functions(self) -> dict[str, Callable]:
        return _compiled(self.system, self.names)

    def _call(self, name: str, x: np.ndarray, u: Any, direction: Any = None) -> Any:
        count, size = x.shape
        batch = min(64, max(2, 8192 // size**2))
        rows = np.zeros((-(-count // batch) * batch, size + 2 + size * (direction is not None)))
        rows[:count, :size] = x
        if u is not None:
            rows[:count, size : size + u.shape[1]] = u
        if direction is not None:
            rows[:count, size + 2 :] = direction
        function = self._functions[name]
        parts = [function(part, self.table, self.arrays) for part in rows.reshape(-1, batch, len(rows[0]))]  # fmt: skip
        if isinstance(parts[0], dict):
            return {key: np.concatenate([part[key] for part in parts])[:count] for key in parts[0]}
        return (np.concatenate(parts) if len(parts) > 1 else np.asarray(parts[0]))[:count]

    def linear(self, x: np.ndarray, u: Any = None) -> Linear:
        packed, size, delayed = self._call("linear", x, u), x.shape[1], self.system.model.delay
        rows = size + bool(delayed)
        jacobian = packed[:, rows : rows * (size + 3)].reshape(-1, rows, size + 2)
        states = packed[:, rows * (size + 3) :]
        lag = packed[:, size] if delayed else None
        return Linear(packed[:, :size], jacobian[:, :size], lag, jacobian[:, -1, size:], states)

    def curved(self, x: np.ndarray, u: np.ndarray, *directions: np.ndarray) -> np.ndarray:
        """The first and second derivatives of the Jacobian, along each of `directions` in x.

        The axes are: order, direction, point, and the Jacobian's two.
        """
        copies = len(directions)
        both = self._call("curved", *map(np.concatenate, ([x] * copies, [u] * copies, directions)))
        return both.reshape(copies, len(x), *both.shape[1:]).transpose(2, 0, 1, 3, 4)

    def quantities(self, x: np.ndarray, u: Any = None) -> dict[str, np.ndarray]:
        """The states and the model's outputs, by name."""
        return self._call("quantities", x, u)
