"""Crests and troughs inside a solver's step, found from the step's own polynomial.

A run that is watched keeps no samples. Each step tells an observer where each level turned, and the
observer keeps what it needs of that, in a few numbers.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import PyTree

# A step may end just past a jump, so a level is read this share of the time inside it.
_MARGIN = 1e-12
# From a quarter of a step, so many leave the time of a turn less in doubt than the solution does.
ITERATIONS = 4


class Point(NamedTuple):
    t: Array
    level: Array
    slope: Array


class Span(NamedTuple):
    """A level over one step. With no `crest` that is at −inf, and with no `trough` that at +inf."""

    first: Point
    crest: Point
    trough: Point
    last: Point


class Observer(Protocol):
    """A tree of scalars, worked on by scalar arithmetic alone."""

    def after(self, spans: Sequence[Span]) -> Self:
        """With one more step seen."""

    def satisfied(self) -> Array:
        """Whether the run may end here."""


class Watch(NamedTuple):
    """Functions `level(t, y, lagged)` of an equation's state, and who is told of them."""

    levels: Sequence[Callable[[Array, Array, Array | None], Array]]
    observer: Observer


type Curve = Callable[[Array], Point]
# `narrow(wanted, iterate, bracket)` applies `iterate` ITERATIONS times, at least where `wanted`.
type Narrow = Callable[[Array, Callable[[PyTree], PyTree], PyTree], PyTree]


def chosen[T](condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def node_times(t0: Array, t1: Array, parts: int) -> list[Array]:
    """The times that cut a step into equal parts."""
    margin = jnp.minimum(_MARGIN * t1, (t1 - t0) / 2)
    return [t0 + margin, *(t0 + (t1 - t0) * (k / parts) for k in range(1, parts)), t1 - margin]


def _turn(sign: int, nodes: Sequence[Point], curve: Curve, narrow: Narrow) -> Point:
    """The highest crest of `sign` times the level, by the Pegasus method on its slope.

    That is of Dowell & Jarratt, BIT 12:503 (1972). It never leaves its bracket.
    """
    best, bracket = jnp.full((), -jnp.inf), (nodes[0], nodes[1])
    for a, b in itertools.pairwise(nodes):
        height = sign * (a.level + b.level)
        better = (sign * a.slope > 0) & (sign * b.slope <= 0) & (height > best)
        best, bracket = chosen(better, (height, (a, b)), (best, bracket))

    def iterate(bracket: tuple[Point, Point]) -> tuple[Point, Point]:
        a, b = bracket
        share = b.slope / (b.slope - a.slope)
        new = curve(b.t + jnp.where((share >= 0) & (share <= 1), share, 0.0) * (a.t - b.t))
        damped = a._replace(slope=a.slope * (b.slope / (b.slope + new.slope)))
        return chosen((new.slope > 0) != (b.slope > 0), b, damped), new

    found = best > -jnp.inf
    _, turn = narrow(found, iterate, bracket)
    return turn._replace(level=jnp.where(found, turn.level, -sign * jnp.inf))


def span(t0: Array, t1: Array, nodes: Sequence[Point], curve: Curve, narrow: Narrow) -> Span:
    """`nodes` are the level at the `node_times`, and `curve` gives it at any time of the step."""
    crest, trough = (_turn(sign, nodes, curve, narrow) for sign in (1, -1))
    return Span(nodes[0]._replace(t=t0), crest, trough, nodes[-1]._replace(t=t1))
