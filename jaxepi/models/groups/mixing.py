"""Where a model's flows reach across groups.

`contacts(x)` is Σ_j contacts[i][j] · x_j, and `everyone(x)` the mean of x over the population.
Unless its author has written them, each infection is rewritten as `forces` says, and so is any
other flow or definition that is a meeting with the infected.
"""

import dataclasses
from collections.abc import Collection

from jaxepi.errors import InputError
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration, message_of
from jaxepi.models.flows.graph import Edge
from jaxepi.models.flows.terms import Call, Given, Node, Term, combine, names_in, walk
from jaxepi.models.groups.forces import BETA, BETA_LIKE, Forces
from jaxepi.models.groups.reader import WRITE_IT, is_a


class _Mixer(Forces):
    def __init__(self, declaration: Declaration) -> None:
        super().__init__(declaration)
        self.infections = graph.infections(declaration.flows, declaration.infected)
        self.caught = [flow for flow in self.infections if flow.source]
        self.exposed = {str(flow.source) for flow in self.caught}
        rates = [flow.rate for flow in self.caught if self.is_meeting(flow.rate)]
        found = [(rate, x) for rate in rates for x in self.coefficients(rate, self.exposed)]
        self.transmission = {name for _, x in found for name in self.parameters(x)}
        named = [x for rate, x in found if self.rank(x) >= BETA_LIKE and not self.is_mixed(rate)]
        self.betas = {x for x in named if isinstance(x, str)}
        self.betas |= {"beta" for x in named if self.rank(x) == BETA}

    def is_mixed(self, term: Term) -> bool:
        caught = {"incidence", *(flow.name for flow in self.caught if flow.name in self.flows)}
        written = any(is_a(each, "contacts") for each in self.within(term))
        return written or not self.reads(term).isdisjoint(caught)

    def meetings(self, term: Term, source: Collection[str]) -> Term:
        """Beside the infections, a product is a meeting if it has their form and a parameter."""
        if not isinstance(term, Node) or self.is_mixed(term):
            return term
        factors = self.factors(term) if is_a(term, "*") else []
        at = self.carrier(factors, source)
        if at is not None and self.carries(factors[at]):
            at_risk = any(self.is_people(x) and self.reads(x) & {*source} for x in factors)
            if at_risk and self.parameters(term) & self.transmission:
                return self.met(term, source)
        return Node(term.operator, tuple(self.meetings(each, source) for each in term.operands))

    def flow(self, flow: Edge, written: bool) -> Edge:
        source = [flow.source] if flow.source else self.exposed
        if flow not in self.caught:
            opened = self.opened(flow.rate)
            rate = self.meetings(opened, source)
            if flow in self.infections and not self.infects(rate):
                rate = self.scaled(rate)
            return flow if rate == opened else flow._replace(rate=rate)
        if self.is_mixed(flow.rate) or ("state" in self.reads(flow.rate) and written):
            return flow
        if "state" in self.reads(flow.rate):
            raise InputError(
                f"The flow '{flow.name}' is a function, which hides whom people meet. Write it as "
                'an expression, or define met = "contacts(I)" and read state["met"] in place of I.'
            )
        try:
            return flow._replace(rate=self.summand(flow.rate, source))
        except InputError as error:
            raise InputError(f"The flow '{flow.name}': {error}. {WRITE_IT}.") from None

    def is_force(self, term: Term) -> bool:
        """Whether each of its terms is a transmission parameter times the infected."""
        term = self.opened(term)
        if self.holds_beta(term) and self.carries(term):
            return True
        if not self.is_linear(term, ()) and not self.parameters(term) & self.transmission:
            return False
        if isinstance(term, Node) and is_a(term, "+"):
            return all(self.is_force(x) for x in term.operands if self.infects(x))
        rates = [x for x in self.factors(term) if self.parameters(x) and not self.moves(x)]
        return is_a(term, "*") and self.vanishes(term) and any(not is_a(x, "/") for x in rates)

    def pooled(self, term: Term) -> Term:
        """A message of the whole population. What is linear is first weighed group by group."""
        inner = self.opened(term)
        if isinstance(inner, Node) and is_a(inner, "+", "-") and self.moves(term):
            return Node(inner.operator, tuple(map(self.pooled, inner.operands)))
        factors = self.factors(term)
        first = next((at for at, x in enumerate(factors) if self.is_amount(x)), None)
        if first is not None and is_a(self.opened(factors[first]), "min", "max"):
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
    written = any(is_a(each, "contacts") for term in terms for each in walk(term))
    flows = tuple(mixer.flow(flow, written) for flow in declaration.flows)
    if flows == declaration.flows and not written:
        raise InputError(
            f"No flow takes people into infection by meeting the infected. {WRITE_IT}."
        )
    definitions = {k: mixer.meetings(v, mixer.exposed) for k, v in declaration.definitions}
    # A force of infection that was written out in the flows is reported as they feel it.
    read = graph.reads([*(flow.rate for flow in flows), "message"], definitions)
    read |= {name for term in definitions.values() for name in names_in(term)}
    used = {name for flow in mixer.caught for name in mixer.reads(flow.rate)}
    # One that holds beta is that force wherever it is read, as by the message.
    felt = graph.reads([f.rate for f in graph.infections(flows, declaration.infected)], definitions)
    read -= {name for name in used - felt if mixer.holds_beta(name)}
    for name, term in declaration.definitions:
        plain = definitions[name] == term and name in used - read and not mixer.is_mixed(term)
        if plain and mixer.is_force(term):
            definitions[name] = mixer.met(term, ())
    found = dataclasses.replace(declaration, flows=flows, definitions=tuple(definitions.items()))
    for name in ("message", *map(message_of, declaration.indices)):
        if shared_news and name in definitions:
            definitions[name] = Node("everyone", (_Mixer(found).pooled(definitions[name]),))
    return dataclasses.replace(found, definitions=tuple(definitions.items()))
