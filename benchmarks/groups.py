"""Italy's 16 age bands: a Hopf search and a 100 × 100 map, each meant to take under a minute.

The model is DM09's, with 34 states. zeta and gamma differ by age, and both axes of the map move the
endemic state. Both are checked against NumPy, which has the equations written out, iterates to the
endemic state and takes the eigenvalues there. The files are those of contacts/ in JAXEPI_DATA.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from timing import timed

import jaxepi as je

SIDE, CHECKED = 100, 200
DATA = Path(os.environ.get("JAXEPI_DATA") or Path(__file__).parents[2] / "shared" / "data")
FILES = [DATA / "contacts" / f"italy_{name}.csv" for name in ("prem_2021_all", "age_distribution")]


def growth_rate(groups: je.Groups, params: dict[str, Any]) -> float:
    """Of a disturbance of the endemic state; NaN if there is none. States are within each group."""
    beta, gamma, mu, zeta, k, epsilon = (
        params[name] for name in ("beta", "gamma", "mu", "zeta", "k", "epsilon")
    )
    count, contacts, shares = len(groups), groups.matrix, groups.shares
    if abs(np.linalg.eigvals(beta * contacts / (mu + gamma))).max() <= 1:
        return np.nan

    def field(y: np.ndarray) -> np.ndarray:
        susceptible, ill, first, heard = np.split(y, [count, 2 * count, 2 * count + 1])
        new = beta / (1 + zeta * heard) * susceptible * (contacts @ ill)
        memory = [epsilon * (k * shares @ ill - first), epsilon * (first - heard)]
        return np.concatenate([mu * (1 - susceptible) - new, new - (mu + gamma) * ill, *memory])

    ill = mu / (mu + gamma)
    for _ in range(100_000):
        force = beta / (1 + zeta * (heard := k * shares @ ill)) * (contacts @ ill)
        before, ill = ill, (ill + force / (mu + force) * mu / (mu + gamma)) / 2
        if abs(ill / before - 1).max() < 1e-15:
            break
    y = np.concatenate([mu / (mu + force), ill, [heard, heard]])
    jacobian = np.array([field(y + 1e-30j * step).imag for step in np.eye(len(y))]).T * 1e30
    return float(np.linalg.eigvals(jacobian).real.max())


def row(work: str, first: float, warm: float, accuracy: str) -> dict[str, Any]:
    return {
        "work": f"Italy's 16 bands, {work}",
        "ours_seconds": warm,
        "ours_compile_seconds": max(first - warm, 0.0),
        "accuracy": f"{'under' if warm < 60 else 'OVER'} a minute; {accuracy}",
    }


def run() -> list[dict[str, Any]]:
    if not all(path.exists() for path in FILES):
        return [{"work": "Italy's 16 bands", "skipped": f"JAXEPI_DATA has no {FILES[0].name}"}]
    groups, (model, params) = je.read_groups(*FILES), je.preset("dm09")
    model = model.with_groups(groups)
    params |= {
        "beta": params["beta"] / 21,
        "zeta": params["zeta"] * np.linspace(0.5, 2, 16),
        "gamma": params["gamma"] * np.linspace(1.3, 0.7, 16),
    }

    def search() -> Any:
        return je.hopf_points(model, params, epsilon=(1e-5, 1))

    (first, _), (warm, points) = timed(search), timed(search)
    assert len(points) and not points.warnings, points
    for point in points:
        sides = point.parameters["epsilon"] * np.array([1 - 1e-7, 1 + 1e-7])
        below, above = (growth_rate(groups, params | {"epsilon": side}) for side in sides)
        assert below * above < 0, point
    rows = [row("Hopf search", first, warm, f"{len(points)} points, each within 1e-7 of NumPy's")]

    axes = {"beta": np.geomspace(0.004, 0.2, SIDE), "k": np.geomspace(0.01, 1, SIDE)}

    def chart() -> Any:
        return je.stability_map(model, params, progress=False, **axes)

    (first, _), (warm, found) = timed(chart), timed(chart)
    assert not found["failed"].any()
    for i, j in np.random.default_rng(0).integers(SIDE, size=(CHECKED, 2)):
        rate = growth_rate(groups, params | {"beta": axes["beta"][i], "k": axes["k"][j]})
        at = found.isel(beta=i, k=j)
        assert (bool(at["stable"]), bool(at["unstable"])) == (rate < 0, rate > 0), at
    accuracy = f"{int(found['unstable'].sum()):,} unstable; {CHECKED} verdicts agree with NumPy's"
    return [*rows, row(f"{SIDE} × {SIDE} map", first, warm, accuracy)]


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
