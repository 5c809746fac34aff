"""1,024 runs of DM09 for 50 years each, beside SciPy's odeint and heyoka.

Each run starts at the endemic state with 10% more infected, and reports every year. The peers are
handed the equations in log prevalence and scaled memory, and all cores. A tolerance means something
else to each solver, so jaxepi runs at 1e-8 and each peer at the loosest power of √10 that is as
accurate. A run's error is its worst in log I, against heyoka at 1e-15, and the 90th percentile over
the runs is compared.

On a processor with AVX-512, heyoka's rows are taken again with XLA held to AVX2, and heyoka's batch
to the 4 runs that AVX2 holds.
"""

import copy
import functools
import importlib.util
import json
import math
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.integrate import odeint
from timing import in_turn, timed

WORK = "1,024 runs of 50 years"
MU, NU = 1 / 27375, 1 / 27375 + 1 / 7
BETA, ZETA = 20 * NU, NU / (0.9 * MU)
DAYS = np.arange(51) * 365.0
AVX2 = "--xla_cpu_max_isa=AVX2"
NARROW = AVX2 in os.environ.get("XLA_FLAGS", "")
ALPHAS, DELAYS = np.meshgrid(np.linspace(0.1, 1, 32), np.linspace(20, 180, 32))
RUNS = np.column_stack([ZETA * ALPHAS.ravel(), 2 / DELAYS.ravel()])  # zeta and epsilon


def endemic(zeta: Any) -> tuple[Any, Any]:
    I = MU * (BETA - NU) / (NU * (BETA + MU * zeta))
    return NU * (1 + zeta * I) / BETA, I


def start(zeta: Any) -> np.ndarray:
    S, I = endemic(zeta)
    return np.array([S, np.log(1.1 * I), zeta * I, zeta * I])


def field(y: Any, t: Any, zeta: Any, epsilon: Any, exp: Callable = math.exp) -> list[Any]:
    S, log_I, first, second = y
    I, contacts = exp(log_I), BETA * S / (1 + second)
    memory = [epsilon * (zeta * I - first), epsilon * (first - second)]
    return [MU * (1 - S) - contacts * I, contacts - NU, *memory]


def by_odeint(tolerance: float, runs: np.ndarray) -> np.ndarray:
    options = {"rtol": tolerance, "atol": tolerance, "mxstep": 10**6}
    return np.array(
        [odeint(field, start(run[0]), DAYS, tuple(run), **options)[:, 1] for run in runs.tolist()]
    )


def heyoka_solver(tolerance: float, batch: bool, cores: int) -> Callable[[], np.ndarray]:
    import heyoka as hy

    hy.llvm_state.set_diskcache_enabled(False)  # Compile times must be real ones.
    hy.llvm_state.clear_memcache()
    states = hy.make_vars("S", "log_I", "first", "second")
    system = list(zip(states, field(states, None, hy.par[0], hy.par[1], hy.exp), strict=True))
    width = 4 if NARROW else hy.recommended_simd_size()
    if batch:
        built = hy.taylor_adaptive_batch(system, np.zeros((4, width)), tol=tolerance)
    else:
        built = hy.taylor_adaptive(system, np.zeros(4), tol=tolerance)
    solvers = [copy.deepcopy(built) for _ in range(cores)]
    days = np.tile(DAYS[:, None], width) if batch else DAYS
    tasks = list(RUNS.reshape(-1, width, 2).mT if batch else RUNS)

    def share(index: int) -> list[np.ndarray]:
        solver, found = solvers[index], []
        for run in tasks[index::cores]:
            solver.set_time(0.0) if batch else setattr(solver, "time", 0.0)
            solver.state[:], solver.pars[:] = start(run[0]), run
            found.append(solver.propagate_grid(days)[-1][:, 1].T)
        return found

    def solve() -> np.ndarray:
        with ThreadPoolExecutor(cores) as pool:
            shares = list(pool.map(share, range(cores)))
        ordered = [shares[at % cores][at // cores] for at in range(len(tasks))]
        return np.reshape(ordered, (len(RUNS), -1))

    return solve


def jaxepi_solver() -> Callable[[], np.ndarray]:
    import jax
    import jax.numpy as jnp

    import jaxepi as je

    model, params = je.preset("dm09")

    @jax.jit
    def log_prevalence(params: dict) -> Any:
        S, I = endemic(params["zeta"])
        y0 = jnp.array([S, 1.1 * I, I, I])
        return jnp.log(je.simulate(model, params, DAYS, y0=y0, incidence=False)["I"])

    samples = {"zeta": RUNS[:, 0], "epsilon": RUNS[:, 1]}
    return lambda: je.sweep_parameters(log_prevalence, params, samples=samples, progress=False)[
        "value"
    ].to_numpy()


def without_avx512() -> list[dict[str, Any]]:
    import heyoka as hy

    if hy.recommended_simd_size() < 8:
        return []
    environment = os.environ | {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {AVX2}"}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


def run() -> list[dict[str, Any]]:
    from jaxepi.support.threads import usable_cores

    if not importlib.util.find_spec("heyoka"):
        return [{"work": WORK, "skipped": "pip install heyoka"}]
    cores = usable_cores()
    exact, ours = heyoka_solver(1e-15, False, cores)(), jaxepi_solver()

    def error(found: np.ndarray) -> float:
        return float(np.quantile(np.abs(found - exact).max(axis=1), 0.9))

    first, found = timed(ours)

    def row(peer: str, target: float | None, build: Callable, loosest: float) -> dict[str, Any]:
        # The search starts near its end, to save time, and goes back while that is accurate enough.
        while error(build(loosest)()) <= error(found):
            loosest *= 10
        for tolerance in 10 ** np.arange(np.log10(loosest) - 0.5, -14, -0.5):
            compiling, solve = timed(functools.partial(build, tolerance))
            once, theirs = timed(solve)
            if error(theirs) <= error(found):
                break
        slow = once > 1  # Such a peer is timed once.
        seconds, peer_seconds = in_turn(ours, (lambda: None) if slow else solve, 15)
        peer_seconds = once if slow else peer_seconds
        return {
            "work": WORK + ", without AVX-512" * NARROW,
            "peer": peer,
            "target": None if NARROW else target,
            "ours_seconds": seconds,
            "ours_compile_seconds": first - seconds,
            "peer_seconds": peer_seconds,
            "peer_compile_seconds": compiling if "heyoka" in peer else None,
            "ratio": peer_seconds / seconds,
            "accuracy": f"error {error(found):.0e}; the peer's {error(theirs):.0e} at tolerance "
            f"{tolerance:.0e}",
        }

    rows = [
        row("heyoka, scalar", 2, lambda tol: heyoka_solver(tol, False, cores), 1e-7),
        row("heyoka, batch mode", 1, lambda tol: heyoka_solver(tol, True, cores), 1e-7),
    ]
    if NARROW:
        return rows
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:

        def in_processes(tolerance: float) -> Callable[[], np.ndarray]:
            work = functools.partial(by_odeint, tolerance)
            return lambda: np.concatenate(list(pool.map(work, np.array_split(RUNS, 64))))

        scipy_row = row("SciPy odeint", 50, in_processes, 1e-11)
    return [scipy_row, *rows, *without_avx512()]


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
