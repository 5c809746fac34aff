"""Which parameters of a model in people are themselves numbers of people.

One such number describes the whole population, and each group gets its share. A list gives each
group's own. A rate for each head needs no such care, so the two must be told apart.
"""

from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.terms import Given, Node, Term, walk
from jaxepi.models.groups.reader import Reader, inverse, is_a
from jaxepi.models.parameters import start_name


class HeadCounts(Reader):
    """`sure` holds those that are; `unsure`, those of which one in a product must be."""

    def __init__(self, declaration: Declaration) -> None:
        super().__init__(declaration)
        self.sure, self.unsure = set[str](), set[str]()
        if declaration.units != "people":
            return
        self.everyone = dict(declaration.written).get("population")
        self.sure = {"N", "population", *map(start_name, [*self.states, *self.defined])} - {"M0"}
        terms = [*(flow.rate for flow in declaration.flows), *dict(declaration.starts).values()]
        for term in terms:
            self._count(term)
        # What is added to people, or compared with them, is people too.
        for term in [*terms, *self.defined.values()]:
            for each in walk(term):
                match each:
                    case Node("+" | "min" | "max", parts) if any(map(self.is_people, parts)):
                        self._count(each)
                    case Node("between", parts) if self.is_people(parts[0]):
                        self._count(Node("+", parts))
        for term in [*terms, *self.defined.values()]:
            for each in walk(term):
                match each:
                    case Node("exp" | "log" | "tanh", parts):
                        self._pure_number(parts[0])
                    case Node("+" | "min" | "max", parts) if 1.0 in parts:
                        self._pure_number(each)
        self.unsure -= self.sure

    def _pure_number(self, term: Term) -> None:
        """Note what people are divided by in a term that has no unit, as K in 1 + I / K."""
        term = self.opened(term)
        if isinstance(term, Node) and is_a(term, "+", "-", "min", "max", "^"):
            for each in term.operands:
                self._pure_number(each)
        elif is_a(term, "*") and self._people_in(factors := self.factors(term)) == 1:
            named = [x for x in factors if self.parameters(x) and not self.moves(x)]
            over = [inverse(x) for x in named if is_a(x, "/")]
            if len(over) == len(named) == 1:
                self._count(over[0])
            self.unsure.update(*map(self.parameters, over))

    def _counts(self, term: Term) -> bool:
        known = self.opened(term)
        if isinstance(known, Node) and known.operator in ("^", "-", "contacts", "among_contacts"):
            return self._counts(known.operands[0])
        if isinstance(known, Node) and known.operator == "+":
            return any(map(self._counts, known.operands))
        if isinstance(known, Node) and known.operator == "*":
            return self._people_in(self.factors(known)) > 0
        return self.is_amount(term) or known == self.everyone or known in self.sure

    def _people_in(self, factors: list[Term]) -> int:
        """The power of people in a product, as far as it is known."""
        over = [x.operands[0] for x in factors if isinstance(x, Node) and x.operator == "/"]
        return sum(map(self._counts, factors)) - sum(map(self._counts, over))

    def _count(self, term: Term) -> None:
        """Note what makes `term` a number of people."""
        match self.opened(term):
            case str(name) if self.parameters(name) == {name}:
                self.sure.add(name)
            case Given(_, then, otherwise):
                self._count(then)
                self._count(otherwise)
            case Node("+" | "-" | "min" | "max" | "contacts", operands):
                for each in operands:
                    self._count(each)
            case Node("^", (base, _)):
                self._count(base)
            case Node("*", _) as product:
                self._count_factors(self.factors(product))

    def _count_factors(self, factors: list[Term]) -> None:
        over = [x.operands[0] for x in factors if isinstance(x, Node) and x.operator == "/"]
        plain = [x for x in factors if not (isinstance(x, Node) and x.operator in ("/", "after"))]
        people = self._people_in(factors)
        suspects = [x for x in (plain if people < 1 else over) if self.parameters(x)]
        suspects = [x for x in suspects if not (self._counts(x) or "M" in self.reads(x))]
        if people in (0, 2) and len(suspects) == 1:
            self._count(suspects[0])
        elif people != 1:
            self.unsure.update(*map(self.parameters, suspects))
        for factor in filter(self._counts, factors):
            self._count(factor)
