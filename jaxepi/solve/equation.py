"""What the stepping loop is given, and what it gives back."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Scalar
from jaxepi.solve.crossings import Thresholds
from jaxepi.solve.history import Lag, echoes
from jaxepi.solve.switches import Switches
from jaxepi.solve.turning_points import Observer, Watch

EPS = float(np.finfo(float).eps)
# Past this many breakpoints (a covariate), each is followed through one delay only.
_MAX_ECHOED = 16


def just_after(t: Array) -> Array:
    return t + 256 * EPS * jnp.abs(t)


def earlier(stop: Array, other: Array) -> Array:
    """`stop` wins a tie, since it is its derivative that moves the jump there."""
    return jnp.where(just_after(other) < stop, other, stop)


class Equation(NamedTuple):
    """y' = field(t, y, lagged). The last `integrals` entries of y only accumulate.

    With a `lag`, the last of those is its signal.
    """

    field: Callable[[Array, Array, Array | None], Array]
    integrals: int = 0
    breakpoints: Array | None = None
    lag: Lag | None = None
    switches: Switches | None = None
    thresholds: Thresholds | None = None
    watch: Watch | None = None

    def in_order(self) -> "Equation":
        """With its breakpoints as `Stepper` needs them: sorted, and ending at infinity."""
        if self.breakpoints is None:
            return self
        return self._replace(breakpoints=jnp.append(jnp.sort(self.breakpoints), jnp.inf))

    def next_stop(self, t: Array, t0: Array) -> Array:
        """The next time at which the field may jump."""
        stops = self.breakpoints
        after = just_after(t)
        if self.lag:
            length, origins = self.lag.length, t0[None]
            if stops is not None and len(stops) <= _MAX_ECHOED:
                origins, stops = jnp.concatenate([origins, stops]), None
            repeated = echoes(after, origins, length)
            stops = (
                repeated if stops is None else jnp.concatenate([repeated, stops, stops + length])
            )
            ahead = jnp.where(stops > after, stops, jnp.inf)
            return ahead[jnp.argmin(ahead)]
        assert stops is not None
        return stops[jnp.searchsorted(stops, after, side="right", method="scan_unrolled")]


class Control(NamedTuple):
    """`atol` may be a function of the size of each entry over the step.

    Steps are sized for the derivatives too, in all directions along the vmap axes `directions`.
    """

    solver: diffrax.AbstractSolver
    rtol: Scalar
    atol: Scalar | Callable[[Array], Array]
    max_steps: Scalar
    max_step_size: Scalar | None = None
    directions: tuple[str, ...] = ()

    def allowed(self, y0: Array, y1: Array) -> Array:
        """The error that each entry may have in a step from y0 to y1."""
        size = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        return self.rtol * size + (self.atol(size) if callable(self.atol) else self.atol)


class Path(NamedTuple):
    """At each time: the state, with each integral taken since the time before. NaN if unreached."""

    ys: Array
    lagged: Array | None
    ok: Array
    chatters: Array | bool = False  # Whether it failed by crossing a threshold without end.
    observer: Observer | None = None  # If it ended the run early, that is no failure.
