"""Reading a rate from text, by recursive descent. Nothing here can run what it reads.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom ["^" signed]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"

Python's own parser would refuse `lambda`, the usual name of a force of infection.
"""

import functools
import math
import re
import unicodedata
from typing import NoReturn

from jaxepi.errors import InputError, suggest
from jaxepi.models.flows.terms import (
    FUNCTIONS,
    SWITCHES,
    VARIADIC,
    Node,
    Term,
    names_in,
    number,
    walk,
)

MAX_LENGTH, MAX_NESTING = 2000, 20

_GREEK_NAMES = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa"),
    *("lambda", "mu", "nu", "xi", "omicron", "pi", "rho", "sigma", "tau", "upsilon", "phi"),
    *("chi", "psi", "omega"),
)
GREEK = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _GREEK_NAMES, strict=True))
_LETTERS = str.maketrans(GREEK | {k.upper(): name.title() for k, name in GREEK.items()})
_SIGNS = str.maketrans("−–·⋅×∗÷", "--****/")
_SUPERSCRIPT = re.compile("[⁻⁰¹²³⁴-⁹]+")
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
_NAME = re.compile(r"[^\W\d]\w*")
_ADVICE = {
    "<>=": "For a switch multiply by after(day) or between(x, a, b); for a limit use min or max.",
    ",": "Write decimals with a point, and no separator of thousands.",
    "[]{}": "Use round brackets.",
    "%": "Write a share as a number such as 0.05.",
}


def spelt(name: str) -> str:
    """A name with its Greek letters written out, so that β and beta are one."""
    return unicodedata.normalize("NFKC", name).strip().translate(_LETTERS)


def is_name(text: str) -> bool:
    return bool(_NAME.fullmatch(text))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        plain = spelt(_SUPERSCRIPT.sub(lambda found: f"^({found[0]})", text)).translate(_SIGNS)
        self.tokens = ["^" if token == "**" else token for token in _TOKEN.findall(plain)][::-1]
        self.depth = 0

    def fail(self, cause: str) -> NoReturn:
        quoted = self.text if len(self.text) <= 80 else f"{self.text[:80]}…"
        raise InputError(f"cannot read {quoted!r}: {cause}")

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def unexpected(self, wanted: str) -> NoReturn:
        if not self.tokens:
            self.fail(f"it ends where {wanted} should follow. Complete it.")
        token = self.tokens[-1]
        advice = [words for signs, words in _ADVICE.items() if token in signs]
        if token[0].isalnum() or token == "(":
            advice = ["Write * for each multiplication."]
        remedy = advice[0] if advice else "Use numbers, names, + - * / ^ and round brackets."
        self.fail(f"{token[:30]!r} stands where {wanted} should. {remedy}")

    def chain(self, operator: str) -> Term:
        """A sum or a product."""
        inverse = "-" if operator == "+" else "/"
        operands, sign = [], operator
        while sign:
            operand = self.chain("*") if operator == "+" else self.signed()
            operands.append(Node(inverse, (operand,)) if sign == inverse else operand)
            sign = self.take(operator, inverse) or ""
        return Node(operator, tuple(operands)) if operands[1:] else operands[0]

    def signed(self) -> Term:
        if self.depth > MAX_NESTING:
            self.fail(f"it is nested over {MAX_NESTING} deep. Name its parts as definitions.")
        self.depth += 1
        if sign := self.take("+", "-"):
            term = Node("-", (self.signed(),)) if sign == "-" else self.signed()
        else:
            term = self.atom()
            if self.take("^"):
                term = Node("^", (term, self.signed()))
        self.depth -= 1
        return term

    def closed(self, term: Term) -> Term:
        if not self.take(")"):
            self.unexpected("an operator or ')'")
        return term

    def atom(self) -> Term:
        if self.take("("):
            return self.closed(self.chain("+"))
        if self.tokens and re.match(r"\.?[0-9]", self.tokens[-1]):
            return float(self.tokens.pop())
        if not (self.tokens and is_name(self.tokens[-1])):
            self.unexpected("a number or a name")
        name = self.tokens.pop()
        return self.call(name) if self.take("(") else name

    def call(self, name: str) -> Term:
        if name not in FUNCTIONS:
            self.fail(
                f"'{name[:30]}' is not a function. To multiply, write * before the bracket. "
                + suggest(name, FUNCTIONS)
            )
        operands = [self.chain("+")]
        while self.take(","):
            operands.append(self.chain("+"))
        count = max(len(operands), 2) if name in VARIADIC else SWITCHES.get(name, 1)
        if len(operands) != count:
            wanted = ("one argument", "two arguments", "three arguments")[count - 1]
            wanted = "two or more arguments" if name in VARIADIC else wanted
            self.fail(f"{name} takes {wanted}. Check the commas.")
        return self.closed(Node(name, tuple(operands)))


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Term:
    """The term that `text` writes, or an `InputError` that says why it writes none."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"an expression may have {MAX_LENGTH:,} characters, and this has {len(text):,}. "
            "Name its parts as definitions."
        )
    parser = _Parser(text)
    term = parser.chain("+")
    if parser.tokens:
        parser.unexpected("an operator")
    if not all(math.isfinite(number(each)) for each in walk(term) if not names_in(each)):
        parser.fail("a part of it is not a finite number. Look for a division by zero or a power.")
    return term
