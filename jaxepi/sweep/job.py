"""What a sweep computes at each point, and how a block of points is worked through."""

import functools
import pickle
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.sweep.devices import select_devices
from jaxepi.sweep.grid import Grid
from jaxepi.sweep.kernel import Function, Kernel, Table


class Attempt(NamedTuple):
    """One way to compute a point. `lanes`, if given, is the width of its tiles on a CPU."""

    function: Function
    params: Params
    varying: Sequence[str]
    lanes: int | None = None


type Offer = tuple[list[Attempt], Grid]


class Job(NamedTuple):
    """A sweep's function and settings.

    `retry` is tried at the points where `function` fails. `shortcut(grid, evaluate)` may offer
    quicker attempts to go first, with the grid that they need; `evaluate(grid)` runs `function`.
    Outputs whose names begin with "_" are not kept. `attrs` describes the Dataset, under the key
    "", and its variables. `inner` names the dimension of outputs that are lists. `checked` says
    that the names of the axes are known to be right. `lanes` is that of an `Attempt`.
    """

    function: Function
    params: Params
    retry: Function | None = None
    shortcut: Callable[[Grid, Callable[[Grid], Table]], Offer | None] | None = None
    attrs: Mapping[str, Mapping[str, object]] = {}
    inner: str | None = None
    checked: bool = False
    lanes: int | None = None


class Worker:
    """Computes blocks. Each attempt takes the points at which those before it failed."""

    def __init__(
        self, attempts: Sequence[Attempt], device: str | None, traced: Sequence[Kernel] = ()
    ) -> None:
        self.attempts, self.devices = attempts, select_devices(device)
        self._kernels = {id(kernel.function): kernel for kernel in traced}
        self.stopped = threading.Event()

    def _run(self, attempt: Attempt, columns: Table) -> Table:
        if (key := id(attempt.function)) not in self._kernels:
            self._kernels.setdefault(key, Kernel(*attempt))
        return self._kernels[key](columns, self.devices, self.stopped)

    def __call__(self, part: Grid) -> Table:
        columns = part.flatten()
        results = self._run(self.attempts[0], columns)
        for attempt in self.attempts[1:]:
            if not (left := np.flatnonzero(results["failed"])).size:
                break
            found = self._run(attempt, {name: values[left] for name, values in columns.items()})
            for name, values in results.items():
                values[left] = found[name]
        return {name: v.reshape(*part.shape, *v.shape[1:]) for name, v in results.items()}


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Worker:
    return Worker(*pickle.loads(packed)[:2])


def work_remotely(packed: bytes, part: Grid) -> Table:
    """A block on a Dask worker, which compiles each sweep once."""
    return _unpacked(packed)(part)
