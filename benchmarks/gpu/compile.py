"""Compile the sweeps of `jaxepi check-gpu` for an H100, on a machine that need have no GPU.

`make compile-gpu` runs this. It prints counts, not speeds, and exits with 1 if a program would take
its points one at a time. Nothing runs on a GPU.
"""

import argparse
import functools
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax._src.source_info_util import _source_info_context, new_source_info
from jax.experimental.topologies import get_topology_desc
from jax.interpreters import mlir
from loops import Loop, read_loops
from turns import mean_turns

from jaxepi.cli.check_gpu import WORKS
from jaxepi.compat import primitives
from jaxepi.support.tables import format_table
from jaxepi.sweep import engine
from jaxepi.sweep.devices import Hardware, Tiles
from jaxepi.sweep.grid import Grid
from jaxepi.sweep.job import Attempt, Worker
from jaxepi.sweep.kernel import Kernel, _memory

CARD = Path(__file__).with_name("h100.txtpb")
COUNTED = 16  # The turns of open loops are counted at so many points, spread over the grid.


class Planned(Exception):
    """Stops a sweep that is about to compute its whole grid."""


def keep_places() -> None:
    """Lower jaxepi's own primitives through calls, so that their loops keep their own lines."""

    def called(apply: Any, *inputs: Any, **params: Any) -> Any:
        with mock.patch.object(_source_info_context, "context", new_source_info()):
            return jax.jit(functools.partial(apply, **params))(*inputs)

    for primitive, apply in primitives._APPLIED.items():
        rule = mlir.lower_fun(functools.partial(called, apply), multiple_results=True)
        mlir.register_lowering(primitive, rule, platform="cuda")


def plan(name: str) -> tuple[Sequence[Attempt], Grid]:
    """What the sweep would try at each point, in order. Its pilots run on the CPU."""
    work, run = WORKS[name], engine._on_threads
    given = work.grid()
    shape = Grid.of(given.get("samples"), given.get("axes", {})).shape

    def stop(worker: Worker, size: int, grid: Grid, blocks: list) -> Iterator:
        if grid.shape == shape:
            raise Planned(worker.attempts, grid)
        return run(worker, size, grid, blocks)

    try:
        with mock.patch.object(engine, "_on_threads", stop):
            work.prepare()(**given, progress=False, expected_calls=np.inf)
    except Planned as planned:
        return planned.args
    raise RuntimeError(f"The sweep '{name}' did not reach its grid.")


def measured_turns(kernel: Kernel, grid: Grid) -> dict[str, float]:
    side = round(COUNTED ** (1 / len(grid.shape)))
    spaced = tuple(np.linspace(0, size - 1, side).round().astype(int) for size in grid.shape)
    columns = grid.part(spaced).flatten()
    free = {name: np.array(columns[name], float)[None] for name in kernel.varying}
    traced = kernel.trace(jax.devices()[:1], shape=Tiles(1, side ** len(spaced)))
    return mean_turns(traced.jaxpr, kernel.params, free, np.uint32(1))


def outline(loop: Loop, turns: Mapping[str, float], depth: int = 1) -> Iterator[str]:
    length = "open" if loop.turns is None else f"{loop.turns:,} turns"
    if loop.turns is None and loop.place in turns:
        length += f", {turns[loop.place]:,.2f} turns"
    calls = "".join(f"; calls {name}" for name in sorted(set(loop.calls)))
    yield f"{'  ' * depth}{loop.place}: {length}, {loop.kernels} kernels{calls}"
    for inner in loop.inner:
        yield from outline(inner, turns, depth + 1)


def compiled(name: str, gpus: Sequence[Any], show: bool) -> Iterator[tuple[dict, list[str]]]:
    """A row for each program of a sweep, and its faults. All points take the first."""
    attempts, grid = plan(name)
    keep_places()
    # Attempts that differ only in their values are one program.
    distinct: dict[tuple, Attempt] = {}
    for attempt in attempts:
        distinct.setdefault((attempt.function, attempt.series), attempt)
    for number, attempt in enumerate(distinct.values()):
        label = f"{name}, retry {number}" if number else name
        print(f"Compiling {label}", file=sys.stderr)
        kernel = Kernel(*attempt)
        tile = kernel._tiles(Hardware("gpu", 1), grid.points)
        program = kernel.trace(gpus, shape=tile).lower().compile()
        whole = read_loops(program.as_text())
        row = {"sweep": label, "points in a call": tile.points}
        turns = {} if number else measured_turns(kernel, grid)
        if not number:
            step, steps = whole.step(turns)
            row |= {"kernels in a step": round(step.launches_a_turn(turns)), "steps": round(steps)}
            row["launches in a solve"] = round(whole.launches_a_turn(turns))
        row["bytes for a point"] = round(_memory(program) / tile.points)
        if show:
            print(label, *outline(whole, turns), sep="\n", flush=True)
        faults = dict.fromkeys(whole.over_points(tile.points))
        yield row, [f"{label} takes its points one at a time, in {fault}." for fault in faults]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=WORKS, help="one sweep; repeat it")
    parser.add_argument("--loops", action="store_true", help="list each program's loops")
    given = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")  # CUDA's compiler needs no CUDA device.
    jax.config.update("jax_enable_compilation_cache", False)  # An entry needs a card to load.
    card = get_topology_desc(platform="cuda", target_config=CARD.read_text(), topology="1x1x1")
    rows, faults = [], []
    for name in given.only or WORKS:
        for row, found in compiled(name, card.devices, given.loops):
            rows.append({k: f"{v:,}" if isinstance(v, int) else v for k, v in row.items()})
            faults += found
    print(f"Counts for an H100, from the compiler of jax {jax.__version__}:")
    print(format_table(rows))
    print("\n".join(faults) or "No program loops over points.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
