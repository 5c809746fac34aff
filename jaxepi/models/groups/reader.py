"""What can be read off a declaration's terms: who is in them, and what they multiply."""

from collections.abc import Iterator

from jaxepi.errors import InputError
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.terms import Node, Term, walk

_KEEP_ZERO = ("+", "-", "sqrt", "sin", "tanh", "abs", "max")
_MOST_STEPS = 200_000
WRITE_IT = "Write contacts(...) round the infected whom people meet, as in beta * S * contacts(I)"


def is_a(term: Term, *operators: str) -> bool:
    return isinstance(term, Node) and term.operator in operators


def inverse(term: Term) -> Term:
    return term.operands[0] if isinstance(term, Node) and is_a(term, "/") else Node("/", (term,))


class Reader:
    """Questions about a declaration's terms, which see through its definitions."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration, self.steps = declaration, 0
        self.defined = {k: v for k, v in declaration.definitions if k != "message"}
        self.flows = {k: v for k, v in declaration.named.items() if k not in (*self.defined, "M")}
        self.flows.pop("message", None)
        self.states = {*declaration.compartments}

    def opened(self, term: Term) -> Term:
        self.steps += 1
        if self.steps > _MOST_STEPS:
            raise InputError(f"The definitions are too involved to mix. {WRITE_IT}.")
        while isinstance(term, str) and term in self.defined:
            term = self.defined[term]
        return term

    def reads(self, term: Term) -> set[str]:
        return graph.reads([term], self.defined | self.flows)

    def moves(self, term: Term) -> bool:
        return not self.reads(term).isdisjoint({*self.states, "state"})

    def infects(self, term: Term) -> bool:
        return not self.reads(term).isdisjoint(self.declaration.infected)

    def parameters(self, term: Term) -> set[str]:
        return self.reads(term) - {*self.states, *self.defined, *self.flows, "M", "t", "message"}

    def within(self, term: Term) -> Iterator[Term]:
        named = self.defined | self.flows
        for each in [term, *(named[name] for name in self.reads(term) if name in named)]:
            yield from walk(each)

    def is_people(self, term: Term) -> bool:
        """A state, or a plain sum of states."""
        term = self.opened(term)
        if isinstance(term, Node) and is_a(term, "+", "-", "among_contacts"):
            return all(map(self.is_people, term.operands))
        return term in self.states

    def vanishes(self, term: Term) -> bool:
        """Whether it is plainly 0 when nobody is infected."""
        term = self.opened(term)
        if not isinstance(term, Node):
            if isinstance(term, str) and term in self.flows:
                return self.vanishes(self.flows[term])
            return term in self.declaration.infected
        if is_a(term, "*", "min"):
            return any(map(self.vanishes, term.operands))
        if is_a(term, "^"):
            return self.vanishes(term.operands[0])
        return is_a(term, *_KEEP_ZERO) and all(map(self.vanishes, term.operands))

    def factors(self, term: Term) -> list[Term]:
        """Of a product, with those definitions written out that are products and read states."""
        inner = self.opened(term) if self.moves(term) else term
        if isinstance(inner, Node) and is_a(inner, "*"):
            return [factor for each in inner.operands for factor in self.factors(each)]
        if isinstance(inner, Node) and is_a(inner, "/"):
            return list(map(inverse, self.factors(inner.operands[0])))
        return [term]

    def is_amount(self, term: Term) -> bool:
        """Whether it is a number of people or of events, which add up over the groups."""
        term = self.opened(term)
        if isinstance(term, Node) and is_a(term, "+", "-", "min", "max"):
            return any(map(self.is_amount, term.operands))
        if isinstance(term, Node) and is_a(term, "*"):
            factors = self.factors(term)
            over = [inverse(each) for each in factors if is_a(each, "/")]
            return sum(map(self.is_amount, factors)) > sum(map(self.is_people, over))
        return term in self.states or term in self.flows
