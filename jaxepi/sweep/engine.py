"""Sweeps: any JAX function of the parameters, over a grid or a list of samples."""

import functools
import math
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from datetime import timedelta
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from jaxepi.custom_types import Params
from jaxepi.errors import InputError
from jaxepi.models.fingerprint import digest
from jaxepi.models.parameters import as_float
from jaxepi.support.files import user_path
from jaxepi.support.program import may_interpret
from jaxepi.support.progress import progress_bar
from jaxepi.support.threads import import_ahead, usable_cores
from jaxepi.sweep.cluster import check_client, spread
from jaxepi.sweep.devices import CALLS_AT_ONCE, Hardware
from jaxepi.sweep.grid import Block, Grid, block_points, refuse_traced
from jaxepi.sweep.job import Attempt, Job, Worker, work_remotely
from jaxepi.sweep.kernel import Kernel
from jaxepi.sweep.point import Function, Table
from jaxepi.sweep.store import Layout, MemoryStore, ZarrStore
from jaxepi.sweep.store_record import REVISION, revision

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client
    from pandas import DataFrame

_LOG_SECONDS = 10.0
# The Taylor method takes longer to compile than diffrax, which so many days of runs repay. The same
# on any machine, so that a store can be resumed anywhere. benchmarks/measures.py checks the figure.
_DAYS_FOR_SERIES = 2e7
LEAST_FOR_SERIES = 32  # Of points.
# A first call that outlasts this is in XLA's compiler, which leaves Python free for imports.
_TRACING_SECONDS = 0.4


class FailedPoints(RuntimeWarning):
    """Some points of a sweep have no result."""


def sweep_parameters(
    function: Function,
    params: Params,
    *,
    axes: Mapping[str, ArrayLike] | None = None,
    samples: "Mapping[str, ArrayLike] | DataFrame | None" = None,
    store: str | Path | None = None,
    client: "Client | None" = None,
    device: str | None = None,
    progress: bool = True,
    expected_calls: float = 1,
    **named_axes: ArrayLike,
) -> "xr.Dataset":
    """Evaluate `function(params)` over a grid of parameter values, on every core and device.

    The `named_axes` of the grid are keywords such as `beta=[0.2, 0.3]`; `axes` takes the same as a
    dict, for names that cannot be keywords. `samples`, a dict of equally long lists or a DataFrame,
    adds the dimension "sample", along which its parameters change together.

    `function` returns a dict of arrays, or one array, which is named "value". A point has failed
    if it returns `ok` as false or, without `ok`, if an output holds NaN. The Dataset marks such
    points in `failed`, counts them in `attrs["failed_points"]`, and holds NaN, False or -1 there.
    Outputs whose names begin with "_" are dropped.

    - `store` is a folder to which results stream as Zarr. The same call resumes an unfinished one.
    - `client` is a Dask client, whose workers then do the work.
    - `device` is "cpu", "gpu" or one device, such as "gpu:1".
    - `progress` draws a bar on a terminal, and writes a line now and then to a redirected stderr.
    - `expected_calls` is how many sweeps of this size you will make of this function. Methods that
      are slower to compile and quicker to run are used if so many would repay them. With `math.inf`
      they are used wherever they apply, and with 0 nowhere.
    """
    refuse_traced(dict(params))
    job = Job(function, {name: as_float(name, value) for name, value in params.items()})
    grid = Grid.of(samples, merge_axes(axes, named_axes))
    return run(job, grid, store, client, device, progress, expected_calls)


def merge_axes(
    axes: Mapping[str, ArrayLike] | None, named: Mapping[str, ArrayLike]
) -> dict[str, ArrayLike]:
    if twice := sorted(set(axes or {}) & set(named)):
        raise InputError(f"The axis '{twice[0]}' is given twice. Drop one.")
    return {**(axes or {}), **named}


def _first_attempts(
    job: Job, grid: Grid, main: Attempt, store: str | Path | None, calls: float
) -> tuple[list[Attempt], Kernel]:
    """By series if that pays, with the kernel of the last. A store keeps to the method it had."""
    if store is not None and (made := revision(user_path(store))) < REVISION:
        calls = 0 if made == 1 else math.inf

    def repaid(days: float) -> bool:
        return calls > 0 and (calls == math.inf or calls * grid.points * days >= _DAYS_FOR_SERIES)

    if job.efforts and grid.points >= LEAST_FOR_SERIES and repaid(job.days or math.inf):
        kernel = Kernel(*(quick := job.by_series(main))[-1])
        middle = {name: values[len(values) // 2] for name, (_, values) in grid.columns.items()}
        if not kernel.by_series or job.days or repaid(kernel.days(middle)):
            return quick, kernel
    return [main], Kernel(*main)


def run(
    job: Job,
    grid: Grid,
    store: str | Path | None,
    client: "Client | None",
    device: str | None,
    progress: bool,
    calls: float,
) -> "xr.Dataset":
    """Do the blocks of `grid` that the store lacks."""
    check_client(client)
    if not (isinstance(calls, Real) and calls >= 0):
        raise InputError(f"expected_calls = {calls!r} is out of range. Give a number, 0 or more.")
    # The interpreter rounds otherwise, and a store must not show where its sweep was broken off.
    interpreting = may_interpret() and store is None and client is None and calls <= 1
    main = Attempt(job.function, job.params, list(grid.columns), job.lanes)
    main = main._replace(few=job.few) if interpreting else main
    quick, kernel = _first_attempts(job, grid, main, store, calls)
    kernels = {id(quick[-1]): kernel}
    if not job.checked:
        kernel.require_use()
    outputs = {k: v for k, v in kernel.outputs.items() if not k.startswith("_")}
    if clash := sorted(set(outputs) & {*grid.columns, *grid.sizes}):
        raise InputError(f"'{clash[0]}' names both an output and an axis. Rename the output.")
    # A block costs about a millisecond in Python, which would show beside quick work.
    share = 4 if kernel.in_lanes and job.shortcut else 8
    few = share * usable_cores() if (job.shortcut or kernel.by_series) and client is None else None
    block_shape = grid.block_shape(kernel.bytes_per_point, few if store is None else None)
    layout = Layout(grid, outputs, block_shape, job.attrs, job.inner)

    def runner(attempts: list[Attempt]) -> Callable[[Grid, list[Block]], Any]:
        if client is None:
            worker = Worker(attempts, device, kernels)
            return functools.partial(_on_threads, worker, kernel.bytes_per_point)
        import cloudpickle

        # The token keeps a worker from reusing what it compiled for another call.
        packed = cloudpickle.dumps((attempts, device, uuid.uuid4().hex))
        return lambda points, blocks: spread(
            client, work_remotely, ((block, (packed, points.part(block))) for block in blocks)
        )

    def evaluate(points: Grid) -> Table:
        shape = points.block_shape(kernel.bytes_per_point, few and few // 2)
        held = MemoryStore(Layout(points, kernel.outputs, shape, {}))
        for block, found in exact(points, list(points.blocks(shape))):
            held.write(block, found)
        return held.arrays

    attempts = [*quick, main] if kernel.by_series else quick[-1:]
    attempts += [main._replace(function=job.retry, few=0)] if job.retry else []
    exact = compute = runner(attempts)
    results: MemoryStore | ZarrStore
    if store is None:
        results = MemoryStore(layout)
    else:
        fixed = {name: value for name, value in job.params.items() if name not in grid.columns}
        results = ZarrStore(store, layout, kernel.fingerprint, fixed)
    with closing(results):
        stored, left = list[Block](), list[Block]()
        for block in grid.blocks(layout.block_shape):
            (stored if results.has(block) else left).append(block)
        if (
            stored
            and isinstance(results, ZarrStore)
            and (not results.same_program or _calls_python(job, grid))
        ):
            errors = {} if results.same_program else job.errors_before
            number = results.confirm(stored, evaluate, errors)
            print(f"{number:,} stored points were computed again, and agree.", file=sys.stderr)
        with _reporting(progress, grid.points, sum(map(block_points, left))) as advance:
            if (
                left
                and job.shortcut
                and (offer := job.shortcut(grid, evaluate, calls, interpreting))
            ):
                compute, grid = runner([*offer[0], *attempts]), offer[1]
            with closing(compute(grid, left)) as finished:
                for block, found in finished:
                    results.write(block, found)
                    advance(block_points(block))
        dataset = results.finish()
    if failed := dataset.attrs["failed_points"]:
        message = f"{failed:,} of {grid.points:,} points failed. They are marked in `failed`."
        warnings.warn(message, FailedPoints, stacklevel=3)
    return dataset


def _calls_python(job: Job, grid: Grid) -> bool:
    """No fingerprint shows what a callback reads."""
    params = {**job.params, **dict.fromkeys(grid.columns, 0.0)}
    return digest(lambda values, t, x: job.function(dict(values)), params).lasting is None


@contextmanager
def _reporting(show: bool, total: int, left: int) -> Iterator[Callable[[int], None]]:
    """The progress bar, or lines in a batch job's log, where a bar is not drawn."""
    logged = show and not sys.stderr.isatty() and "ipykernel" not in sys.modules
    started, last, left_then = 0.0, 0.0, 0
    if show and left < total:
        print(f"Resuming: {total - left:,} of {total:,} points are stored.", file=sys.stderr)
    with progress_bar(f"Sweeping {left:,} points", left, show) as move:

        def advance(points: int) -> None:
            nonlocal left, started, last, left_then
            move(points)
            left, now = left - points, time.monotonic()
            if not started:
                # The pace is taken from here on, which leaves compilation out of it.
                started, last, left_then = now, now, left
            elif logged and left and now - last >= _LOG_SECONDS:
                wait = timedelta(seconds=round((now - started) * left / (left_then - left)))
                print(f"{total - left:,} of {total:,} points, {wait} left", file=sys.stderr)
                last = now

        yield advance


def _on_threads(
    worker: Worker, bytes_per_point: int, grid: Grid, blocks: list[Block]
) -> Iterator[tuple[Block, Table]]:
    """Compiled code releases the interpreter, so threads fill the cores with one compilation."""
    worker.stopped.clear()
    if worker.kernel(worker.attempts[0]).interprets(grid.points, worker.devices):
        (found,) = worker([grid])
        yield from ((block, {k: v[block] for k, v in found.items()}) for block in blocks)
        return
    hardware = Hardware.of(worker.devices)
    threads = usable_cores() if hardware.is_cpu else CALLS_AT_ONCE
    waiting = hardware.batches([block_points(block) for block in blocks], bytes_per_point)
    pool, running = ThreadPoolExecutor(threads), dict[Future[list[Table]], list[Block]]()
    try:
        while True:
            for batch in islice(waiting, 2 * threads - len(running)):
                running[pool.submit(worker, list(map(grid.part, blocks[batch])))] = blocks[batch]
            if not running:
                return
            if not wait(running, _TRACING_SECONDS, FIRST_COMPLETED).done:
                import_ahead()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield from zip(running.pop(future), future.result(), strict=True)
    finally:
        worker.stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
