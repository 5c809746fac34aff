"""DM09's stability map at a million points, beside NumPy's batched eigenvalues.

jaxepi is given the model alone, through `stability_map`, and finds each endemic state itself.
NumPy is given the endemic state and the Jacobian in closed form, and a process for each core. The
verdicts are compared at every point. The first map has an axis, epsilon, that does not move the
endemic state, which jaxepi finds out and gains from; in the second both axes move it. jaxepi uses
a GPU where there is one.
"""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from timing import in_turn, timed

import jaxepi as je
from jaxepi.support.threads import usable_cores

SIDE = 1000
MODEL, PARAMS = je.preset("dm09")
ZETAS = np.linspace(0.01, 2, SIDE) * PARAMS["zeta"]


def unstable_by_numpy(params: dict[str, Any]) -> np.ndarray:
    mu, nu = params["mu"], params["mu"] + params["gamma"]
    beta, zeta, rate = np.broadcast_arrays(params["beta"], params["zeta"], params["epsilon"])
    I = mu * (beta - nu) / (nu * (beta + mu * zeta))
    force, caution = beta * I / (1 + zeta * I), nu * zeta * I / (1 + zeta * I)
    jacobian = np.zeros((*I.shape, 4, 4))
    jacobian[..., 0, 0], jacobian[..., 0, 1], jacobian[..., 0, 3] = -mu - force, -nu, caution
    jacobian[..., 1, 0], jacobian[..., 1, 3] = force, -caution
    jacobian[..., 2, 1] = jacobian[..., 3, 2] = rate
    jacobian[..., 2, 2] = jacobian[..., 3, 3] = -rate
    return np.linalg.eigvals(jacobian).real.max(axis=-1) > 0


def compare(name: str, values: np.ndarray, target: float | None) -> dict[str, Any]:
    def ours() -> Any:
        return je.stability_map(MODEL, PARAMS, zeta=ZETAS, **{name: values}, progress=False)

    def theirs() -> np.ndarray:
        parts = [PARAMS | {"zeta": z[:, None], name: values} for z in np.array_split(ZETAS, 100)]
        return np.concatenate(list(pool.map(unstable_by_numpy, parts)))

    first, found = timed(ours)
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        expected = theirs()  # The first run also starts the processes.
        seconds, peer_seconds = in_turn(ours, theirs, 9)
    differing = int((found["unstable"] != expected).sum() + (found["stable"] == expected).sum())
    if differing:
        raise RuntimeError(f"{differing} verdicts differ from NumPy's.")
    return {
        "work": f"Stability map, {expected.size:,} points over zeta and {name}",
        "peer": "NumPy eigvals",
        "target": target,
        "ours_seconds": seconds,
        "ours_compile_seconds": first - seconds,
        "peer_seconds": peer_seconds,
        "peer_compile_seconds": None,
        "ratio": peer_seconds / seconds,
        "accuracy": f"the same verdict everywhere ({expected.sum():,} unstable)",
    }


def run() -> list[dict[str, Any]]:
    return [
        compare("epsilon", np.geomspace(1e-4, 1, SIDE), 40),
        compare("beta", np.linspace(0.3, 3, SIDE), 40),
    ]


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
