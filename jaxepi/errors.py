"""How jaxepi says that something is wrong: two exceptions, and a warning that results carry."""

import difflib
from collections.abc import Iterable
from typing import NamedTuple


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A computation did not reach its tolerance, so there is no number to give."""


class ParameterWarning(UserWarning):
    """A parameter or a policy does not do what it seems to. Fits and commands give a `Notice`."""


class Notice(NamedTuple):
    """A warning that travels with a result, in its `warnings`."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"warning ({self.code}): {self.message}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest choice, or else the first few choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    names = list(by_folded.values())
    return f"Choose from: {', '.join(names[:30])}{', …' if len(names) > 30 else ''}."
