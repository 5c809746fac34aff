"""What evaluating a model at scattered points reveals, so that its author need not declare it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay, Parameter, is_traced


class Law(NamedTuple):
    """weights·y is constant. The weight of the state that it `eliminates` is 1."""

    eliminates: int
    weights: tuple[float, ...]


class Structure(NamedTuple):
    laws: tuple[Law, ...]
    nonnegative: tuple[bool, ...]
    autonomous: bool
    has_faces: bool


@functools.cache
def _design(states: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares of the population, and times, at which to probe."""
    count, rng = 2 * states + 24, np.random.default_rng(0)
    shares = rng.uniform(0.05, 1, (count, states)) / states
    shares[::2] *= 10 ** rng.uniform(-6, 0, shares[::2].shape)
    return shares, np.geomspace(0.37, 1e5, count)


@jax.jit
def _evaluate(model: Model, params: Params) -> Array:
    """Rates at each probe: as it is, at later times, and with each state in turn at zero."""
    count = len(model.states)

    def at_probe(params: Params, shares: Any, time: Any) -> Array:
        total = jnp.abs(model.start(params)).sum()
        y = shares * jnp.where(total > 0, total, 1.0)
        jumps = model.jump_times(params)
        later = time[None] if jumps is None else jnp.append(jumps + 1e-3, time)
        if model.delay:
            params = Overlay(params, {model.delay.name: y.min()})
        times = jnp.concatenate([jnp.zeros(count + 1), later])
        masks = np.vstack([1 - np.eye(count), np.ones((len(later) + 1, count))])
        return jax.vmap(lambda t, mask: model(t, y * mask, params))(times, masks)

    return jax.vmap(at_probe)(params, *_design(count))


def _laws(model: Model, rates: np.ndarray) -> tuple[Law, ...]:
    scale = np.abs(rates).max(axis=0)
    scale[scale == 0] = 1.0
    rates = rates / scale
    rates /= np.maximum(np.abs(rates).max(axis=1, keepdims=True), 1e-300)
    _, singular, vectors = np.linalg.svd(rates, full_matrices=False)
    null = vectors[singular <= 1e-12 * singular[0]]
    pivots: list[int] = []
    # The last states go first: R rather than S, which may be small and should stay accurate.
    for state in reversed(range(len(model.states))):
        row = len(pivots)
        if row == len(null) or model.states[state] in model.infected:
            continue
        best = row + np.abs(null[row:, state]).argmax()
        if abs(null[best, state]) > 1e-7:
            null[[row, best]] = null[[best, row]]
            chosen = null[row] / null[row, state]
            null -= np.outer(null[:, state], chosen)
            null[row] = chosen
            pivots.append(state)
    weights = np.where(np.abs(null) < 1e-10, 0.0, null) / scale
    return tuple(
        Law(state, tuple(float(f"{weight:.11g}") for weight in row / row[state]))
        for state, row in zip(pivots, weights, strict=False)
    )


def _probed_values(model: Model, name: str, value: Any, varies: bool) -> np.ndarray:
    count = len(_design(len(model.states))[1])
    shape = (count, *np.shape(value))
    if not varies and not is_traced(value):
        return np.full(shape, value, dtype=float)
    known = model.parameter(name) or Parameter()
    typical: Any = known.typical or 1.0
    if not is_traced(value):
        typical = np.where(value == 0, typical, value)
    spread = np.random.default_rng(list(name.encode())).uniform(0.6, 1, shape)
    return np.clip(typical * spread, known.low, known.high)


def probe(model: Model, params: Params, varying: frozenset[str]) -> Structure:
    """The structure that holds whatever the values of the traced and `varying` parameters."""
    values = {name: _probed_values(model, name, v, name in varying) for name, v in params.items()}
    with jax.core.eval_context():
        rates = np.asarray(_evaluate(model, values))
    count = len(model.states)
    finite = np.isfinite(rates[:, count]).all(axis=1)
    if finite.sum() <= count:
        return Structure((), (False,) * count, autonomous=True, has_faces=True)
    rates = rates[finite]
    now, later = rates[:, count : count + 1], rates[:, count + 1 :]
    at_zero = np.diagonal(rates[:, :count], axis1=1, axis2=2)
    stays = (at_zero == 0).all(axis=0) & (now[:, 0] != 0).any(axis=0)
    if len(model.infected) == 1:
        stays[model.infected_index] = False
    return Structure(
        laws=_laws(model, now[:, 0]),
        nonnegative=tuple((~(at_zero < 0).any(axis=0)).tolist()),
        autonomous=not (np.abs(later - now) > 1e-12 * np.abs(now)).any(),
        has_faces=bool(stays.any()),
    )
