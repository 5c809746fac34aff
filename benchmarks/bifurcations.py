"""Branches and whole diagrams of three models, beside AUTO-07p.

jaxepi is given a model and ranges alone. AUTO is given the fewest variables, infection in logs,
analytic Jacobians, an equilibrium or a cycle to start each branch from, and a script of runs that
names each point to go on from. Its executable is timed directly. It follows only the curves that
are compared, searches for no isolated cycle, and checks no region. Times are CPU seconds.

The error is the largest relative difference between the two, over the bifurcations on a branch, or
over the special points and the ends of curves on the edges of a box.
"""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from timing import timed

import jaxepi as je

PEER, TOLERANCE = "AUTO-07p", 1e-6
COMMON = {"NPAR": 14, "JAC": 1, "NMX": 2000, "NPR": 2000, "MXBF": 0, "IID": 0, "IADS": 1}
COMMON |= {"ITMX": 40, "ITNW": 7, "NWTN": 3, "EPSL": 1e-9, "EPSU": 1e-9, "EPSS": 1e-8}
COMMON |= {"NTST": 40, "NCOL": 5, "IAD": 3, "DSMIN": 1e-7, "ISP": 2, "ILP": 1, "ISW": 1}
# The last digit of AUTO's type of a point.
FOLD, HOPF, FOLD_OF_CYCLES, DOUBLING = 2, 3, 5, 7
type Row = dict[str, Any]
type Found = list[tuple[str, float]]


def cpu_timed[T](work: Callable[[], T]) -> tuple[float, T]:
    """With child processes. Both sides use one core, so a busy machine changes this least."""
    began = sum(os.times()[:4])
    result = work()
    return sum(os.times()[:4]) - began, result


def declared(states: str, flows: dict[str, tuple], **options: Any) -> je.Model:
    flows |= {f"death_{x}": (x, None, f"mu * {x}") for x in states} | {"birth": (None, "S", "mu")}
    return je.from_flows(list(states), [je.Flow(k, *flow) for k, flow in flows.items()], **options)


SATURATED = declared(
    "SIR",
    {
        "infection": ("S", "I", "k * I^2 * S / (1 + alpha * I^2)"),
        "recovery": ("I", "R", "4 * I"),
        "waning": ("R", "S", "0.5 * R"),
    },
)
SIRWS = declared(
    "SIRW",
    {
        "infection": ("S", "I", "260 * S * I"),
        "recovery": ("I", "R", "17 * I"),
        "wane": ("R", "W", "2 * kappa * R"),
        "lose": ("W", "S", "2 * kappa * W"),
        "boost": ("W", "R", "nu * 260 * W * I"),
    },
)
SEIR = declared(
    "SEI",
    {
        "infection": ("S", "E", "beta * (1 + a * cos(2 * pi * t)) * S * I"),
        "onset": ("E", "I", "45.625 * E"),
        "recovery": ("I", None, "73 * I"),
    },
    period=1,
)
RUAN_WANG, PERTUSSIS = {"mu": 0.5, "alpha": 100.0}, {"mu": 0.0125, "kappa": 0.1}
MEASLES = {"mu": 0.02, "beta": 1241.0}


class Auto:
    """Runs of the executable in one folder. A point is its type, label, parameters and file."""

    def __init__(self, folder: Path, dimension: int) -> None:
        self.folder, self.dimension = folder, dimension

    def __call__(self, start: Row | None = None, **constants: Any) -> list[Row]:
        if start:
            (self.folder / "fort.3").write_text(start["file"])
        given = COMMON | {"NDIM": self.dimension, "IRS": start["label"] if start else 0} | constants
        (self.folder / "fort.2").write_text("".join(f"{k}={v!r}\n" for k, v in given.items()))
        subprocess.run([self.folder / "auto"], cwd=self.folder, check=True, capture_output=True)
        text, points = (self.folder / "fort.8").read_text(), []
        lines = text.splitlines()
        while lines:
            head = [*map(int, lines[0].split())]
            rows, lines = lines[1 : head[8] + 1], lines[head[8] + 1 :]
            words = " ".join(rows[-(head[11] // 7 + 1) :]).split()[-head[11] :]
            points.append({"type": head[2], "label": head[3], "file": text})
            points[-1]["par"] = [float(word) for word in words[:2]]
        return points


def of_type(points: list[Row], digit: int) -> list[Row]:
    return [point for point in points if abs(point["type"]) % 10 == digit]


def numbered(values: Any) -> dict[int, float]:
    return {number: float(value) for number, value in enumerate(values, 1)}


def saturated(folder: Path) -> Callable[[bool], Found]:
    state = je.equilibria(SATURATED, RUAN_WANG | {"k": 200})[-1].state
    start = {"U": numbered([np.log(state["I"]), state["R"]]), "PAR": {1: 200.0, 2: 100.0}}
    auto, steps = Auto(folder, 2), {"DS": -0.1, "DSMAX": 3.0}

    def run(plane: bool) -> Found:
        rest = auto(IPS=1, ICP=[1], UZSTOP={1: 200.1}, **start, **steps)
        (fold,), (hopf,) = of_type(rest, FOLD), of_type(rest, HOPF)
        cycles = {"IPS": 2, "ISP": 0, "ILP": 0, "DS": 0.02, "DSMAX": 5.0}
        loop = auto(hopf, ICP=[1, 11], UZSTOP={11: 100.0}, **cycles)[-1]
        points = {"fold": fold, "hopf": hopf, "homoclinic": loop}
        if not plane:  # It places the fold only to 1e-5. Its curve, which is exact, is compared.
            return [(kind, points[kind]["par"][0]) for kind in ("hopf", "homoclinic")]
        found, both = [], {"ICP": [2, 1], "UZSTOP": {2: [20.0, 400.0]}, "DSMAX": 10.0}
        for kind, how in {"fold": {"IPS": 1, "ISW": 2}, "hopf": {"IPS": 1, "ISW": 2}}.items():
            found.append((kind, auto(points[kind], DS=-0.1, **how | both)[-1]["par"][0]))
        upward = auto(fold, IPS=1, ISW=2, DS=0.1, **both)
        found += [("bogdanov-takens", p["par"][0]) for p in upward if p["type"] in (-21, -31)]
        auto(hopf, IPS=1, ISW=2, DS=0.1, **both | {"UZSTOP": {2: 298.0}})
        auto(loop, **cycles | both | {"UZSTOP": {2: 290.0}})
        lowest = auto(loop, **cycles | both | {"DS": -0.1})[-1]
        return [*found, ("fold", upward[-1]["par"][0]), ("homoclinic", lowest["par"][0])]

    return run


def sirws(folder: Path) -> Callable[[bool], Found]:
    state = je.equilibria(SIRWS, PERTUSSIS | {"nu": 0.5})[-1].state
    start = {"U": numbered([state["S"], np.log(state["I"]), state["W"]]), "PAR": {1: 0.5, 2: 0.1}}
    auto = Auto(folder, 3)

    def run(plane: bool) -> Found:
        hopfs = of_type(auto(IPS=1, ICP=[1], UZSTOP={1: 30.0}, DS=0.1, DSMAX=0.5, **start), HOPF)
        cycles = {"IPS": 2, "DS": 0.05, "DSMAX": 1.0}
        fold = of_type(auto(hopfs[1], ICP=[1, 11], UZSTOP={1: 2.07}, **cycles), FOLD_OF_CYCLES)[0]
        if not plane:
            return [*(("hopf", p["par"][0]) for p in hopfs), ("fold-of-cycles", fold["par"][0])]
        found, both = [], {"ISW": 2, "ISP": 0, "ILP": 0, "UZSTOP": {2: [0.08, 0.15]}}
        first = auto(fold, ICP=[2, 1, 11], **cycles | both)[-1]
        for way in (0.05, -0.05):
            end = auto(first, ICP=[2, 1, 11], **cycles | both | {"DS": way})[-1]
            found.append(("fold-of-cycles", end["par"][0]))
            ends = (auto(p, IPS=1, ICP=[2, 1], DS=way, DSMAX=0.5, **both)[-1] for p in hopfs)
            found += [("hopf", end["par"][0]) for end in ends]
        return found

    return run


def seasonal(folder: Path) -> Callable[[bool], Found]:
    for a, years in ((0.01, 1), (0.1, 3)):
        cycle = next(c for c in je.cycles(SEIR, MEASLES | {"a": a}) if c.period == years)
        angle = 2 * np.pi * cycle.t
        columns = cycle["S"], np.log(cycle["E"]), np.log(cycle["I"]), np.cos(angle), np.sin(angle)
        kept = np.append(True, np.diff(cycle.t) > 1e-9)
        np.savetxt(folder / f"years{years}.dat", np.column_stack([cycle.t, *columns])[kept])
    auto, cycles = Auto(folder, 5), {"IPS": 2, "ICP": [1, 11], "DS": 0.02, "DSMAX": 0.2}

    def run(plane: bool) -> Found:
        along = cycles | {"UZSTOP": {1: 0.3}}
        yearly = of_type(auto(dat="years1", PAR={1: 0.01, 2: 1.241}, **along), DOUBLING)[0]
        second = of_type(auto(yearly, **along | {"ISW": -1}), DOUBLING)[0]
        three = auto(dat="years3", PAR={1: 0.1, 2: 1.241}, **along | {"DS": -0.02})
        points = [("period-doubling", yearly), ("period-doubling", second)]
        points.append(("fold-of-cycles", of_type(three, FOLD_OF_CYCLES)[0]))
        if not plane:
            return [(kind, point["par"][0]) for kind, point in points]
        found, both = [], cycles | {"ISW": 2, "ISP": 0, "ILP": 0, "ICP": [2, 1, 11]}
        both |= {"UZSTOP": {2: [1.1, 1.4]}}
        for kind, point in points:
            first = auto(point, **both)[-1]
            ends = [auto(first, **both | {"DS": way})[-1] for way in (0.02, -0.02)]
            # On the curve of the fold it stops beside the edges, not on them.
            found += [(kind, end["par"][0]) for end in ends if kind == "period-doubling"]
        return found

    return run


def error(ours: Any, theirs: Found) -> float:
    """Between each of AUTO's values of the first parameter and the closest of ours."""
    name = next(iter(ours.ranges))
    known = [(point.kind, point.parameters[name]) for point in ours.special]
    known += [
        (c.kind, c.parameters[name][end]) for c in getattr(ours, "curves", ()) for end in (0, -1)
    ]
    gaps = [min(abs(x / value - 1) for k, x in known if k == kind) for kind, value in theirs]
    if not max(gaps) < TOLERANCE:
        raise RuntimeError(f"AUTO has {theirs}, which differ by {gaps}.")
    return max(gaps)


CASES = {
    "Ruan–Wang": (saturated, SATURATED, RUAN_WANG, {"k": (50, 260), "alpha": (20, 400)}),
    "SIRWS": (sirws, SIRWS, PERTUSSIS, {"nu": (0.5, 30), "kappa": (0.08, 0.15)}),
    "Seasonal SEIR": (seasonal, SEIR, MEASLES, {"a": (0, 0.3), "beta": (1100, 1400)}),
}


def compare(title: str, plane: bool, folder: Path) -> Row:
    script, model, params, box = CASES[title]
    analysis, ranges = (
        (je.bifurcation_diagram, box) if plane else (je.branches, dict([*box.items()][:1]))
    )
    first, ours = cpu_timed(lambda: analysis(model, params, **ranges))
    theirs = script(folder)
    found = theirs(plane)
    seconds, peer = (
        cpu_timed(work)[0]
        for work in (lambda: analysis(model, params, **ranges), lambda: theirs(plane))
    )
    return {
        "work": f"{title}: {'the diagram in' if plane else 'along'} {' and '.join(ranges)}",
        "peer": PEER,
        "ours_seconds": seconds,
        "ours_compile_seconds": max(first - seconds, 0.0),
        "peer_seconds": peer,
        "ratio": peer / seconds,
        "target": 1,
        "accuracy": f"{len(found)} points agree to {error(ours, found):.0e}",
    }


def run() -> list[Row]:
    objects = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
    if not objects or not shutil.which("gfortran"):
        return [{"work": "Bifurcations", "peer": PEER, "skipped": "install auto-07p and gfortran"}]
    os.environ["OMP_NUM_THREADS"] = "1"  # On systems so small, AUTO's threads only slow it.
    with tempfile.TemporaryDirectory() as name:
        source = Path(__file__).resolve().with_suffix(".f90")
        build = ["gfortran", "-O2", "-fopenmp", source, *objects, "-o", "auto"]
        seconds, _ = timed(lambda: subprocess.run(build, cwd=name, check=True))
        rows = [compare(title, plane, Path(name)) for title in CASES for plane in (False, True)]
    return [row | {"peer_compile_seconds": seconds} for row in rows]


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
