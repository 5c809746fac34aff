"""What the linearisation about the endemic state says at one point of a sweep."""

import functools
import itertools
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.prevailing import Prevailing, prevailing
from jaxepi.dynamics.equilibria.spectrum import (
    growth_and_period,
    leading_pair,
    spectral_counts,
    spectral_label,
    spectrum,
    unstable_count,
)
from jaxepi.dynamics.equilibria.system import System
from jaxepi.errors import InputError

_OF_ROOTS = ("growth-rate", "damping", "spectral-type")
OF_ONE_STATE = ("stability", *_OF_ROOTS)
LINEAR = (*OF_ONE_STATE, "equilibria")
_MOST_TYPED_STATES = 40


@functools.cache
def spectral_types(size: int) -> tuple[list[str], np.ndarray]:
    """Every label, and its position by the numbers of unstable real roots and of each pair."""
    if size > _MOST_TYPED_STATES:
        raise InputError(
            f"A model of over {_MOST_TYPED_STATES} states has too many spectral types to list. "
            "Measure 'growth-rate' instead."
        )
    labels = ["no endemic state", "degenerate"]
    table = np.ones((size + 1, size // 2 + 1, size // 2 + 1), np.int16)
    for real, stable, unstable in itertools.product(*map(range, table.shape)):
        if (rest := size - real - 2 * (stable + unstable)) >= 0:
            table[real, stable, unstable] = len(labels)
            labels.append(spectral_label([rest, real, stable, unstable]))
    return labels, table


def at_state(
    system: System, measures: Collection[str], params: Params, jacobian: Array, endemic: Array
) -> dict[str, Array]:
    """The measures that need only the Jacobian, which is ignored unless `endemic`."""
    lag = system.lag(params)
    count = unstable_count(jacobian, lag)
    found = {
        "ok": ~endemic | (count >= 0),
        "_saddle": count & 1 == 1,
        "endemic": endemic,
        "stable": endemic & (count == 0),
        "unstable": endemic & (count > 0),
    }
    if {*_OF_ROOTS}.isdisjoint(measures):
        return found
    roots = spectrum(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0), lag, most=None)
    found["ok"] &= ~endemic | jnp.isfinite(roots[0])
    if "growth-rate" in measures:
        rate, period = (jnp.where(endemic, value, jnp.nan) for value in growth_and_period(roots))
        found |= {"growth_rate": rate, "linear_period": period}
    if "damping" in measures:
        pair = leading_pair(roots) * jnp.where(endemic, 1.0, jnp.nan)
        found |= {"damping_rate": -pair.real, "damped_period": 2 * jnp.pi / pair.imag}
    if "spectral-type" in measures:
        counts, table = spectral_counts(roots), jnp.asarray(spectral_types(system.size)[1])
        on_axis = counts.sum() + counts[2:].sum() < system.size
        found["spectral_type"] = jnp.where(endemic, jnp.where(on_axis, 1, table[*counts[1:]]), 0)
    return found


def by_search(
    system: System, measures: Collection[str], params: Params
) -> tuple[dict[str, Array], Prevailing]:
    """The measures at the endemic state that prevails."""
    state = prevailing(system, params, counting="equilibria" in measures)
    found = at_state(system, measures, params, state.jacobian, state.number > 0)
    found["ok"] &= state.converged
    found |= {"_state": state.x, "_count": state.number, "_floor": state.floor}
    if "equilibria" in measures:
        found["endemic_states"] = state.number.astype(np.int8)
        found["stable_endemic_states"] = jnp.asarray(state.stable, np.int8)
    return found, state
