"""The state of many random runs at one moment. Runs are along the last axis of every array."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Scalar
from jaxepi.models.flows.events import Events
from jaxepi.models.groups.groups import Groups
from jaxepi.models.model import Model

# What stopped a run. From NEGATIVE on, the excess is the event whose rate was below zero.
FINE, OUT_OF_STEPS, NOT_FINITE, NEGATIVE = range(4)


class Batch(NamedTuple):
    """A run with a `fault` stays as it was, and is not to be used."""

    counts: Array  # Whole people in each compartment of `Model.with_everyone()`.
    memory: Array  # Each stage of the kernel, in the model's units.
    drift: Array  # The logarithm of the factor of each `Drift`.
    tallies: Array  # How often each event has happened.
    extinct_at: Array  # When the last infected first went; infinity until then.
    fault: Array


def _shared_out(amounts: Array) -> Array:
    """Whole numbers along the last axis with the nearest total, by the largest remainders."""
    if amounts.shape[-1] == 1:
        return jnp.round(amounts)
    least = jnp.floor(amounts)
    spare = jnp.round(amounts.sum(axis=-1, keepdims=True)) - least.sum(axis=-1, keepdims=True)
    return least + (jnp.argsort(jnp.argsort(least - amounts)) < spare)


def whole_people(amounts: Numbers, groups: Groups | None = None) -> Array:
    """Each state rounded and shared over any groups. A group's largest keeps its total right."""
    table = jnp.reshape(amounts, (-1, len(groups or [None])))
    counts, sizes = _shared_out(table), _shared_out(table.sum(axis=0))
    largest = np.arange(len(table))[:, None] == jnp.argmax(table, axis=0)
    return jnp.maximum(counts + largest * (sizes - counts.sum(axis=0)), 0.0).ravel()


def begin(model: Model, events: Events, y: Numbers, population: Scalar, size: int) -> Batch:
    """`size` runs at the state `y` of `model.with_everyone()`, which is in the model's units.

    `population` is one number, or one for each run.
    """
    y = jnp.asarray(y)[:, None]
    counts = jax.vmap(lambda x: whole_people(x, model.groups), 1, 1)(
        y[: events.counted] * population
    )
    return Batch(
        counts=jnp.broadcast_to(counts, (events.counted, size)),
        memory=jnp.repeat(y[events.counted :], size, axis=1),
        drift=jnp.zeros((len(model.drift), size)),
        tallies=jnp.zeros((len(events.sources), size)),
        extinct_at=jnp.full(size, jnp.inf, float),
        fault=jnp.zeros(size, np.int32),
    )
