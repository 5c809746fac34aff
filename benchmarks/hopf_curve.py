"""DM09's whole Hopf curve, for α up to 2, beside AUTO-07p.

jaxepi is given the model and the box alone, and searches all of the box for pieces of the curve.
AUTO is given scaled variables, an analytic Jacobian, an exact equilibrium and tuned steps; it
finds the Hopf points at α = 2 and follows the curve from the first. Its executable is timed
directly, with no Python front end. Both locate the turning point and test for Bautin points, with
points about equally far apart. The error of a point is its distance, in log α and log epsilon,
from the zero set of the closed-form Hurwitz determinant.
"""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from timing import in_turn, timed

import jaxepi as je

WORK, PEER, TOLERANCE = "DM09's whole Hopf curve to 1e-9", "AUTO-07p", 1e-9
MU, NU, LEAST_ALPHA = 1 / 27375, 1 / 27375 + 1 / 7, 0.0385971197496
ZETA = NU / (0.9 * MU)
COMMON = """NDIM=4, IPS=1, NPAR=11, JAC=1, NMX=5000, NPR=5000, MXBF=0, IID=0, IADS=1, ISP=2
ITMX=12, ITNW=7, NWTN=3, EPSL=1e-10, EPSU=1e-10, EPSS=1e-10, DSMIN=1e-6
"""
ALONG_EPSILON = "IRS=0, ISW=1, ILP=0, ICP=[1], DS=0.2, DSMAX=0.2, UZSTOP={1: 0.0}\n"
CURVE = "IRS=2, ISW=2, ILP=1, ICP=[2, 1], DS=-0.1, DSMAX=0.2, UZSTOP={2: 0.6931472}\n"


def hurwitz(log_alpha: np.ndarray, log_epsilon: np.ndarray) -> np.ndarray:
    """For (λ + ε)²·(λ² + (μ + B)λ + Bν) + Cε²·(λ + μ), relative to its first term."""
    zeta, e = ZETA * np.exp(log_alpha), np.exp(log_epsilon)
    I = 0.95 * MU / (NU + MU * zeta / 20)
    B, C = 20 * NU * I / (1 + zeta * I), NU * zeta * I / (1 + zeta * I)
    a1, a2 = MU + B + 2 * e, B * NU + 2 * e * (MU + B) + e**2
    a3, a4 = 2 * e * B * NU + e**2 * (MU + B + C), e**2 * (B * NU + C * MU)
    return 1 - (a3**2 + a1**2 * a4) / (a1 * a2 * a3)


def checked_error(log_alpha: np.ndarray, log_epsilon: np.ndarray) -> float:
    """The worst error of the points and of the least α. The curve must be whole."""
    slopes = [hurwitz(log_alpha + a, log_epsilon + b).imag / 1e-30 for a, b in 1e-30j * np.eye(2)]
    distance = np.abs(hurwitz(log_alpha, log_epsilon)) / np.hypot(*slopes)
    error = max(distance.max(), abs(log_alpha.min() - np.log(LEAST_ALPHA)))
    if error > TOLERANCE or np.abs(log_alpha[[0, -1]] - np.log(2)).max() > 1e-6:
        raise RuntimeError(f"The curve is incomplete, or its error {error:.1e} is too large.")
    return float(error)


def with_jaxepi() -> np.ndarray:
    model, params = je.preset("dm09")
    boundary = je.hopf_curve(model, params, zeta=(0.01 * ZETA, 2 * ZETA), epsilon=(1e-5, 1))
    (curve,) = boundary.curves
    return np.log([curve.parameters["zeta"] / ZETA, curve.parameters["epsilon"]])


def with_auto(folder: Path) -> None:
    for constants in (ALONG_EPSILON, CURVE):
        (folder / "fort.2").write_text(COMMON + constants)
        if constants is CURVE:
            (folder / "fort.8").replace(folder / "fort.3")
        subprocess.run([folder / "dm09"], cwd=folder, check=True, capture_output=True)


def auto_points(folder: Path) -> np.ndarray:
    rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
    return np.array([[row[4], row[10]] for row in rows if row and row[0] != "0"], float).T


def run() -> list[dict]:
    objects = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
    if not objects or not shutil.which("gfortran"):
        return [{"work": WORK, "peer": PEER, "skipped": "install auto-07p and gfortran"}]
    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), Path(__file__).resolve().with_suffix(".f90")
        build = ["gfortran", "-O2", "-fopenmp", source, *objects, "-o", "dm09"]
        peer_compile, _ = timed(lambda: subprocess.run(build, cwd=folder, check=True))
        first, ours = timed(with_jaxepi)
        ours_seconds, peer_seconds = in_turn(with_jaxepi, lambda: with_auto(folder), 15)
        theirs = auto_points(folder)
    return [
        {
            "work": WORK,
            "peer": PEER,
            "target": 5,
            "ours_seconds": ours_seconds,
            "ours_compile_seconds": first - ours_seconds,
            "peer_seconds": peer_seconds,
            "peer_compile_seconds": peer_compile,
            "ratio": peer_seconds / ours_seconds,
            "accuracy": f"worst error {checked_error(*ours):.0e} over {ours.shape[1]} points; "
            f"AUTO {checked_error(*theirs):.0e} over {theirs.shape[1]}",
        }
    ]


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
