"""Terms: the arithmetic of a rate as a tree, which can be simplified, computed and printed.

A term is a number, a name, a `Node`, a choice between two terms, or a user's own function. Sums and
products hold all their operands, so a tree is only as deep as its brackets.
"""

from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxepi.custom_types import Scalar

type Term = float | str | Node | Given | Call

# Each function of one argument, or of several, by its name in NumPy and in jax.numpy.
UNARY = {name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")}
VARIADIC = {"min": "minimum", "max": "maximum"}
# How many arguments each other function takes.
SWITCHES = {"after": 1, "mod": 2, "between": 3}
FUNCTIONS = (*UNARY, *VARIADIC, *SWITCHES, "contacts")
# These reach across groups. With none, they change nothing.
ACROSS = ("contacts", "among_contacts", "everyone")


class Node(NamedTuple):
    """`operator` is a function, "+", "*", "^", or "-" and "/", which negate and invert one term."""

    operator: str
    operands: tuple[Term, ...]


class Given(NamedTuple):
    """`then` if any of the parameters `names` has a value, and `otherwise` if none has."""

    names: tuple[str, ...]
    then: Term
    otherwise: Term


@dataclass(frozen=True)
class Call:
    """`function(*arguments, params)`. The argument "state" is a mapping of every name."""

    function: Callable[..., Scalar]
    arguments: tuple[str, ...]
    defaults: tuple[tuple[str, float], ...] = ()


def optional(name: str, default: Term) -> Given:
    return Given((name,), name, default)


def walk(term: Term) -> Iterator[Term]:
    """The term and every term within it."""
    yield term
    if isinstance(term, Node | Given):
        for inner in term.operands if isinstance(term, Node) else (term.then, term.otherwise):
            yield from walk(inner)


def names_in(term: Term) -> list[str]:
    """The names that a term reads. "state" stands for all that a user's function might."""
    found: list[str] = []
    for each in walk(term):
        if isinstance(each, str | Call):
            found += [each] if isinstance(each, str) else each.arguments
        elif isinstance(each, Node) and each.operator == "after":
            found.append("t")
    return list(dict.fromkeys(found))


def height(term: Term) -> int:
    return 1 + max(map(height, term.operands)) if isinstance(term, Node) else 1


def substitute(term: Term, replaced: Mapping[str, Term]) -> Term:
    if isinstance(term, Node):
        return Node(term.operator, tuple(substitute(each, replaced) for each in term.operands))
    return replaced.get(term, term) if isinstance(term, str) else term


def replaced(term: Term, old: Term, new: Term) -> Term:
    """`substitute`, for a part that is more than a name."""
    if term == old or not isinstance(term, Node):
        return new if term == old else term
    return Node(term.operator, tuple(replaced(each, old, new) for each in term.operands))


def combine(operator: str, *operands: Term) -> Term:
    """A node, less any zeros and ones that change nothing. Other numbers stay as written."""
    if operator == "*" and 0.0 in operands:
        return 0.0
    if operator in ("+", "*"):
        neutral = float(operator == "*")
        operands = tuple(each for each in operands if each != neutral)
        if len(operands) < 2:
            return operands[0] if operands else neutral
    node = Node(operator, operands)
    if operator in ACROSS:
        return 0.0 if operands[0] == 0.0 else node
    if operator != "after" and all(isinstance(each, float) for each in operands):
        return abs(value) if (value := number(node)) in (0.0, 1.0) else node
    return 0.0 if operator == "^" and operands[0] == 0.0 else node


def simplify(term: Term, constant: Callable[[str], float | None], given: Container[str]) -> Term:
    """The term with its choices made, and with the names that are constants put in."""
    if isinstance(term, str):
        return term if (value := constant(term)) is None else value
    if isinstance(term, Given):
        named = [name for name in term.names if name in given]
        return simplify(term.then if named else term.otherwise, constant, given)
    if isinstance(term, Node):
        return combine(term.operator, *(simplify(each, constant, given) for each in term.operands))
    return term


def _is(operator: str, term: Term) -> bool:
    return isinstance(term, Node) and term.operator == operator


def _inner(term: Term) -> Term:
    assert isinstance(term, Node)
    return term.operands[0]


def compute(
    term: Term,
    value_of: Callable[[str | Call], Scalar],
    xp: ModuleType,
    across: Callable[[str, Scalar], Scalar] = lambda operator, value: value,
) -> Scalar:
    """The value of a simplified term, by NumPy or jax.numpy."""
    if isinstance(term, float):
        return np.float64(term)  # Python's own floats raise errors, or turn complex.
    if isinstance(term, str | Call):
        return value_of(term)
    assert isinstance(term, Node)
    operator, (first, *others) = term
    value = compute(first, value_of, xp, across)
    if operator == "+":
        for each in others:
            minus = _is("-", each)
            other = compute(_inner(each) if minus else each, value_of, xp, across)
            value = value - other if minus else value + other
    elif operator == "*":
        for each in others:
            over = _is("/", each)
            other = compute(_inner(each) if over else each, value_of, xp, across)
            value = value / other if over else value * other
    elif operator in VARIADIC:
        for each in others:
            value = getattr(xp, VARIADIC[operator])(value, compute(each, value_of, xp, across))
    elif operator == "^":
        (power,) = others
        # A whole power is quicker, and has every derivative at zero.
        whole = int(power) if isinstance(power, float) and power in range(65) else None
        value = value**whole if whole else xp.power(value, compute(power, value_of, xp, across))
    elif operator == "after":
        value = xp.where(value_of("t") >= value, 1.0, 0.0)
    elif operator == "mod":
        length = compute(others[0], value_of, xp, across)
        value = value - length * xp.floor(value / length)
    elif operator == "between":
        low, high = (compute(each, value_of, xp, across) for each in others)
        value = xp.where((value >= low) & (value < high), 1.0, 0.0)
    elif operator in ACROSS:
        value = across(operator, value)
    elif operator in UNARY:
        value = getattr(xp, UNARY[operator])(value)
    else:
        value = -value if operator == "-" else 1 / value
    return value


def number(term: Term) -> float:
    """The value of a term that reads no name."""
    with np.errstate(all="ignore"):
        return float(compute(term, lambda _: np.nan, np))


_BINDING = {"+": 1, "-": 2, "*": 3, "/": 3, "^": 4}


def show(term: Term, within: int = 0) -> str:
    """A simplified term as text, in brackets if it binds less tightly than `within`."""
    if isinstance(term, float):
        return "pi" if term == np.pi else f"{term:.15g}"
    if isinstance(term, str):
        return term
    if isinstance(term, Call):
        return f"[your function {getattr(term.function, '__name__', type(term.function).__name__)}]"
    assert isinstance(term, Node)
    operator, (first, *others) = term
    if operator == "+":
        rest = [
            f" − {show(_inner(x), 3)}" if _is("-", x) else f" + {show(x, 1 + _is('+', x))}"
            for x in others
        ]
        text = show(first, 1) + "".join(rest)
    elif operator == "*":
        rest = [f"/{show(_inner(x), 4)}" if _is("/", x) else f"·{show(x, 3)}" for x in others]
        text = show(first, 3) + "".join(rest)
    elif operator == "^":
        text = f"{show(first, 5)}^{show(others[0], 5)}"
    elif operator in ("-", "/"):
        text = f"−{show(first, 3)}" if operator == "-" else f"1/{show(first, 4)}"
    else:
        return f"{operator}({', '.join(map(show, term.operands))})"
    return f"({text})" if _BINDING[operator] < within else text
