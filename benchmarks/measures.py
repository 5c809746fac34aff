"""Sweeps of outbreaks, cycles and Lyapunov exponents by the Taylor method, beside diffrax alone.

Each row also gives the size at which the longer compilation is repaid, beside that at which a sweep
takes the method by itself.
"""

import functools
import json
from typing import Any

import numpy as np
from timing import in_turn, timed

import jaxepi as je
from jaxepi.sweep import engine, maps

OUTBREAK = {"gamma": 0.2, "sigma": 0.3, "k": 1.0, "epsilon": 0.05, "I0": 1e-5}
SWEEPS = {
    "outbreak": (je.SEIR(), OUTBREAK, {"beta": (0.1, 1, 32), "zeta": (0, 300, 32)}),
    "cycle": (*je.preset("dm09"), {"zeta": (2000, 9000, 32), "epsilon": (0.01, 0.05, 32)}),
    "lyapunov": (*je.preset("dm09-seasonal"), {"seasonality": (0.05, 0.4, 32)}),
}


def agreement(measure: str, ours: Any, theirs: Any) -> str:
    if measure == "lyapunov":
        errors = [found["lyapunov_error"] for found in (ours, theirs)]
        apart = abs(ours["lyapunov"] - theirs["lyapunov"]) / np.hypot(*errors)
        ratio = float((errors[0] / errors[1]).median())
        return f"at most {float(apart.max()):.1f} standard errors apart; ours are {ratio:.2f} times"
    name = "peak" if measure == "outbreak" else "period"
    return f"{name} agrees within {float(abs(ours[name] / theirs[name] - 1).max()):.0e}"


def row(measure: str) -> dict[str, Any]:
    model, params, ranges = SWEEPS[measure]
    axes = {name: np.linspace(*span) for name, span in ranges.items()}
    sweep = functools.partial(je.sweep_model, model, params, measure, axes=axes, progress=False)
    ours, theirs = (functools.partial(sweep, expected_calls=calls) for calls in (np.inf, 0))
    (first, found), (peer_first, expected) = timed(ours), timed(theirs)
    seconds, peer_seconds = in_turn(ours, theirs, 3)
    longer = (first - seconds) - (peer_first - peer_seconds)
    return {
        "work": f"Sweep of {measure}, {found.attrs['points']:,} points",
        "peer": "jaxepi by diffrax alone",
        "ours_seconds": seconds,
        "ours_compile_seconds": first - seconds,
        "peer_seconds": peer_seconds,
        "peer_compile_seconds": peer_first - peer_seconds,
        "ratio": peer_seconds / seconds,
        "repaid_from_points": round(found.attrs["points"] * longer / (peer_seconds - seconds)),
        "chosen_from_points": round(engine._DAYS_FOR_SERIES / maps._DAYS.get(measure, 1000)),
        "accuracy": agreement(measure, found, expected),
    }


def run() -> list[dict[str, Any]]:
    return [row(measure) for measure in SWEEPS]


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
