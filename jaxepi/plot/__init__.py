"""Figures. Every function takes `ax` and returns the axes it drew on."""

import importlib
from typing import Any

# The public names, each with its module. A module loads when one of its names is first used.
_PUBLIC = {
    "trajectory": "trajectories",
    "series": "data",
    "predictive": "fits",
    "residuals": "fits",
    "hidden": "fits",
    "forecast": "fits",
    "counterfactual": "fits",
    "prior_posterior": "posterior",
    "pair": "posterior",
    "chains": "posterior",
    "profile": "posterior",
    "oscillation": "posterior",
    "eigenvalues": "stability",
    "hopf_points": "stability",
    "hopf_curve": "stability",
    "cycles": "orbits",
    "branches": "orbits",
    "stability_map": "maps",
    "sweep": "maps",
    "orbit_diagram": "maps",
    "lyapunov": "long_runs",
    "section": "long_runs",
    "global_stability": "long_runs",
}
__all__ = [*_PUBLIC]


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'jaxepi.plot' has no attribute '{name}'")
    return getattr(importlib.import_module(f"jaxepi.plot.{_PUBLIC[name]}"), name)
