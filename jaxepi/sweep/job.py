"""What a sweep computes at each point, and how a block of points is worked through."""

import functools
import itertools
import pickle
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.sweep.devices import select_devices
from jaxepi.sweep.grid import Grid
from jaxepi.sweep.kernel import Kernel
from jaxepi.sweep.point import Function, Series, Table


class Attempt(NamedTuple):
    """One way to compute a point. `lanes`, if given, is the width of its tiles on a CPU.

    `few` is the most points that NumPy would finish before XLA had compiled the function.
    """

    function: Function
    params: Params
    varying: Sequence[str]
    lanes: int | None = None
    series: Series = "never"
    few: int = 0


type Offer = tuple[list[Attempt], Grid]


class Job(NamedTuple):
    """A sweep's function and settings.

    `retry` is tried at the points where `function` fails. `shortcut` may offer quicker attempts to
    go first, with the grid that they need; its arguments are the last four of `from_nodes`.
    Outputs whose names begin with "_" are not kept. `attrs` describes the Dataset, under the key
    "", and its variables. `inner` names the dimension of outputs that are lists. `checked` says
    that the names of the axes are known to be right, and that `ok` reports every run that fails.
    `lanes` and `few` are those of an `Attempt`. Runs by series go several to a tile, which waits
    for its slowest, so `efforts` may list settings under which slow points fail soon, and are
    regrouped. With none listed, no run goes by series. `days` is the length of a run that costs as
    much as a point; if None, it is read off the trace. `errors_before` holds the relative error
    that an earlier release may have left in a stored output, where that is more than rounding.
    """

    function: Function
    params: Params
    retry: Function | None = None
    shortcut: Callable[[Grid, Callable[[Grid], Table], float, bool], Offer | None] | None = None
    attrs: Mapping[str, Mapping[str, object]] = {}
    inner: str | None = None
    checked: bool = False
    lanes: int | None = None
    efforts: Sequence[Params] = ({},)
    errors_before: Mapping[str, float] = {}
    few: int = 0
    days: float | None = None

    def by_series(self, main: Attempt) -> list[Attempt]:
        """The attempts by the Taylor method. The last gives up on no point for being slow."""
        series: Series = "trusted" if self.checked else "watched"
        taylor = main._replace(series=series, few=0)
        return [taylor._replace(params={**main.params, **effort}) for effort in self.efforts]


class Worker:
    """Computes blocks. Each attempt takes the points at which those before it failed.

    `kernels` holds those that are traced already, by the id of their attempt.
    """

    def __init__(
        self,
        attempts: Sequence[Attempt],
        device: str | None,
        kernels: dict[int, Kernel] | None = None,
    ) -> None:
        self.attempts, self.devices = attempts, select_devices(device)
        self._kernels = {} if kernels is None else kernels
        self.stopped = threading.Event()

    def kernel(self, attempt: Attempt) -> Kernel:
        if (key := id(attempt)) not in self._kernels:
            self._kernels.setdefault(key, Kernel(*attempt))
        return self._kernels[key]

    def _run(self, attempt: Attempt, columns: Table) -> Table:
        return self.kernel(attempt)(columns, self.devices, self.stopped)

    def __call__(self, parts: Sequence[Grid]) -> list[Table]:
        flat = [part.flatten() for part in parts]
        columns = (
            flat[0] if len(flat) == 1 else {k: np.hstack([x[k] for x in flat]) for k in flat[0]}
        )
        results = self._run(self.attempts[0], columns)
        for attempt in self.attempts[1:]:
            if not (left := np.flatnonzero(results["failed"])).size:
                break
            found = self._run(attempt, {name: values[left] for name, values in columns.items()})
            for name, values in results.items():
                values[left] = found[name]
        ends = itertools.accumulate(part.points for part in parts)
        return [
            {
                k: v[end - part.points : end].reshape(*part.shape, *v.shape[1:])
                for k, v in results.items()
            }
            for part, end in zip(parts, ends, strict=True)
        ]


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Worker:
    return Worker(*pickle.loads(packed)[:2])


def work_remotely(packed: bytes, part: Grid) -> Table:
    """A block on a Dask worker, which compiles each sweep once."""
    return _unpacked(packed)([part])[0]
