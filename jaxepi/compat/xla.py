"""Steering XLA, and keeping what it compiles. Without these the same answers take longer."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import jax

from jaxepi.compat.optional import optional

_find_top_trace = optional("jax.extend.core", "find_top_trace")
_SERIALISER = "jax.experimental.serialize_executable"
_FOR_KEEPING = {
    "serialize": _SERIALISER,
    "deserialize_and_load": _SERIALISER,
    "initialize_lapack": "jax._src.lax.linalg",
    "persistent_cache_min_compile_time_secs": "jax._src.config",
    "get_topology_for_devices": "jaxlib.xla_client",
}
# The class that marks the end of an equinox module's static fields.
EQUINOX_SENTINEL = "equinox._module._flatten._Missing"


def _kept(name: str) -> Any:
    return optional(_FOR_KEEPING[name], name)


def surely_untraced() -> bool:
    """Whether a jitted function that is called now runs at once. If unsure, no."""
    return bool(_find_top_trace) and type(_find_top_trace(())).__name__ == "EvalTrace"


def processor() -> str | None:
    """A name for the devices' kind; None if executables cannot be kept, by the functions below."""
    with suppress(AttributeError, TypeError):
        if all(_kept(name) is not None for name in _FOR_KEEPING):
            return str(_kept("get_topology_for_devices")(jax.devices()).fingerprint())
    return None


def unstored() -> AbstractContextManager:
    """While it lasts, what is compiled does not go into JAX's own cache."""
    return _kept("persistent_cache_min_compile_time_secs")(math.inf)


def serialised(compiled: jax.stages.Compiled) -> tuple:
    return _kept("serialize")(compiled)


def deserialised(code: bytes, *trees: Any) -> jax.stages.Compiled:
    if b"lapack_" in code:
        _kept("initialize_lapack")()  # Lowering would have, and a call without it crashes.
    return _kept("deserialize_and_load")(code, *trees, execution_devices=jax.devices()[:1])


def as_one_cpu_call[F: Callable](function: F) -> F:
    """A jitted function, marked for XLA's CPU backend to compile as one kernel."""
    marked = optional("jax.experimental.xla_metadata", "xla_metadata_call")
    with suppress(TypeError):
        return marked(function, xla_cpu_small_call=True, inlineable=False)
    return function
