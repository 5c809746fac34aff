"""The values of a model's names at one moment, each computed once and only when it is read."""

import copy
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, Scalar, StateLike, Time
from jaxepi.errors import InputError, suggest
from jaxepi.models.flows.terms import Call, Term, compute, simplify
from jaxepi.models.kernels import solve_instant
from jaxepi.models.parameters import Overlay


class _ReadsItself(Exception):
    """An instant message turns out to depend on M."""


def circular(chain: list[str]) -> InputError:
    return InputError(
        f"'{chain[0]}' is defined by itself: {' -> '.join(chain)}. Write one of these from states "
        "and parameters alone."
    )


class Scope(Mapping[str, Scalar]):
    """A name is a state at its place in `y`, one of the `named` terms, t, or else a parameter."""

    def __init__(
        self,
        named: Mapping[str, Term],
        params: Params,
        t: Time = 0.0,
        places: Mapping[str, int] = {},
        y: StateLike = (),
        xp: ModuleType = jnp,
    ) -> None:
        self.named, self.params, self.places, self.y, self.xp = named, params, places, y, xp
        self.known: dict[str, Scalar | None] = {"t": np.float64(t) if isinstance(t, float) else t}
        self._simple: dict[str, Term] = {}
        self._open: list[str] = []

    def fixing(self, values: Mapping[str, Scalar | None]) -> "Scope":
        """The scope with values for names on which nothing computed so far depends."""
        scope = copy.copy(self)
        scope.known, scope._open = {**self.known, **values}, []
        return scope

    def across(self, operator: str, value: Scalar) -> Scalar:
        """The value of `contacts(…)` or `everyone(…)`."""
        return value

    def simplified(self, term: Term) -> Term:
        """The term as it stands for these parameters, with the parts that are off taken out."""
        return simplify(term, self._constant, self.params)

    def definition(self, name: str) -> Term:
        if name not in self._simple:
            self._simple[name] = self.named[name]  # What a circle back to this name finds.
            self._simple[name] = self.simplified(self.named[name])
        return self._simple[name]

    def _constant(self, name: str) -> float | None:
        term = self.definition(name) if name in self.named else None
        return term if isinstance(term, float) and term in (0.0, 1.0) else None

    def value(self, term: Term) -> Scalar:
        with np.errstate(all="ignore"):  # Numbers alone are NumPy's, which would warn.
            return compute(self.simplified(term), self._read, self.xp, self.across)

    def _read(self, name: str | Call) -> Scalar:
        if isinstance(name, Call):
            return self._call(name)
        if name not in self.known:
            self.known[name] = self._find(name)
        if (value := self.known[name]) is None:
            raise _ReadsItself
        return value

    def _find(self, name: str) -> Scalar:
        if name in self.places:
            return self.y[self.places[name]]  # type: ignore[index]
        if name not in self.named:
            return self.params[name]
        if name == "M" and self.named[name] == "message":
            return self._instant_information()
        if name in self._open:
            raise circular([*self._open[self._open.index(name) :], name])
        self._open.append(name)
        value = compute(self.definition(name), self._read, self.xp, self.across)
        self._open.pop()
        return value

    def _instant_information(self) -> Scalar:
        message: Callable = lambda M: self.fixing({"M": M}).value("message")  # noqa: E731
        try:
            return message(None)
        except _ReadsItself:
            return self._fixed_point(message)

    def _fixed_point(self, message: Callable[[Array], Array]) -> Array:
        return solve_instant(message)

    def _arguments(self, call: Call) -> list:
        absent = {name: value for name, value in call.defaults if name not in self.params}
        arguments = [self if name == "state" else self._read(name) for name in call.arguments]
        return [*arguments, Overlay(self.params, absent) if absent else self.params]

    def _call(self, call: Call) -> Scalar:
        return call.function(*self._arguments(call))

    def __getitem__(self, name: str) -> Scalar:
        if name not in self:
            raise InputError(f"A function reads state['{name}']. {suggest(str(name), self)}")
        return self.value(name)

    def __contains__(self, name: object) -> bool:
        return name in self.places or name in self.named or name == "M"

    def get(self, name: str, default: Scalar | None = None) -> Scalar | None:  # type: ignore[override]
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter([*self.places, *self.named])

    def __len__(self) -> int:
        return len(self.places) + len(self.named)
