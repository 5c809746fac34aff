"""Where a model's flows reach across groups.

`contacts(x)` is Σ_j contacts[i][j] · x_j, and `everyone(x)` the mean of x over the population.
Unless its author has written them, the infected of each infection go inside `contacts`, with the
total that they are a share of. All else in the rate belongs to the group at risk.
"""

import dataclasses
from collections.abc import Collection, Iterator

from jaxepi.errors import InputError
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.graph import Edge
from jaxepi.models.flows.terms import Call, Given, Node, Term, combine, names_in, walk

_KEEP_ZERO = ("+", "-", "sqrt", "sin", "tanh", "abs", "max")
_MOST_STEPS = 200_000
_WRITE_IT = "Write contacts(...) round the infected whom people meet, as in beta * S * contacts(I)"


def _is(term: Term, *operators: str) -> bool:
    return isinstance(term, Node) and term.operator in operators


def _inverse(term: Term) -> Term:
    return term.operands[0] if isinstance(term, Node) and _is(term, "/") else Node("/", (term,))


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
            raise InputError(f"The definitions are too involved to mix. {_WRITE_IT}.")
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
        if isinstance(term, Node) and _is(term, "+", "-"):
            return all(map(self.is_people, term.operands))
        return term in self.states

    def vanishes(self, term: Term) -> bool:
        """Whether it is plainly 0 when nobody is infected."""
        term = self.opened(term)
        if not isinstance(term, Node):
            if isinstance(term, str) and term in self.flows:
                return self.vanishes(self.flows[term])
            return term in self.declaration.infected
        if _is(term, "*", "min"):
            return any(map(self.vanishes, term.operands))
        if _is(term, "^"):
            return self.vanishes(term.operands[0])
        return _is(term, *_KEEP_ZERO) and all(map(self.vanishes, term.operands))

    def factors(self, term: Term) -> list[Term]:
        """Of a product, with those definitions written out that are products and read states."""
        inner = self.opened(term) if self.moves(term) else term
        if isinstance(inner, Node) and _is(inner, "*"):
            return [factor for each in inner.operands for factor in self.factors(each)]
        if isinstance(inner, Node) and _is(inner, "/"):
            return list(map(_inverse, self.factors(inner.operands[0])))
        return [term]

    def is_amount(self, term: Term) -> bool:
        """Whether it is a number of people or of events, which add up over the groups."""
        term = self.opened(term)
        if isinstance(term, Node) and _is(term, "+", "-", "min", "max"):
            return any(map(self.is_amount, term.operands))
        if isinstance(term, Node) and _is(term, "*"):
            factors = self.factors(term)
            over = [_inverse(each) for each in factors if _is(each, "/")]
            return sum(map(self.is_amount, factors)) > sum(map(self.is_people, over))
        return term in self.states or term in self.flows


class _Mixer(Reader):
    def __init__(self, declaration: Declaration) -> None:
        super().__init__(declaration)
        self.infections = graph.infections(declaration.flows, declaration.infected)
        self.caught = [flow for flow in self.infections if flow.source]
        self.exposed = {str(flow.source) for flow in self.caught}
        self.transmission = {x for flow in self.caught for x in self.parameters(flow.rate)}

    def is_mixed(self, term: Term) -> bool:
        caught = {"incidence", *(flow.name for flow in self.caught if flow.name in self.flows)}
        written = any(_is(each, "contacts") for each in self.within(term))
        return written or not self.reads(term).isdisjoint(caught)

    def carrier(self, factors: list[Term], source: Collection[str]) -> int | None:
        """The factor that stands for the infected who are met."""
        able = [
            at
            for at, each in enumerate(factors)
            if self.infects(each) and not _is(each, "/") and self.reads(each).isdisjoint(source)
        ]
        if sure := [at for at in able if self.vanishes(factors[at])]:
            return sure[0]
        return able[0] if len(able) == 1 else None

    def met(self, term: Term, source: Collection[str], totals: tuple[Term, ...] = ()) -> Term:
        """The term with its infected as they are met. `totals` are populations that divide it."""
        inner = self.opened(term)
        if not self.infects(term):
            return combine("*", term, *totals)
        if (self.is_people(term) and self.vanishes(term)) or isinstance(inner, str):
            own = [total for total in totals if self.reads(total) & self.reads(term) & self.states]
            others = [total for total in totals if total not in own]
            return combine("*", Node("contacts", (combine("*", term, *own),)), *others)
        if not isinstance(inner, Node):
            raise InputError("a function hides which infected people are met")
        if _is(inner, "+", "-"):
            return Node(inner.operator, tuple(self.met(x, source, totals) for x in inner.operands))
        if not _is(inner, "*"):
            operands = tuple(self.met(each, source) for each in inner.operands)
            return combine("*", Node(inner.operator, operands), *totals)
        factors = self.factors(inner)
        if (at := self.carrier(factors, source)) is None:
            raise InputError("it is unclear which of its factors stands for the infected")
        shares = [x for x in factors if _is(x, "/") and self.is_people(_inverse(x))]
        shares = [x for x in shares if not self.vanishes(_inverse(x))]
        factors[at] = self.met(factors[at], source, (*totals, *shares))
        return combine("*", *(each for each in factors if each not in shares))

    def meetings(self, term: Term, source: Collection[str]) -> Term:
        """Beside the infections, a product is a meeting if it has their form and a parameter."""
        if not isinstance(term, Node) or self.is_mixed(term):
            return term
        factors = self.factors(term) if _is(term, "*") else []
        at = self.carrier(factors, source)
        if at is not None and self.vanishes(factors[at]):
            at_risk = any(self.is_people(x) and self.reads(x) & {*source} for x in factors)
            if at_risk and self.parameters(term) & self.transmission:
                return self.met(term, source)
        return Node(term.operator, tuple(self.meetings(each, source) for each in term.operands))

    def flow(self, flow: Edge, written: bool) -> Edge:
        source = [flow.source] if flow.source else self.exposed
        if flow not in self.caught:
            opened = self.opened(flow.rate)
            rate = self.meetings(opened, source)
            return flow if rate == opened else flow._replace(rate=rate)
        if self.is_mixed(flow.rate) or ("state" in self.reads(flow.rate) and written):
            return flow
        if "state" in self.reads(flow.rate):
            raise InputError(
                f"The flow '{flow.name}' is a function, which hides whom people meet. Write it as "
                'an expression, or define met = "contacts(I)" and read state["met"] in place of I.'
            )
        try:
            return flow._replace(rate=self.met(flow.rate, source))
        except InputError as error:
            raise InputError(f"The flow '{flow.name}': {error}. {_WRITE_IT}.") from None

    def is_force(self, term: Term) -> bool:
        """Whether each of its terms is a parameter times the infected."""
        term = self.opened(term)
        if isinstance(term, Node) and _is(term, "+"):
            return all(self.is_force(x) for x in term.operands if self.infects(x))
        rates = [x for x in self.factors(term) if self.parameters(x) and not self.moves(x)]
        return _is(term, "*") and self.vanishes(term) and any(not _is(x, "/") for x in rates)

    def pooled(self, term: Term) -> Term:
        """A message of the whole population. What is linear is first weighed group by group."""
        inner = self.opened(term)
        if isinstance(inner, Node) and _is(inner, "+", "-") and self.moves(term):
            return Node(inner.operator, tuple(map(self.pooled, inner.operands)))
        factors = self.factors(term)
        first = next((at for at, x in enumerate(factors) if self.is_amount(x)), None)
        if first is not None and _is(self.opened(factors[first]), "min", "max"):
            first = None
        return combine("*", *(x if at == first else self.of_all(x) for at, x in enumerate(factors)))

    def of_all(self, term: Term) -> Term:
        inner = self.opened(term)
        if not self.moves(term) or isinstance(inner, Call | Given):
            return term
        if isinstance(inner, Node) and not self.is_people(term):
            return Node(inner.operator, tuple(map(self.of_all, inner.operands)))
        return Node("everyone", (term,))


def mixed(declaration: Declaration, shared_news: bool) -> Declaration:
    """The declaration with each reach across groups written out. Alone, it means the same."""
    mixer = _Mixer(declaration)
    terms = [*(flow.rate for flow in declaration.flows), *dict(declaration.definitions).values()]
    written = any(_is(each, "contacts") for term in terms for each in walk(term))
    flows = tuple(mixer.flow(flow, written) for flow in declaration.flows)
    if flows == declaration.flows and not written:
        raise InputError(
            f"No flow takes people into infection by meeting the infected. {_WRITE_IT}."
        )
    definitions = {k: mixer.meetings(v, mixer.exposed) for k, v in declaration.definitions}
    # A force of infection that was written out in the flows is reported as they feel it.
    read = graph.reads([*(flow.rate for flow in flows), "message"], definitions)
    read |= {name for term in definitions.values() for name in names_in(term)}
    used = {name for flow in mixer.caught for name in mixer.reads(flow.rate)}
    for name, term in declaration.definitions:
        plain = definitions[name] == term and name in used - read and not mixer.is_mixed(term)
        if plain and mixer.is_force(term):
            definitions[name] = mixer.met(term, ())
    found = dataclasses.replace(declaration, flows=flows, definitions=tuple(definitions.items()))
    if shared_news and "message" in definitions:
        definitions["message"] = Node("everyone", (_Mixer(found).pooled(definitions["message"]),))
    return dataclasses.replace(found, definitions=tuple(definitions.items()))
