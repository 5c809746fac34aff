"""Long runs, with or without a season: where they start, and stroboscopic sections of them."""

from numbers import Integral

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, StateLike
from jaxepi.dynamics.equilibria.disease_free import uninfected_start
from jaxepi.dynamics.equilibria.prevailing import prevailing
from jaxepi.dynamics.equilibria.seasons import unforced
from jaxepi.dynamics.equilibria.system import System, prepare
from jaxepi.errors import InputError
from jaxepi.models.model import Model
from jaxepi.models.parameters import is_traced
from jaxepi.solve.simulate import Trajectory, simulate

_DISPLACEMENT = np.log(2.0)


def beside(system: System, state: Array) -> Array:
    """The coordinates of an endemic state with twice its infection."""
    return state + system.logs * _DISPLACEMENT


def names_start(model: Model, params: Params) -> bool:
    """Whether the parameters say who is infected at time 0."""
    infected = model.start(params)[model.infected_index].sum()
    return is_traced(infected) or bool(infected > 0)


def long_run_start(system: System, params: Params, named: bool) -> tuple[Array, Params]:
    """The states at time 0, and the parameters to run them with.

    They are the model's own if `named`. Otherwise they lie beside the endemic state of the
    unforced model, since a first outbreak among the wholly susceptible takes centuries to fade.
    """
    model = system.model
    if named:
        return model.start(params), params
    found = prevailing(unforced(system), params)
    seeded = uninfected_start(model, params)
    seeded = seeded.at[model.infected_index].set(1e-6 * jnp.maximum(jnp.abs(seeded).sum(), 1.0))
    x = jnp.where(found.number > 0, beside(system, found.x), system.compress(seeded))
    x = jnp.where(jnp.isneginf(x), x[system.logs].max() - 10, x)  # The season may let a strain in.
    return system.expand(x, params), with_history(system, x, params)


def with_history(system: System, x: Array, params: Params) -> Params:
    """The parameters, with any delayed signal at its value in x up to time 0."""
    delay = system.model.delay
    return {**params, f"{delay.name}0": x[-1]} if delay else params


def section_times(model: Model, periods: int, transient: int, phase: float) -> np.ndarray:
    whole = isinstance(periods, Integral) and isinstance(transient, Integral)
    if not (whole and periods >= 1 and transient >= 0 and periods + transient <= 100_000):
        raise InputError(
            "periods and transient count periods of the forcing. Give whole numbers, with periods "
            "at least 1, that add up to at most 100,000."
        )
    if not 0 <= phase < model.period:
        raise InputError(f"phase is a day of the period. Give 0 or more, below {model.period:g}.")
    return phase + model.period * np.arange(transient, transient + periods, dtype=float)


def stroboscopic_section(
    model: Model,
    params: Params,
    *,
    periods: int = 2000,
    transient: int = 200,
    phase: float = 0.0,
    y0: StateLike | None = None,
) -> Trajectory:
    """The state on day `phase` of each of `periods` periods of the forcing, after a `transient`.

    A cycle of n periods leaves n points, quasi-periodic motion a closed curve, and chaos a cloud.
    The run starts at `y0`; else at the model's initial state, if anyone is infected there; else
    beside the endemic state of the unforced model.
    """
    ts = section_times(model, periods, transient, phase)
    system, bound = prepare(model, params)
    if y0 is None:
        y0, params = long_run_start(system, bound, names_start(model, bound))
    else:
        params = bound
    return simulate(model, params, ts, y0=y0, incidence=False)
