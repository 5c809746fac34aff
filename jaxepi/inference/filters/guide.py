"""The noise that the data call for, as a feedback on the hidden state.

The model is linearised about a path, and each value is a normal reading of its expectation's log.
A Riccati recursion then gives the law of each cell's noise, given the state at the cell's start
and all later values. The model itself is run with that noise, so every path is a solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp, softmax


def product(left: Array, right: Array) -> Array:
    """A matrix product that stays in XLA's own kernels, which at this size is faster."""
    return (left[:, :, None] * right[None]).sum(axis=1)


def times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(axis=-1)


class Linearised(NamedTuple):
    """A cell's map about the state `origin` and a `noise`, which lead to the state `ahead`.

    Departures from those states are in the process's normal coordinates.
    """

    origin: Array
    noise: Array
    ahead: Array
    by_state: Array
    by_noise: Array
    offset: Array  # Where the origin is expected to lead with no noise, from `ahead`.
    variances: Array  # Of the normal noise that stands for the true one.


class Readings(NamedTuple):
    """For each series, the log density pull·r − precision·r²/2, with r = slope·departure."""

    slope: Array
    precision: Array
    pull: Array


class Guide(NamedTuple):
    """What a cell's values and all later ones say of its noise, taken one entry after another.

    Of an entry w they say (pull − gain·d)·w − precision·w²/2, where d is the departure that is
    expected from the entries before it. Of the departure e at the cell's end, later values say
    later_pull·e − e·later_precision·e/2.
    """

    gain: Array
    pull: Array
    precision: Array
    later_pull: Array
    later_precision: Array


def guide(cells: Linearised, readings: Readings, gaps: Array | None = None) -> Guide:
    """`gaps` holds the departure of each `origin` from the `ahead` of the cell before."""

    def integrate(said: tuple[Array, Array], entry: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (pull, precision), (column, variance) = said, entry
        gain = times(precision, column)
        own_pull, own = times(pull, column), times(gain, column)
        share = gain / (own + 1 / variance)
        return (pull - share * own_pull, precision - share[:, None] * gain), (gain, own_pull, own)

    def back(later: tuple[Array, Array], given: tuple) -> tuple[tuple, Guide]:
        cell, (slope, weight, force), gap = given
        said = later[0] + times(slope.T, force), later[1] + product(slope.T * weight, slope)
        (pull, precision), entries = lax.scan(
            integrate, said, (cell.by_noise.T, cell.variances), reverse=True
        )
        pull = times(cell.by_state.T, pull - times(precision, cell.offset))
        precision = product(cell.by_state.T, product(precision, cell.by_state))
        precision = (precision + precision.T) / 2
        pull += 0 if gap is None else times(precision, gap)
        return (pull, precision), Guide(entries[0], entries[1], entries[2], later[0], later[1])

    size = cells.origin.shape[1]
    nothing = jnp.zeros(size), jnp.zeros((size, size))
    return lax.scan(back, nothing, (cells, readings, gaps), reverse=True)[1]


def likeliest_noise(cell: Linearised, said: Guide, departure: Array) -> Array:
    """The mean of a cell's noise, given the state's `departure` from its origin."""

    def choose(expected: Array, entry: tuple) -> tuple[Array, Array]:
        column, variance, gain, pull, precision = entry
        noise = (pull - times(gain, expected)) / (precision + 1 / variance)
        return expected + column * noise, noise

    entries = cell.by_noise.T, cell.variances, *said[:3]
    return lax.scan(choose, times(cell.by_state, departure) + cell.offset, entries)[1]


class Moments(NamedTuple):
    mean: Array
    covariance: Array


def carried(cell: Linearised, belief: Moments) -> Moments:
    """A belief about the departure from a cell's origin, taken to its end."""
    both = jnp.concatenate([cell.by_state, cell.by_noise], axis=1)
    spread = [product(cell.by_state, belief.covariance), cell.by_noise * cell.variances]
    mean = cell.offset + times(cell.by_state, belief.mean)
    return Moments(mean, product(jnp.concatenate(spread, axis=1), both.T))


def moments(cells: Linearised, guides: Guide) -> tuple[Moments, Moments]:
    """Of each cell's noise and then its first departure, and of its last. There are no gaps."""
    size, count = cells.by_noise.shape[1:]

    def onward(before: Moments, given: tuple) -> tuple[Moments, tuple]:
        cell, said = given
        both = jnp.concatenate([cell.by_noise, cell.by_state], axis=1)

        def choose(joint: Moments, entry: tuple) -> tuple[Moments, None]:
            place, variance, gain, pull, precision = entry
            spread = 1 / (precision + 1 / variance)
            row = -spread * times(both.T, gain)
            shared = times(joint.covariance, row)
            mean = spread * (pull - times(gain, cell.offset)) + times(row, joint.mean)
            half = place[:, None] * (shared + (times(shared, row) + spread) / 2 * place)
            return Moments(joint.mean + mean * place, joint.covariance + half + half.T), None

        start = jnp.pad(before.mean, (count, 0)), jnp.pad(before.covariance, (count, 0))
        entries = jnp.eye(count, count + size), cell.variances, *said[:3]
        joint = lax.scan(choose, Moments(*start), entries)[0]
        covariance = product(product(both, joint.covariance), both.T)
        after = Moments(times(both, joint.mean) + cell.offset, covariance)
        return after, (joint, after)

    certain = Moments(jnp.zeros(size), jnp.zeros((size, size)))
    return lax.scan(onward, certain, (cells, guides))[1]


def log_evidence(variance: Array, pull: Array, precision: Array) -> Array:
    """The log of the mean of exp(pull·w − precision·w²/2), for a normal w of this variance."""
    return (pull**2 / (precision + 1 / variance) - jnp.log1p(precision * variance)) / 2


def matched_variance(
    mean: Array, spread: Array, variance: Array, parts: Array, shares: Array
) -> tuple[Array, Array]:
    """The variance with which a normal step best stands for a mixture; and what the mixture gains.

    With a normal prior of this `variance`, the step has this `mean` and the variance `spread`. The
    new prior gives it the mean square that the mixture does: expectation-consistent inference
    (Opper & Winther, J. Mach. Learn. Res. 6:2177, 2005).
    """
    pull, precision = mean / spread, jnp.maximum(1 / spread - 1 / variance, 0.0)
    logs = jnp.log(shares) + log_evidence(parts, pull, precision)
    spreads = 1 / (precision + 1 / parts)
    square = times(softmax(logs), spreads + (pull * spreads) ** 2)
    wanted = (1 + jnp.sqrt(1 + 4 * pull**2 * square)) / (2 * square) - precision
    gain = logsumexp(logs) - log_evidence(variance, pull, precision)
    return 1 / jnp.maximum(wanted, 1 / parts.max()), gain
