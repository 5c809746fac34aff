"""The Taylor series of a solution, by recurrences on the graph of its field.

After Jorba & Zou, Experimental Mathematics 14:99 (2005). Each coefficient is a scalar, so that
under vmap it is one vector of runs. None stands for a coefficient that is zero in every run.
"""

import functools
import graphlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.solve.taylor.reading import read
from jaxepi.solve.taylor.terms import ZERO, Node, Term, moves

ORDER = 12

type Coefficient = Any  # A scalar, or None.
type Series = list[Coefficient]


def plus(a: Coefficient, b: Coefficient) -> Coefficient:
    return b if a is None else a if b is None else lax.add(a, b)


def times(a: Term | None, b: Term | None) -> Coefficient:
    return None if a is None or b is None else lax.mul(a, b)


def polynomial(series: Series, x: Array) -> Array:
    value = functools.reduce(lambda total, each: plus(times(total, x), each), series[::-1])
    return jnp.zeros(()) if value is None else value


def _convolved(a: Series, b: Series, k: int, among: Iterable[int]) -> Coefficient:
    # The newest coefficients come last, so that the processor need not wait for them.
    order = sorted(among, key=lambda j: abs(2 * j - k))
    return functools.reduce(plus, (times(a[j], b[k - j]) for j in order), None)


class Guard(NamedTuple):
    """A comparison. It keeps its answer while `sign` times its `difference` is positive."""

    node: Node
    sign: Array
    difference: Series
    size: Array  # Of the terms that are added up on its two sides, whose rounding it inherits.


class Expansion:
    """The series of every node of a graph, as far as it has been worked out."""

    def __init__(self, graph: "Graph", values: Sequence[Array], held: "Expansion | None") -> None:
        self.graph = graph
        self._series: dict[Node, Series] = {}
        self._scratch: dict[Node, Series] = {}
        for node, value in zip(graph.inputs, values, strict=True):
            self._series[node] = [value]
        for node in graph.nodes:
            assert node.operation is not None
            if held and not moves(node):
                self._series[node] = held._series[node]
            else:
                self._series[node] = [node.operation(*map(self.value, node.inputs))]

    def of(self, term: Term) -> Series:
        return self._series[term] if moves(term) else [self.value(term), *[None] * ORDER]

    def value(self, term: Term) -> Array:
        return self._series[term][0] if isinstance(term, Node) else term

    @property
    def outputs(self) -> list[Array]:
        return [self.value(term) for term in self.graph.outputs]

    def extend(self, coefficients: Series) -> None:
        """Add a term to every series, given that of each input."""
        k = len(self._series[self.graph.inputs[0]])
        for node, coefficient in zip(self.graph.inputs, coefficients, strict=True):
            self._series[node].append(coefficient)
        for node in filter(moves, self.graph.nodes):
            self._series[node].append(self._next(node, k))

    def _next(self, node: Node, k: int) -> Coefficient:
        a, b, *rest = map(self.of, (*node.inputs[:1], *node.needs, *node.inputs[1:]))
        own = self._series[node]
        match node.rule:
            case "sum":
                return plus(a[k], b[k])
            case "scale":
                return times(a[0], b[k])
            case "product" if a is b:
                half = _convolved(a, a, k, range((k + 1) // 2))
                return plus(plus(half, half), None if k % 2 else times(a[k // 2], a[k // 2]))
            case "product":
                return _convolved(a, b, k, range(k + 1))
            case "quotient":
                if node not in self._scratch:
                    self._scratch[node] = [1 / b[0]]
                known = _convolved(b, own, k, range(1, k + 1))
                left = a[k] if known is None else lax.sub(ZERO if a[k] is None else a[k], known)
                return times(left, self._scratch[node][0])
            case "chain":
                slope = self._scratch.setdefault(node, [None])
                slope.append(times(a[k], np.float64(k)))
                return times(_convolved(slope, b, k, range(1, k + 1)), np.float64(1 / k))
            case _:
                cases = (b[k], rest[0][k])
                if all(case is None for case in cases):
                    return None
                return lax.select(a[0], *(ZERO if case is None else case for case in cases))

    def guards(self) -> list[Guard]:
        sizes: dict[Node, Array] = {}

        def size(term: Term) -> Array:
            if not (isinstance(term, Node) and term.rule in ("sum", "scale")):
                return jnp.abs(self.value(term))
            if term not in sizes:
                sizes[term] = (jnp.add if term.rule == "sum" else jnp.multiply)(
                    *map(size, term.inputs)
                )
            return sizes[term]

        return [
            Guard(
                node,
                jnp.where(self.value(node), 1.0, -1.0),
                self.of(node.needs[0]),
                jnp.add(*map(size, node.inputs)),
            )
            for node in self.graph.nodes
            if node.rule == "side" and moves(node.needs[0])
        ]


class Graph:
    """A function of `size` numbers. Whatever depends on none of them is worked out at once."""

    def __init__(self, function: Callable[[Array], Array], size: int) -> None:
        self.inputs, self.outputs = read(function, size)
        before: dict[Node, list[Node]] = {}
        waiting = [term for term in self.outputs if isinstance(term, Node)]
        while waiting:
            if (node := waiting.pop()) not in before:
                before[node] = [each for each in node.inputs if isinstance(each, Node)]
                waiting += [*before[node], *(x for x in node.needs if isinstance(x, Node))]
        ordered = graphlib.TopologicalSorter(before).static_order()
        self.reads = [node in before for node in self.inputs]
        self.nodes = [node for node in ordered if node.rule != "input"]

    def __call__(self, values: Sequence[Array]) -> list[Array]:
        return Expansion(self, values, None).outputs

    @property
    def operations(self) -> int:
        """About how many a step takes, which is what its compilation costs."""
        each = {"product": ORDER + 1, "quotient": ORDER + 1, "chain": ORDER + 2, "side": 5}
        weights = [each.get(node.rule, int(moves(node))) for node in self.nodes]
        return ORDER * (sum(weights) + 6 * len(self.outputs))

    def solution(self, t: Array, y: Sequence[Array]) -> Expansion:
        """The series about (t, y), if the function gives y' from y followed by t."""
        found = Expansion(self, [*y, t], None)
        for k in range(1, ORDER + 1):
            rates = [found.of(term)[k - 1] for term in self.outputs]
            slopes = [times(rate, np.float64(1 / k)) for rate in rates]
            found.extend([*slopes, jnp.ones(()) if k == 1 else None])
        return found
