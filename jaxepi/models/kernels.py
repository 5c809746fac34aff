"""Memory kernels: how the history of the message becomes the information index M.

Every fading kernel is a chain of stages, each relaxing towards the one before at its own rate
(the linear chain trick), so such a kernel is just a function from parameters to those rates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.errors import InputError

type StageRates = Callable[[Params], Sequence[Any]]

MAX_ORDER = 200


@dataclass(frozen=True)
class Erlang:
    """The kernel of `order` stages, each at rate epsilon. Its mean delay is order/epsilon."""

    order: int

    def __post_init__(self) -> None:
        if not isinstance(self.order, Integral) or not 1 <= self.order <= MAX_ORDER:
            raise InputError(
                f"order = {self.order!r} is out of range. Give a whole number from 1 to "
                f"{MAX_ORDER}, or use the kernel 'fixed', which is the limit of long chains."
            )

    def __call__(self, params: Params) -> Sequence[Any]:
        return [params["epsilon"]] * self.order


def _no_stages(params: Params) -> Sequence[Any]:
    return []


def _acquisition_fading(params: Params) -> Sequence[Any]:
    return [params["acquisition"], params["epsilon"]]


KERNELS: dict[str, StageRates] = {
    "instant": _no_stages,
    "exponential": Erlang(1),
    "acquisition-fading": _acquisition_fading,
    "fixed": _no_stages,
}


def solve_instant(message: Callable[[Array], Array]) -> Array:
    """The M ≥ 0 with M = message(M), by bracketed Newton; NaN if there is none."""

    def solve(excess: Callable[[Array], Array], start: Array) -> Array:
        def refine(state: tuple) -> tuple:
            guess, low, high, _, count = state
            value, slope = jax.jvp(excess, (guess,), (jnp.ones(()),))
            low, high = jnp.where(value < 0, guess, low), jnp.where(value > 0, guess, high)
            newton = guess - value / slope
            settled = jnp.abs(newton - guess) <= 1e-12 * jnp.abs(guess)
            fallback = jnp.where(jnp.isinf(high), 2 * (guess - value), (low + high) / 2)
            inside = settled | ((newton > low) & (newton < high))
            return jnp.where(inside, newton, fallback), low, high, settled, count + 1

        root, _, _, settled, _ = lax.while_loop(
            lambda state: ~state[3] & (state[4] < 100) & jnp.isfinite(state[0]),
            refine,
            (start, start, jnp.inf, False, 0),
        )
        return jnp.where(settled, root, jnp.nan)

    return lax.custom_root(
        lambda M: M - message(M), jnp.zeros(()), solve, lambda linear, y: y / linear(1.0)
    )
