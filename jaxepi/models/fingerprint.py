"""A digest of what a Python function computes: its traced program, with every constant in it.

Compiled code is found by the identity of a function, which stays the same when a global, a closure
or an attribute that it reads has changed. The trace does not.
"""

import functools
import hashlib
import re
import types
import uuid
import weakref
from collections.abc import Callable
from numbers import Number
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.compat.jaxprs import Jaxpr, Literal
from jaxepi.custom_types import Params, PyTree, Scalar
from jaxepi.models.parameters import Recorder, is_traced

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_TOKENS: dict[int, str] = {}


class Digest(NamedTuple):
    """`lasting` holds in any process. It is None if the program calls back into Python."""

    in_process: str
    lasting: str | None


class _Hasher:
    def __init__(self) -> None:
        self.program, self.callbacks = hashlib.sha256(), list[str]()

    def note(self, *words: object) -> None:
        self.program.update(repr(words).encode())

    def array(self, value: PyTree) -> None:
        if is_traced(value):
            self.callbacks.append(uuid.uuid4().hex)  # It has no value to compare.
            return
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        value = np.asarray(value)
        self.note(value.shape, value.dtype.name)
        self.program.update(value.tobytes())

    def jaxpr(self, jaxpr: Jaxpr, inputs: list[str] | None = None) -> None:
        for constant in jaxpr.consts:
            self.array(constant)
        # Inputs go by name, so that a parameter that nothing reads changes nothing.
        names: dict[object, object] = {var: -1 - at for at, var in enumerate(jaxpr.constvars)}
        names |= zip(jaxpr.invars, inputs or map(str, range(len(jaxpr.invars))), strict=True)

        def read(variables: list) -> None:
            for var in variables:
                self.array(var.val) if isinstance(var, Literal) else self.note(names[var])

        for number, equation in enumerate(jaxpr.eqns):
            self.note(equation.primitive.name)
            read(equation.invars)
            for key, value in sorted(equation.params.items()):
                self.setting(key, value)
            names |= {var: (number, at) for at, var in enumerate(equation.outvars)}
        read(jaxpr.outvars)

    def setting(self, key: str, value: object) -> None:
        if isinstance(value, Jaxpr):
            self.jaxpr(value)
        elif isinstance(value, tuple | list):
            self.note(key, len(value))
            for each in value:
                self.setting(key, each)
        elif key == "callback":
            self.callbacks.append(_captured(getattr(value, "callback_func", value)))
        elif not callable(value) or isinstance(value, type):
            self.note(key, _ADDRESS.sub("", repr(value)))


def _token(value: object) -> str:
    """A name for an object that no other gets, as it might get its id once it is gone."""
    if id(value) not in _TOKENS:
        try:
            weakref.finalize(value, _TOKENS.pop, id(value), None)
        except TypeError:
            return uuid.uuid4().hex
        _TOKENS[id(value)] = uuid.uuid4().hex
    return _TOKENS[id(value)]


def _captured(value: object, within: frozenset[int] = frozenset()) -> str:
    """What a callback took with it when it was traced. The rest it reads afresh at each call."""
    if isinstance(value, Number | str | bytes | None | np.dtype | jax.tree_util.PyTreeDef):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.shape} {value.dtype} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if id(value) in within:
        return "itself"
    within |= {id(value)}
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        value = (value.__code__, value.__defaults__, value.__kwdefaults__, *cells)
    elif isinstance(value, types.MethodType):
        value = (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        value = (value.func, value.args, value.keywords)
    if isinstance(value, tuple | list | dict):
        items = value.items() if isinstance(value, dict) else value
        return f"({', '.join(_captured(each, within) for each in items)})"
    return _token(value)


def digest(function: Callable[[Params, Scalar, Scalar], PyTree], params: Params) -> Digest:
    """Of `function(params, t, x)`, whatever the values of `params` and of the two numbers."""
    shapes = {name: jax.ShapeDtypeStruct(np.shape(v), float) for name, v in params.items()}
    number = jax.ShapeDtypeStruct((), float)
    traced, result = jax.make_jaxpr(
        lambda values, t, x: function(Recorder(values), t, x), return_shape=True
    )(shapes, number, number)
    hasher = _Hasher()
    hasher.note(str(jax.tree.structure(result)))
    hasher.jaxpr(traced, [*sorted(shapes), "(t)", "(x)"])
    program = hasher.program.hexdigest()[:32]
    hasher.note(*hasher.callbacks)
    return Digest(hasher.program.hexdigest()[:32], None if hasher.callbacks else program)
