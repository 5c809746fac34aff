"""A sweep's function at one point: its trace, and what a sweep must know of it before it runs.

For a built-in measure that is kept with the compiled programs, so a sweep run again traces nothing.
"""

import functools
import math
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.compat.jaxprs import nested_equations
from jaxepi.custom_types import Params
from jaxepi.errors import InputError, suggest
from jaxepi.solve.entrywise import is_entrywise
from jaxepi.solve.taylor import use as taylor
from jaxepi.solve.taylor.terms import NoSeries
from jaxepi.support.program import fingerprint, key_of, remembered
from jaxepi.support.trace_settings import series_allowed
from jaxepi.sweep.transfer import packed, packing

type Function = Callable[[dict[str, Any]], Any]
type Table = dict[str, np.ndarray]
# Whether a function's runs may go by Taylor series. One that is not trusted to report a run's
# failure is watched for it.
type Series = typing.Literal["never", "watched", "trusted"]

KEPT = 64
_LOOPS = ("while", "scan", "eigenvalues")  # The last hides those that it has on a GPU.


def blank(dtype: Any) -> Any:
    """What a point with no result holds."""
    return {"b": False, "i": -1, "u": 0}.get(np.dtype(dtype).kind, np.nan)


def _marked(result: Any) -> dict[str, Array]:
    """A function's outputs by name, with `failed` in place of `ok` and no number if it is set."""
    if hasattr(result, "_asdict"):
        result = result._asdict()
    named = dict(result) if isinstance(result, Mapping) else {"value": result}
    try:
        outputs = {str(name): jnp.asarray(value) for name, value in named.items()}
    except (TypeError, ValueError):
        raise InputError(
            "A swept function must return a number, an array, or a flat dict of those. For a "
            'simulation, return for example {"I": trajectory["I"]}.'
        ) from None
    if "failed" in outputs or not set(outputs) - {"ok"}:
        raise InputError(
            "A swept function must return an output besides 'ok', and none named 'failed'. "
            "Return ok=False for a point that failed."
        )
    if "ok" in outputs:
        failed = ~outputs.pop("ok").astype(bool).all()
    else:
        failed = jnp.stack([jnp.isnan(value).any() for value in outputs.values()]).any()
    kept = {name: value for name, value in outputs.items() if not name.startswith("_")}
    masked = {k: jnp.where(failed, v.dtype.type(blank(v.dtype)), v) for k, v in kept.items()}
    return outputs | masked | {"failed": failed}


@functools.lru_cache(maxsize=KEPT)
def _of_point(function: Function) -> Any:
    return jax.jit(lambda fixed, free: _marked(function(fixed | free)))


@functools.lru_cache(maxsize=KEPT)
def _watching(jaxpr: Any, structure: Any) -> Any:
    """The traced point, which also fails if one of its runs by series does."""

    def point(fixed: Params, free: Params) -> dict[str, Array]:
        found, reached = taylor.watched(jaxpr, jax.tree.leaves((fixed, free)))
        outputs = jax.tree.unflatten(structure, found)
        return outputs | {"failed": outputs["failed"] | ~reached}

    return jax.jit(point)


class _Trace(NamedTuple):
    traced: Any
    jitted: Any
    allows_series: bool
    by_series: bool


class _Facts(NamedTuple):
    outputs: dict[str, tuple[tuple[int, ...], np.dtype]]
    by_series: bool
    looping: bool
    in_lanes: bool


@functools.lru_cache(maxsize=KEPT)
def _known(identity: tuple) -> dict[str, Any]:
    """What this process has learnt of a jitted function, for arguments of some shapes."""
    return {}


class Point:
    """`function` with `params` fixed and the `varying` names free."""

    def __init__(
        self, function: Function, params: Params, varying: Sequence[str], series: Series = "never"
    ) -> None:
        self.function, self.varying, self._series = function, sorted(varying), series
        self.params = {name: value for name, value in params.items() if name not in varying}
        shapes = sorted((k, np.shape(v), np.result_type(v)) for k, v in self.params.items())
        self._form = (series, *self.varying, *shapes)
        # A plain function may read globals that have since changed; a jitted one cannot.
        self._frozen = isinstance(function, jax.stages.Wrapped)
        self.known = _known((function, self._form)) if self._frozen else {}
        if "facts" not in self.known:
            self.known["facts"] = remembered(self._source_key("facts"), self._facts)
        outputs, self.by_series, self.looping, self.in_lanes = self.known["facts"]
        if not self.by_series:  # It is then the same program, whatever was allowed.
            self._form = ("never", *self._form[1:])
        self.outputs = {name: jax.ShapeDtypeStruct(*like) for name, like in outputs.items()}
        self.flags, self.packed = packing(self.outputs)
        self.bytes_per_point = sum(math.prod(x) * kind.itemsize for x, kind in outputs.values())

    def _source_key(self, *purpose: Any) -> str | None:
        """Made with no trace, which only a function of jaxepi's own allows."""
        source = getattr(self.function, "__wrapped__", None) if self._frozen else None
        return key_of(source, self._form, *purpose) if source else None

    def key(self, *purpose: Any) -> str | None:
        """Under which something that is made from this point can be kept between processes."""
        return self._source_key(*purpose) or key_of(self.fingerprint, self._form, *purpose)

    @functools.cached_property
    def identity(self) -> tuple:
        """The same within this process, for as long as the function lives."""
        return id(self.function), self._frozen or self.fingerprint, self._form

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of what the function computes, constants included, the same on any device."""

        def made() -> str:
            traced = self._trace.traced
            return fingerprint(traced, traced.lower(lowering_platforms=("cpu",)))

        return remembered(self._source_key("fingerprint"), made)

    def _traced_with(self, series: Series) -> _Trace:
        jitted = (_of_point if self._frozen else _of_point.__wrapped__)(self.function)
        arguments = (self.params, dict.fromkeys(self.varying, np.zeros(())))
        try:
            with series_allowed(allowed := series != "never"):
                traced = jitted.trace(*arguments)
                by_series = allowed and taylor.uses_series(traced.jaxpr)
                if by_series and series == "watched":
                    (jitted := _watching(traced.jaxpr, traced.out_tree)).trace(*arguments)
        except NoSeries:
            return self._traced_with("never")
        return _Trace(traced, jitted, allowed, by_series)

    @functools.cached_property
    def _trace(self) -> _Trace:
        try:
            return self._traced_with(self._series)
        except KeyError as error:
            name = str(error.args[0])
            if not name.isidentifier() or name in self.params or name in self.varying:
                raise
            raise InputError(
                f"The function needs a value for '{name}'. Add it to the parameters."
            ) from error
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise InputError(
                "JAX cannot compile the function. Write it with jax.numpy, and use jnp.where in "
                "place of an `if` on a parameter."
            ) from error

    def _facts(self) -> _Facts:
        traced = self._trace.traced
        equations = list(nested_equations(traced.jaxpr))
        return _Facts(
            {name: (like.shape, like.dtype) for name, like in traced.out_info.items()},
            self._trace.by_series,
            looping=any(each.primitive.name in _LOOPS for each in equations),
            in_lanes=self._trace.by_series or any(map(is_entrywise, equations)),
        )

    def require_use(self) -> None:
        """Refuse an axis that the function never reads, which is most often a misspelling."""
        jaxpr = self._trace.traced.jaxpr
        used = {id(var) for equation in jaxpr.eqns for var in equation.invars}
        for name, var in zip(self.varying, jaxpr.invars[-len(self.varying) :], strict=True):
            if id(var) not in used:
                remedy = suggest(name, self.params) if self.params else "Drop it."
                raise InputError(f"The function does not use '{name}'. {remedy}")

    def days(self, free: Params) -> float:
        """How long its runs by series are, together, at these values of the varying names."""
        inputs = jax.tree.leaves((self.params, {name: free[name] for name in self.varying}))
        return taylor.days_run(self._trace.traced.jaxpr, inputs)

    def traced_in(self, batch: Callable[[Callable], Any], *arguments: Any) -> Any:
        """The trace of the jitted function that `batch` makes of the point, with outputs packed."""
        _, jitted, allows_series, _ = self._trace
        with series_allowed(allows_series):
            return batch(lambda *given: packed(jitted(*given), self.flags)).trace(*arguments)
