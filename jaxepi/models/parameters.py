"""Parameters: what the built-in names mean, and which names a function reads."""

import difflib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.custom_types import Numbers, Params, PyTree, Scalar
from jaxepi.errors import InputError, suggest


class Parameter(NamedTuple):
    """The range and meaning of a parameter. `typical` and `spread` set its weak prior."""

    low: float = -math.inf
    high: float = math.inf
    meaning: str = ""
    unit: str = ""
    typical: float = 1.0
    spread: float = 3.0
    excludes_low: bool = False

    def admits(self, values: Numbers) -> Numbers:
        """Whether each is in the range."""
        high_enough = values > self.low if self.excludes_low else values >= self.low
        return high_enough & (values <= self.high) & (values > -math.inf) & (values < math.inf)

    def check(self, name: str, value: Scalar) -> None:
        """Refuse values outside the range."""
        values = np.asarray(value, dtype=float)
        if (bad := ~self.admits(values)).any():
            meaning = f" ({self.meaning})" if self.meaning else ""
            raise InputError(
                f"{name} = {values[bad].flat[0]:g} is out of range{meaning}. "
                f"Give a value that is {self.describe_range()}."
            )

    def describe_range(self) -> str:
        limits = []
        if self.low > -math.inf:
            limits.append(f"{'above' if self.excludes_low else 'at least'} {self.low:g}")
        if self.high < math.inf:
            limits.append(f"at most {self.high:g}")
        return " and ".join(limits) or "finite"


def _amount(meaning: str, typical: float, spread: float, unit: str = "") -> Parameter:
    return Parameter(0.0, math.inf, meaning, unit, typical, spread)


def _rate(meaning: str, typical: float, spread: float) -> Parameter:
    return _amount(meaning, typical, spread, "per day")


def _positive(parameter: Parameter) -> Parameter:
    return parameter._replace(excludes_low=True)


def fraction(meaning: str, typical: float = 0.5, spread: float = 1.5) -> Parameter:
    return Parameter(0.0, 1.0, meaning, "", typical, spread)


FAMILY_PARAMETERS = {
    "beta": _rate("transmission rate", 0.4, 1.5),
    "gamma": _rate("recovery rate", 1 / 7, 1.0),
    "mu": _rate("birth and death rate", 1 / 27375, 1.0),
    "sigma": _positive(_rate("rate of leaving the latent state", 0.25, 1.0)),
    "omega": _rate("rate of waning", 1 / 365, 1.5),
    "zeta": _amount("reactivity to information", 1000.0, 3.0),
    "k": fraction("information coverage", 0.3),
    "q": _amount("saturation of the message", 100.0, 3.0),
    "epsilon": _positive(_rate("rate of fading of memory", 0.05, 1.5)),
    "acquisition": _positive(_rate("rate of acquiring information", 0.1, 1.5)),
    "delay": _positive(_amount("delay of information", 14.0, 1.0, "days")),
    "fatigue_rate": Parameter(meaning="rate of fatigue", unit="per day", typical=0.0, spread=0.01),
    "fatigue_recovery": _positive(_rate("rate of recovery from fatigue", 0.005, 1.5)),
    "activity_power": _amount("power of activity in transmission", 1.5, 0.7),
    "alpha": _amount("overexposure", 10.0, 3.0),
    "p0": fraction("baseline vaccination at birth"),
    "p_max": fraction("greatest vaccination at birth", 0.9),
    "p_slope": _amount("response of vaccination at birth", 1000.0, 3.0),
    "phi0": _amount("baseline later vaccination, in units of mu", 0.1, 2.0),
    "phi_slope": _amount("response of later vaccination", 1000.0, 3.0),
    "seasonality": fraction("amplitude of the season", 0.2),
    "season_peak": Parameter(meaning="peak of the season", unit="days", typical=0.0, spread=90.0),
    "S0": fraction("initial susceptible fraction"),
    "E0": fraction("initial latent fraction", 1e-5, 3.0),
    "I0": fraction("initial infectious fraction", 1e-5, 3.0),
    "M0": _amount("initial information", 1e-5, 3.0),
}


def unlisted(name: str) -> str:
    """The name of a value that jaxepi puts among the parameters. No user can write or see it."""
    return f" {name}"


def policies_name(name: str) -> str:
    """Of the product of the policies on a parameter."""
    return unlisted(f"policies on {name}")


def start_name(state: str) -> str:
    """The parameter at which a state starts. R0 is taken."""
    return "R_init" if state == "R" else f"{state}0"


def start_range(state: str, units: str, seed: bool) -> Parameter:
    """Of a state's value at time 0. A seed is infected, and so likely to be small."""
    if units == "people":
        return _amount(f"initial {state}", 10.0 if seed else 1e4, 2.5 if seed else 5.0, "people")
    return fraction(f"initial {state}", *((1e-5, 3.0) if seed else ()))


def is_traced(tree: PyTree) -> bool:
    """Whether any value is abstract, as it is under jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known_values(params: Params) -> dict[str, Any]:
    """Those that can be looked at: all under grad alone, but not what jit or vmap traces."""
    plain = {k: jax.lax.stop_gradient(v) if is_traced(v) else v for k, v in params.items()}
    return {name: np.asarray(value) for name, value in plain.items() if not is_traced(value)}


def nan_unless(good: Numbers, params: Params) -> dict[str, Any]:
    """What stands for an error under jit: each traced value is NaN, and so is its derivative."""
    factor = jax.numpy.where(good, 1.0, np.nan)
    return {name: value * factor if is_traced(value) else value for name, value in params.items()}


def as_float(name: str, value: Any) -> Any:
    """The value as float64, so that an int or a float compiles the same code."""
    if is_traced(value):
        return jax.numpy.asarray(value, dtype=float)
    try:
        if value is None:
            raise TypeError
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} = {value!r} is not a number. Give a number.") from None


class Usage(NamedTuple):
    """The names a function read, needed in vain, and looked for without needing them."""

    read: frozenset[str]
    missing: frozenset[str]
    optional: frozenset[str]

    def require(
        self, given: Iterable[str], varying: Iterable[str], known: Callable[[str], bool]
    ) -> None:
        """Refuse a name that is missing, misspelt or varied in vain, and warn of any other."""
        unused, absent = sorted(set(given) - self.read), self.missing | self.optional
        for name in varying:
            if name in unused:
                remedy = suggest(name, sorted(self.read | absent))
                raise InputError(f"The model does not use '{name}'. {remedy}")
        for name in (name for name in unused if not known(name)):
            folded = {other.casefold(): other for other in absent}
            if close := difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.75):
                meant = folded[close[0]]
                raise InputError(f"The model does not use '{name}'. Did you mean '{meant}'?")
            warnings.warn(f"The model does not use the parameter '{name}'.", stacklevel=5)
        if self.missing:
            raise InputError(
                f"The model needs a value for {', '.join(sorted(self.missing))}. "
                "Add it to the parameters."
            )


class View(Mapping[str, Any]):
    """`params`, read in another way. A name is looked for before it is read."""

    params: Params

    def __contains__(self, name: object) -> bool:
        return name in self.params

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter(self.params)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Recorder(View):
    """`params`, noting each name that is asked for. One that is missing reads as 1."""

    def __init__(self, params: Params) -> None:
        self.params = params
        self.read: set[str] = set()
        self.missing: set[str] = set()
        self.optional: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        (self.read if name in self.params else self.missing).add(name)
        return self.params.get(name, 1.0)

    def __contains__(self, name: object) -> bool:
        if name not in self.params and not str(name).startswith(unlisted("")):
            self.optional.add(str(name))
        return name in self.params


class Overlay(View):
    """`params` with some values replaced. Unlike a merged dict, it reads nothing unasked."""

    def __init__(self, params: Params, replaced: Params) -> None:
        self.params, self.replaced = params, replaced

    def __getitem__(self, name: str) -> Any:
        return self.replaced[name] if name in self.replaced else self.params[name]

    def __contains__(self, name: object) -> bool:
        return name in self.replaced or name in self.params

    def __iter__(self) -> Iterator[str]:
        # A list would ask for the length too, and so double the work with each overlay.
        return iter(dict.fromkeys(self.params) | dict.fromkeys(self.replaced))


def trace_usage(
    function: Callable[[Params], PyTree], shapes: Mapping[str, tuple[int, ...]]
) -> tuple[Usage, PyTree]:
    """Which parameters `function` reads, and the shape of its result, without computing it."""
    recorders = []

    def recorded(params: Params) -> PyTree:
        recorders.append(Recorder(params))
        return function(recorders[-1])

    def traced(shapes: Mapping[str, tuple[int, ...]]) -> PyTree:
        abstract = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes.items()}
        return jax.eval_shape(recorded, abstract)

    try:
        result = traced(shapes)
    except (TypeError, ValueError) as error:
        arrays = [name for name, shape in shapes.items() if shape]
        # The array at fault is one without which all is well.
        for names in [[name] for name in arrays] + [arrays] * (len(arrays) > 1):
            try:
                traced({**shapes, **dict.fromkeys(names, ())})
            except (TypeError, ValueError, IndexError):
                continue
            if not isinstance(error, InputError) or not any(n in str(error).split() for n in names):
                raise InputError(
                    f"The model takes one number for {' and '.join(names)}, not an array. To run "
                    "it at many values, use a sweep or jax.vmap."
                ) from error
        raise
    seen = recorders[-1]
    return Usage(frozenset(seen.read), frozenset(seen.missing), frozenset(seen.optional)), result
