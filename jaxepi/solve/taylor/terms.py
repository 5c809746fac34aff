"""A field as a graph of scalar operations, of the few kinds whose Taylor series have a recurrence.

A product or a quotient of two series costs a dozen times more than a sum, so the graph is tidied as
it is built: equal terms are shared, constant factors are drawn out, and a factor that is divided
out again, as prevalence is in log coordinates, is cancelled.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import lax

ZERO: Any = np.float64(0)
ONE: Any = np.float64(1)
_MOST_NODES = 2000


class NoSeries(Exception):
    """The Taylor method cannot take this work, which is then left to diffrax."""


@dataclass(eq=False)
class Node:
    """`operation(*inputs)` is its value, and `rule` names the recurrence for its other terms.

    The rule "held" is for what keeps its value through a step, such as a comparison, and "side"
    for a comparison that must end the step when it changes. `needs` is the derivative of a "chain",
    the difference that a "side" watches, or the sides that keep a held value true.
    """

    rule: str
    operation: Callable[..., Any] | None = None
    inputs: tuple["Term", ...] = ()
    needs: tuple["Term", ...] = ()


# A node, or a number that is fixed for the whole run: NumPy's if it is known, and else traced.
type Term = Any


def moves(term: Term) -> bool:
    return isinstance(term, Node) and term.rule not in ("held", "side")


def known(*terms: Term) -> bool:
    return all(isinstance(term, np.generic) for term in terms)


def equals(term: Term, number: float) -> bool:
    return known(term) and bool(term == number)


def _is(term: Term, rule: str) -> bool:
    return isinstance(term, Node) and term.rule == rule


def _key(term: Term) -> Hashable:
    return (term.dtype, term) if known(term) else id(term)


def _factored(term: Term) -> tuple[Term, Term]:
    """What is constant through a step, and the rest."""
    if _is(term, "scale"):
        return term.inputs
    return (ONE, term) if moves(term) else (term, ONE)


class Algebra:
    """Makes terms, and each only once."""

    def __init__(self) -> None:
        self._made: dict[Hashable, tuple[Term, tuple]] = {}
        self._quotients: dict[tuple[Node, Node], Term | None] = {}

    def make(self, rule: str, operation: Callable, *inputs: Term, name: Hashable = None) -> Term:
        """`name` identifies an operation that is not always the same object."""
        keys = tuple(map(_key, inputs))
        key = (name or operation, frozenset(keys) if operation in (lax.add, lax.mul) else keys)
        if key not in self._made:
            if len(self._made) > _MOST_NODES:
                raise NoSeries("the field is too large")
            rule = rule if any(map(moves, inputs)) else "held"
            fixed = not any(isinstance(each, Node) for each in inputs)
            # Keeping the inputs keeps their ids from being used again.
            self._made[key] = operation(*inputs) if fixed else Node(rule, operation, inputs), inputs
        return self._made[key][0]

    def add(self, a: Term, b: Term) -> Term:
        if equals(a, 0) or equals(b, 0):
            return b if equals(a, 0) else a
        if known(a, b):
            return a + b
        return self.make("sum", lax.add, a, b)

    def neg(self, a: Term) -> Term:
        return self.mul(-ONE, a)

    def sub(self, a: Term, b: Term) -> Term:
        return ZERO if a is b else self.add(a, self.neg(b))

    def _scaled(self, factor: Term, a: Term) -> Term:
        if equals(factor, 0) or equals(a, 0):
            return ZERO
        if equals(factor, 1) or equals(a, 1):
            return a if equals(factor, 1) else factor
        if known(factor, a):
            return factor * a
        return self.make("scale", lax.mul, factor, a)

    def mul(self, a: Term, b: Term) -> Term:
        (first, a), (second, b) = _factored(a), _factored(b)
        return self._scaled(self._scaled(first, second), self._product(a, b))

    def _product(self, a: Term, b: Term) -> Term:
        for own, other in ((a, b), (b, a)):
            if equals(own, 1):
                return other
        for own, other in ((a, b), (b, a)):
            if _is(own, "quotient") and equals(own.inputs[0], 1):
                return self.div(other, own.inputs[1])
        return self.make("product", lax.mul, a, b)

    def div(self, a: Term, b: Term) -> Term:
        (above, a), (below, b) = _factored(a), _factored(b)
        if not (equals(below, 1) or equals(above, 0)):
            at_once = known(above, below) and below != 0
            above = above / below if at_once else self.make("held", lax.div, above, below)
        if equals(b, 1):
            return self.mul(above, a)
        found = self._cancel(a, b)
        return self.mul(above, self.make("quotient", lax.div, a, b) if found is None else found)

    def _cancel(self, a: Term, divisor: Node) -> Term | None:
        """a/divisor, if that needs no division."""
        if a is divisor or equals(a, 0):
            return ONE if a is divisor else ZERO
        if not moves(a):
            return None
        if (a, divisor) not in self._quotients:
            found = self._quotients[a, divisor] = self._cancel_inside(a, divisor)
            if a.rule in ("product", "quotient") and found is not None:
                # Whatever else reads `a` now shares the work of its quotient.
                a.rule, a.operation = "product" if moves(found) else "scale", lax.mul
                a.inputs = (found, divisor)
        return self._quotients[a, divisor]

    def _cancel_inside(self, a: Node, divisor: Node) -> Term | None:
        inner = functools.partial(self._cancel, divisor=divisor)
        if a.rule == "sum":
            left, right = map(inner, a.inputs)
            return None if left is None or right is None else self.add(left, right)
        if a.rule == "quotient" and (found := inner(a.inputs[0])) is not None:
            return self.div(found, a.inputs[1])
        if a.rule in ("scale", "product"):
            for own, other in (a.inputs[::-1], a.inputs):
                if (found := inner(own)) is not None:
                    return self.mul(other, found)
        return None

    def power(self, a: Term, exponent: int) -> Term:
        if exponent <= 0:
            return self.div(ONE, self.power(a, -exponent)) if exponent else ONE
        half = self.power(a, exponent // 2)
        return self.mul(self.mul(half, half), a if exponent % 2 else ONE)

    def chain(
        self, operation: Callable, slope: Callable[[Node], Term], a: Term, *others: Term
    ) -> Term:
        """A function of `a`, given its derivative by `a` in terms of its own value."""
        node = self.make("chain", operation, a, *others)
        if _is(node, "chain") and not node.needs:
            node.needs = (ZERO,)  # The slope of a sine leads back to it.
            node.needs = (slope(node),)
        return node

    def at_least(self, a: Term, b: Term, strictly: bool = False) -> Term:
        node = self.make("side", lax.gt if strictly else lax.ge, a, b)
        if _is(node, "side"):
            node.needs = (self.sub(a, b),)
        return node

    def where(self, condition: Term, yes: Term, no: Term) -> Term:
        if known(condition):
            return yes if condition else no
        return yes if _key(yes) == _key(no) else self.make("choice", lax.select, condition, yes, no)

    def floor(self, a: Term) -> Term:
        node = self.make("held", lax.floor, a)
        if moves(a):
            node.needs = (self.at_least(a, node), self.at_least(self.add(node, ONE), a, True))
        return node
