"""Running compiled functions on all cores. They release the interpreter's lock, so threads do."""

import importlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import jax

# The compiler options for a batch on a CPU. XLA would leave half of an AVX-512 register unused.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_to_import = ["xarray"]


def usable_cores() -> int:
    """The cores this process may use, which under a batch scheduler is not all of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def on_cpu() -> Iterator[None]:
    """Keep a chain of small solves off an accelerator, unless the user chose a default device."""
    device = jax.config.values["jax_default_device"]
    if device is None and jax.default_backend() != "cpu":
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            device = jax.local_devices(backend="cpu")[0]
    with jax.default_device(device):
        yield


def _on_this_device[T](function: Callable[..., T]) -> Callable[..., T]:
    device = jax.config.values["jax_default_device"]  # A new thread would forget it.

    def call(*arguments: Any) -> T:
        with jax.default_device(device):
            return function(*arguments)

    return call


def map_threads[T](function: Callable[..., T], *items: Iterable[Any]) -> list[T]:
    pool = ThreadPoolExecutor(usable_cores())
    try:
        return list(pool.map(_on_this_device(function), *items))
    finally:
        pool.shutdown(cancel_futures=True)


def import_meanwhile(*modules: str) -> None:
    """These will be needed after a fit or a sweep, which imports them while it waits for XLA."""
    _to_import.extend(modules)


def import_ahead() -> None:
    for module in tuple(_to_import):
        importlib.import_module(module)


def in_background[T](function: Callable[[], T]) -> Future[T]:
    """Start a compilation that will be needed later."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_on_this_device(function))
    pool.shutdown(wait=False)
    return future
