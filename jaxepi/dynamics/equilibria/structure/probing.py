"""What evaluating a model at scattered points reveals, so that its author need not declare it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, Scalar
from jaxepi.dynamics.equilibria.structure.strains import Absences, find_absences
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay, Parameter, is_traced
from jaxepi.solve.switches import find_switches
from jaxepi.support.program import InterpretedProgram


class Law(NamedTuple):
    """weights·y is constant. The weight of the state that it `eliminates` is 1."""

    eliminates: int
    weights: tuple[float, ...]


class Structure(NamedTuple):
    """States are given by their positions in the model."""

    laws: tuple[Law, ...]
    nonnegative: tuple[bool, ...]
    autonomous: bool
    can_rest: bool  # Some state that is not infected stays at zero once there.
    counters: tuple[int, ...]  # Nothing depends on them, and no law fixes them.
    absences: Absences | None


@functools.cache
def _design(states: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares of the population, and times, at which to probe."""
    count, rng = 2 * states + 24, np.random.default_rng(0)
    shares = rng.uniform(0.05, 1, (count, states)) / states
    shares[::2] *= 10 ** rng.uniform(-6, 0, shares[::2].shape)
    return shares, np.geomspace(0.37, 1e5, count)


def relative_sizes(model: Model) -> np.ndarray:
    """For each state, the size of its group over that of the mean group."""
    if not model.groups:
        return np.ones(len(model.states))
    counted = len(model.states) - len(model.memory)
    sizes = np.resize(model.groups.shares * len(model.groups), counted)
    return np.append(sizes, np.ones(len(model.memory)))


def _later_times(model: Model, params: Params, time: Array) -> Array:
    """Time 0, the time itself, and one after each jump and within each of the first few pulses."""
    jumps = model.jump_times(params)
    times = jnp.append(time, 0.0)
    times = times if jumps is None else jnp.append(jumps + 1e-3, times)
    if switches := find_switches(model, params):

        def onward(t: Array, _: None) -> tuple[Array, Array]:
            switch = switches.after(t * (1 + 1e-12) + 1e-12, jnp.array(1e5))
            switch = jnp.where(jnp.isfinite(switch), switch, t)
            return switch, jnp.stack([(t + switch) / 2, switch])

        times = jnp.append(times, lax.scan(onward, jnp.zeros(()), length=8)[1])
    return times


@InterpretedProgram
def _evaluate(model: Model, params: Params, masks: Numbers) -> Array:
    """Rates at each probe: with the states scaled by each of the `masks`, and then at other times.

    Any lagged signal counts as a last state, whose rate is the signal.
    """
    count, delay = len(model.states), model.delay

    def rates(params: Params, t: Array, y: Array) -> Array:
        if not delay:
            return model(t, y, params)
        y, params = y[:-1], Overlay(params, {delay.name: y[-1]})
        return jnp.append(model(t, y, params), delay.signal(t, y, model.params_at(t, params)))

    def at_probe(params: Params, shares: Array, time: Array, late: Array) -> Array:
        total = jnp.abs(model.start(params)).sum()
        y, later = shares * jnp.where(total > 0, total, 1.0), _later_times(model, params, time)
        y = y * relative_sizes(model)
        y = jnp.append(y, y.min()) if delay else y
        times = jnp.concatenate([jnp.full(len(masks), late * time), later])
        states = y * jnp.vstack([masks, jnp.ones((len(later), len(y)))])
        return jax.vmap(rates, (None, 0, 0))(params, times, states)

    # Half the probes are late, since a term may only come into force then.
    shares, times = map(jnp.asarray, _design(count))
    return jax.vmap(at_probe)(params, shares, times, jnp.arange(len(times)) // 2 % 2)


def _passive(model: Model, without_each: np.ndarray, now: np.ndarray) -> list[int]:
    """The states on which no rate depends, unless it is that of another such state."""
    moved = np.abs(without_each - now) > 1e-14 * np.abs(now).max(axis=0)
    matters_to, count = moved.any(axis=0), len(model.states)
    passive = np.zeros(len(matters_to), bool)
    if model.declaration:
        passive[:count] = np.isin(model.states, model.declaration.counters)
    may_be = np.isin(np.arange(len(passive)), np.setdiff1d(range(count), model.infected_index))
    while (more := may_be & ~passive & ~matters_to[:, ~passive].any(axis=1)).any():
        passive |= more
    return np.flatnonzero(passive).tolist()


def _rounded(weight: float) -> float:
    """A weight of 1 must be found as 1 at any values, since the laws key compiled programs."""
    short = float(f"{weight:.4g}")
    return short if abs(weight - short) <= 1e-9 * abs(short) else float(f"{weight:.11g}")


def _laws(model: Model, rates: np.ndarray, passive: list[int]) -> tuple[Law, ...]:
    scale = np.abs(rates).max(axis=0)
    scale[scale == 0] = 1.0
    rates = rates / scale
    rates /= np.maximum(np.abs(rates).max(axis=1, keepdims=True), 1e-300)
    _, singular, vectors = np.linalg.svd(rates, full_matrices=False)
    null = vectors[singular <= 1e-12 * singular[0]]
    pivots: list[int] = []
    # The last states go first: R rather than S, which may be small and should stay accurate.
    for state in dict.fromkeys([*passive[::-1], *reversed(range(len(model.states)))]):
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
    # A total that holds two passive states fixes neither, and says nothing of the others.
    return tuple(
        Law(state, tuple(map(_rounded, row / row[state])))
        for state, row in zip(pivots, weights, strict=False)
        if np.count_nonzero(row[passive]) <= 1
    )


def probed_values(model: Model, name: str, value: Numbers, varies: bool) -> np.ndarray:
    count = len(_design(len(model.states))[1])
    shape = (count, *np.shape(value))
    if not varies and not is_traced(value):
        return np.full(shape, value, dtype=float)
    known = model.parameter(name) or Parameter()
    typical: Scalar = known.typical or 1.0
    if not is_traced(value):
        typical = np.where(value == 0, typical, value)
    spread = np.random.default_rng(list(name.encode())).uniform(0.6, 1, shape)
    return np.clip(typical * spread, known.low, known.high)


def probe(model: Model, params: Params, varying: frozenset[str]) -> Structure:
    """The structure that holds whatever the values of the traced and `varying` parameters."""
    values = {name: probed_values(model, name, v, name in varying) for name, v in params.items()}
    count = len(model.states)
    size = count + bool(model.delay)

    def evaluate(masks: np.ndarray) -> np.ndarray:
        with jax.core.eval_context():
            return np.asarray(_evaluate(model, values, masks))

    rates = evaluate(1 - np.eye(size + 1, size))
    finite = np.isfinite(rates[:, size]).all(axis=1)
    if finite.sum() <= count:
        return Structure((), (False,) * count, True, True, (), ((),))

    def masked(masks: np.ndarray) -> np.ndarray:
        # Always as many rows, so that nothing more is compiled.
        padded = np.pad(masks, ((0, -len(masks) % (size + 1)), (0, 0)), constant_values=1)
        parts = [evaluate(part)[finite, : size + 1] for part in padded.reshape(-1, size + 1, size)]
        return np.hstack(parts)[:, : len(masks)]

    rates = rates[finite]
    now, later = rates[:, size : size + 1], rates[:, size + 1 :]
    at_zero = np.diagonal(rates[:, :count], axis1=1, axis2=2)
    stays = (at_zero == 0).all(axis=0) & (now[:, 0, :count] != 0).any(axis=0)
    stays[model.infected_index] = False
    passive = _passive(model, rates[:, :size], now)
    # A flow that only begins later, as importation may, breaks a law too.
    every = rates[:, size:, :count].reshape(-1, count)
    laws = _laws(model, every[np.isfinite(every).all(axis=1)], passive)
    return Structure(
        laws=laws,
        nonnegative=tuple((~(at_zero < 0).any(axis=0)).tolist()),
        autonomous=not (np.abs(later - now) > 1e-12 * np.abs(now)).any()
        and not (model.news and model.news.varies),
        can_rest=bool(stays.any()),
        counters=tuple(sorted(set(passive) - {law.eliminates for law in laws})),
        absences=find_absences(model, masked),
    )
