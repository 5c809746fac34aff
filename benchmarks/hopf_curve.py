"""DM09's Hopf curve for α up to 2, beside AUTO-07p: from a point, by search, and for many draws.

AUTO is given scaled variables, an analytic Jacobian, an exact equilibrium and tuned steps, and its
executable is timed directly, with no Python front end. Points are about equally far apart on both
sides. The error of a point is its distance, in log α and log epsilon, from the zero set of the
closed-form Hurwitz determinant.

- From a point: both are handed a Hopf point at α = 2, locate the turning point and test for Bautin
  points.
- By search: jaxepi is given the model and the box alone, and searches all of it for pieces of the
  curve. AUTO finds the Hopf points at α = 2, and follows the curve from the first.
- For draws: beta, gamma and mu are simulated, lognormal with an sd of 15%. jaxepi is given the
  preset's curve. AUTO is handed a Hopf point of each draw, tests for nothing, and has every core.
"""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from timing import in_turn, timed

import jaxepi as je
from jaxepi.support.threads import map_threads

PEER, TOLERANCE, DRAWS, LEAST_ALPHA = "AUTO-07p", 1e-9, 1000, 0.0385971197496
MODEL, PRESET = je.preset("dm09")
ZETA = PRESET["zeta"]
PARAMS, RANGES = PRESET | {"zeta": 2 * ZETA}, {"zeta": (ZETA / 100, 2 * ZETA), "epsilon": (1e-5, 1)}
COMMON = """NDIM=4, IPS=1, NPAR=11, JAC=1, NMX=5000, NPR=5000, MXBF=0, IID=0, IADS=1
ITMX=12, ITNW=7, NWTN=3, EPSL=1e-10, EPSU=1e-10, EPSS=1e-10, DSMIN=1e-6, DSMAX=0.2
"""
ALONG_EPSILON = "IRS=0, ISW=1, ICP=[1], DS=0.2, UZSTOP={1: 0.0}, ISP=2, ILP=0\n"
CURVE = "IRS=2, ISW=2, ICP=[2, 1], DS=-0.1, UZSTOP={2: 0.6931472}, "
TESTED, UNTESTED = CURVE + "ISP=2, ILP=1\n", CURVE + "ISP=0, ILP=0\n"
type Row = dict[str, Any]


def hurwitz(log_alpha: np.ndarray, log_epsilon: np.ndarray, p: Row) -> np.ndarray:
    """For (λ + ε)²·(λ² + (μ + B)λ + Bν) + Cε²·(λ + μ), relative to its first term."""
    zeta, e = ZETA * np.exp(log_alpha), np.exp(log_epsilon)
    beta, mu, nu = p["beta"], p["mu"], p["mu"] + p["gamma"]
    I = mu * (beta - nu) / (nu * (beta + mu * zeta))
    B, C = beta * I / (1 + zeta * I), nu * zeta * I / (1 + zeta * I)
    a1, a2 = mu + B + 2 * e, B * nu + 2 * e * (mu + B) + e**2
    a3, a4 = 2 * e * B * nu + e**2 * (mu + B + C), e**2 * (B * nu + C * mu)
    return 1 - (a3**2 + a1**2 * a4) / (a1 * a2 * a3)


def checked_error(points: np.ndarray, p: Row) -> float:
    """The worst error of the points, and of the preset's least α. The curve must be whole."""
    slopes = [hurwitz(*(points + way[:, None]), p).imag / 1e-30 for way in 1e-30j * np.eye(2)]
    error = (np.abs(hurwitz(*points, p)) / np.hypot(*slopes)).max()
    if p is PARAMS:
        error = max(error, abs(points[0].min() - np.log(LEAST_ALPHA)))
    ends = points[:, [0, -1]]
    if not error <= TOLERANCE or np.abs(ends[0] - np.log(2)).max() > 1e-6 or np.ptp(ends[1]) < 1:
        raise RuntimeError(f"The curve is incomplete, or its error {error:.1e} is too large.")
    return float(error)


def our_points(curves: tuple) -> np.ndarray:
    (curve,) = curves
    return np.log([curve.parameters["zeta"] / ZETA, curve.parameters["epsilon"]])


def auto_points(folder: Path) -> np.ndarray:
    rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
    return np.array([[row[4], row[10]] for row in rows if row and row[0] != "0"], float).T


def run_auto(folder: Path) -> None:
    subprocess.run([folder.parent / "dm09"], cwd=folder, check=True, capture_output=True)


def find_point(folder: Path, p: Row, then: str) -> None:
    """Leave AUTO ready to follow the curve from its first Hopf point at α = 2."""
    folder.mkdir(exist_ok=True)
    (folder / "draw").write_text(f"{p['beta']:.17g} {p['mu']:.17g} {p['mu'] + p['gamma']:.17g}\n")
    (folder / "fort.2").write_text(COMMON + ALONG_EPSILON)
    run_auto(folder)
    (folder / "fort.8").replace(folder / "fort.3")
    (folder / "fort.2").write_text(COMMON + then)


def compare(work: str, ours: Any, theirs: Any, folders: list[Path], each: list[Row]) -> Row:
    first, found = timed(ours)
    seconds, peer_seconds = in_turn(ours, theirs, 31 if len(each) == 1 else 3)
    sides = [*map(our_points, found)], [*map(auto_points, folders)]
    words = [
        f"{max(map(checked_error, side, each)):.0e} over {sum(x.shape[1] for x in side):,} points"
        for side in sides
    ]
    return {
        "work": work,
        "peer": PEER,
        "ours_seconds": seconds,
        "ours_compile_seconds": first - seconds,
        "peer_seconds": peer_seconds,
        "ratio": peer_seconds / seconds,
        "accuracy": "worst error {}; AUTO {}".format(*words),
    }


def rows_in(root: Path) -> list[Row]:
    one, folders = root / "one", [root / str(draw) for draw in range(DRAWS)]
    searched = compare(
        "DM09's Hopf curve, with the search for other pieces",
        lambda: [je.hopf_curve(MODEL, PARAMS, **RANGES).curves],
        lambda: (find_point(one, PARAMS, TESTED), run_auto(one)),
        [one],
        [PARAMS],
    )
    point = je.hopf_points(MODEL, PARAMS, epsilon=RANGES["epsilon"])[0]
    followed = compare(
        "DM09's Hopf curve, from a given point",
        lambda: [je.hopf_curve(MODEL, PARAMS, through=point, **RANGES).curves],
        lambda: run_auto(one),
        [one],
        [PARAMS],
    )
    # From cold, finding the point compiles what the search did.
    followed["ours_compile_seconds"] += searched["ours_compile_seconds"]
    rng, boundary = np.random.default_rng(0), je.hopf_curve(MODEL, PARAMS, **RANGES)
    draws = {name: PARAMS[name] * rng.lognormal(0, 0.15, DRAWS) for name in ("beta", "gamma", "mu")}
    each = [{name: values[draw] for name, values in draws.items()} for draw in range(DRAWS)]
    map_threads(lambda folder, p: find_point(folder, p, UNTESTED), folders, each)
    tracked = compare(
        f"Hopf curves of {DRAWS:,} draws",
        lambda: je.track_hopf_curve(boundary, draws).curves,
        lambda: map_threads(run_auto, folders),
        folders,
        each,
    )
    # It runs the programs that the rows before compiled.
    tracked["ours_compile_seconds"] = followed["ours_compile_seconds"]
    return [followed | {"target": 0.5}, searched | {"target": 0.5}, tracked | {"target": 5}]


def run() -> list[Row]:
    objects = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
    if not objects or not shutil.which("gfortran"):
        return [{"work": "Hopf curves", "peer": PEER, "skipped": "install auto-07p and gfortran"}]
    with tempfile.TemporaryDirectory() as name:
        source = Path(__file__).resolve().with_suffix(".f90")
        build = ["gfortran", "-O2", "-fopenmp", source, *objects, "-o", "dm09"]
        seconds, _ = timed(lambda: subprocess.run(build, cwd=name, check=True))
        return [row | {"peer_compile_seconds": seconds} for row in rows_in(Path(name))]


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
