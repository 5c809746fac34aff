"""A force of infection that was written for one group, as each of several groups feels it.

The rule: a person's number of contacts, `contacts(1)`, multiplies the transmission parameter and
nothing else, and the infected are the mean over the people met, `among_contacts(I)`. So alike
groups with c contacts behave as one with c · beta. Where the force is proportional to the infected
the two make `contacts(I)`, and its other factors belong to the group at risk.
"""

from collections.abc import Collection

import numpy as np

from jaxepi.errors import InputError
from jaxepi.models.flows.scope import Scope
from jaxepi.models.flows.terms import Call, Node, Term, combine, show
from jaxepi.models.groups.reader import Reader, inverse, is_a

# How surely a factor is the transmission parameter. 0 is not at all.
NUMBER, PARAMETER, BETA_LIKE, BETA = 1, 2, 3, 4
_CONTACTS = Node("contacts", (1.0,))

type Source = Collection[str]
type Totals = tuple[Term, ...]


class Forces(Reader):
    """`source` names the states at risk, and `totals` are populations that divide a term."""

    # The transmission parameters that are known by their names, wherever else they stand.
    betas: set[str]

    def _probe(self, term: Term, infected: float) -> float:
        """The value at arbitrary parameters, with so many in each infected state."""
        if any(isinstance(each, Call) for each in self.within(term)):
            return np.nan
        names = sorted(self.reads(term) - {"pi"})
        values = dict(zip(names, np.linspace(0.3, 0.7, len(names)), strict=True))
        values |= dict.fromkeys(self.declaration.infected, np.float64(infected))
        return float(Scope(self.defined | self.flows, values, 1.0, xp=np).value(term))

    def is_zero_alone(self, term: Term) -> bool:
        """Whether it is 0 when nobody is infected, as 1 − exp(−I) is too."""
        return self.infects(term) and (self.vanishes(term) or self._probe(term, 0.0) == 0)

    def carries(self, term: Term) -> bool:
        """Whether the infected make it, as they do I + iota, and do not merely damp it."""
        if not self.infects(term):
            return False
        return self.is_zero_alone(term) or not self._probe(term, 0.01) <= self._probe(term, 0.0)

    def is_meeting(self, term: Term) -> bool:
        return self.carries(term) or (self.infects(term) and self.rank(term) >= BETA_LIKE)

    def holds_beta(self, term: Term) -> bool:
        return not self.reads(term).isdisjoint(self.betas)

    def _is_infected(self, term: Term) -> bool:
        """Infected people, or a flow of them."""
        return (self.is_people(term) and self.vanishes(term)) or isinstance(self.opened(term), str)

    def is_linear(self, term: Term, source: Source) -> bool:
        """Whether each of its terms is proportional to the infected who are met, or has none."""
        inner = self.opened(term)
        if not self.infects(term) or self._is_infected(term):
            return True
        if isinstance(inner, Node) and is_a(inner, "+", "-"):
            return all(self.is_linear(each, source) for each in inner.operands)
        factors = self.factors(inner) if is_a(inner, "*") else []
        at = self.carrier(factors, source)
        return at is not None and self.is_linear(factors[at], source)

    def carrier(self, factors: list[Term], source: Source) -> int | None:
        """The factor that stands for the infected who are met."""
        able = [
            at
            for at, each in enumerate(factors)
            if self.infects(each) and not is_a(each, "/") and self.reads(each).isdisjoint(source)
        ]
        if len(able) == 1:
            return able[0]

        def fitness(at: int) -> tuple[bool, bool, bool]:
            each = factors[at]
            linear, named = self.is_linear(each, source), self._inner_rank(each, source)
            return self.vanishes(each) and named >= BETA_LIKE, linear, self.vanishes(each)

        return max(
            (at for at in able if self.is_zero_alone(factors[at])), key=fitness, default=None
        )

    def rank(self, term: Term) -> int:
        """How surely a factor is, or is a multiple of, the transmission parameter."""
        if isinstance(term, str) and term not in (*self.states, *self.flows, "M", "t"):
            own = self.rank(self.defined[term]) if term in self.defined else PARAMETER
            if self.moves(term) or not (term.casefold().startswith("beta") or term == "R0"):
                return own
            return max(own, BETA if term == "beta" else BETA_LIKE)
        match term:
            case float():
                return NUMBER
            case Node("*" | "min" | "max", operands):
                return max(map(self.rank, operands))
            case Node("+" | "-" | "^", operands):
                return self.rank(operands[0])
            case Node("exp", _) if self.parameters(term) and "M" not in self.reads(term):
                return 0 if self.moves(term) else PARAMETER
        return 0

    def coefficients(self, term: Term, source: Source) -> list[Term]:
        """In each of its terms, the factors that are likeliest to be the transmission parameter."""
        inner = self.opened(term)
        if not (isinstance(inner, Node) and self.infects(term)):
            return []
        if is_a(inner, "^") and not self.infects(inner.operands[0]):  # As in (1 − beta)^I.
            base = sorted(self.parameters(inner.operands[0]))
            return self._likeliest([*base, *self.coefficients(inner.operands[1], source)])
        if not is_a(inner, "*"):
            found = [self.coefficients(x, source) for x in inner.operands if self.infects(x)]
            every = [each for some in found for each in some]
            return every if all(found) else [x for x in every if self.rank(x) >= BETA_LIKE]
        factors = self.factors(inner)
        if (at := self.carrier(factors, source)) is None:
            return self._likeliest(factors)
        within = self.coefficients(factors.pop(at), source)
        outer, inside = self._best(factors), self._best(within)
        return self._likeliest(factors) * (outer >= inside) + within * (inside >= outer)

    def _best(self, factors: list[Term]) -> int:
        return max(map(self.rank, factors), default=0)

    def _likeliest(self, factors: list[Term]) -> list[Term]:
        best = self._best(factors)
        return [each for each in factors if self.rank(each) == best > 0]

    def _inner_rank(self, term: Term, source: Source) -> int:
        return self._best(self.coefficients(term, source))

    def scaled(self, term: Term) -> Term:
        """The term with each of the `betas` multiplied by the number of contacts."""
        if not self.holds_beta(term):
            return term
        if term in self.betas:
            return Node("*", (_CONTACTS, term))
        if isinstance(term, Node):
            return Node(term.operator, tuple(map(self.scaled, term.operands)))
        return self.scaled(self.defined[term]) if term in self.defined else term

    def _across(self, operator: str, term: Term, totals: Totals) -> Term:
        """The infected take along the total that they are a share of."""
        own = [total for total in totals if self.reads(total) & self.reads(term) & self.states]
        others = [total for total in totals if total not in own]
        return combine("*", Node(operator, (combine("*", term, *own),)), *others)

    def _shares(self, factors: list[Term]) -> list[Term]:
        over = [x for x in factors if is_a(x, "/") and self.is_people(inverse(x))]
        return [x for x in over if not self.vanishes(inverse(x))]

    def among(self, term: Term, totals: Totals = ()) -> Term:
        """The term at the mean prevalence of the people who are met."""
        inner = self.opened(term)
        if self.infects(term) and self._is_infected(term):
            return self._across("among_contacts", term, totals)
        if not (self.infects(term) and isinstance(inner, Node)) or self.is_people(term):
            return combine("*", term, *totals)
        if is_a(inner, "+", "-"):
            return Node(inner.operator, tuple(self.among(x, totals) for x in inner.operands))
        if not is_a(inner, "*"):
            return combine(
                "*", Node(inner.operator, tuple(map(self.among, inner.operands))), *totals
            )
        factors = self.factors(inner)
        shares, at = self._shares(factors), self.carrier(factors, ())
        if at is None:
            return combine("*", *map(self.among, factors), *totals)
        parts = [self.among(x, (*totals, *shares) * (i == at)) for i, x in enumerate(factors)]
        return combine(
            "*", *(x for x, was in zip(parts, factors, strict=True) if was not in shares)
        )

    def summand(self, term: Term, source: Source, totals: Totals = ()) -> Term:
        """One source of infection. Importation is no meeting, even if prevalence damps it."""
        if self.is_meeting(term):
            return self.met(term, source, totals)
        return combine("*", self.scaled(term), *totals)

    def met(self, term: Term, source: Source, totals: Totals = (), owed: bool = False) -> Term:
        """The term by the rule. It is `owed` the contacts if the transmission multiplies it."""
        inner = self.opened(term)
        if not self.infects(term):
            return combine("*", *([_CONTACTS, term] if owed else [self.scaled(term)]), *totals)
        if self._is_infected(term):
            return self._across("contacts", term, totals)
        if not isinstance(inner, Node):
            raise InputError("a function hides which infected people are met")
        if is_a(inner, "+") and not (owed or self.is_zero_alone(term)):
            return Node("+", tuple(self.summand(x, source, totals) for x in inner.operands))
        if is_a(inner, "+", "-"):
            parts = (self.met(x, source, totals, owed) for x in inner.operands)
            return Node(inner.operator, tuple(parts))
        if is_a(inner, "*"):
            return self._product(self.factors(inner), source, totals, owed)
        if not self.coefficients(inner, source):
            return combine("*", _CONTACTS, self.among(inner, totals))
        # The transmission is within the function, as in 1 − exp(−beta · I).
        best = max(self._inner_rank(x, source) for x in inner.operands)

        def operand(x: Term) -> Term:
            if self.infects(x) and self._inner_rank(x, source) == best:
                return self.met(x, source)
            return self.among(x if is_a(inner, "^") else self.scaled(x))

        return combine("*", Node(inner.operator, tuple(map(operand, inner.operands))), *totals)

    def _product(self, factors: list[Term], source: Source, totals: Totals, owed: bool) -> Term:
        at = self.carrier(factors, source)
        others = [x for i, x in enumerate(factors) if i != at]
        outer = self._best(others)
        if at is None and outer < BETA_LIKE:
            raise InputError("it is unclear which of its factors stands for the infected")
        within = [] if at is None else self.coefficients(factors[at], source)
        linear, inside = at is not None and self.is_linear(factors[at], source), self._best(within)
        if not linear and outer == inside > 0:
            one, other = (show(self._likeliest(each)[0]) for each in (others, within))
            raise InputError(
                f"it is unclear whether the number of contacts multiplies {one} or {other}, since "
                "neither is named beta"
            )
        # The contacts that go with the infected are those of one factor. Beta may be in others.
        paid = self._likeliest(others)[:1] if outer >= inside and not owed else []
        parts = [x if x in paid or x in self.betas else self.scaled(x) for x in factors]
        if at is None or not (linear or inside > outer):
            return combine("*", _CONTACTS, self.among(Node("*", tuple(parts)), totals))
        shares = self._shares(factors)
        parts[at] = self.met(factors[at], source, (*totals, *shares), owed or outer > inside)
        return combine("*", *(each for each in parts if each not in shares))
