"""Behavioural epidemic models in JAX. Importing the package turns on float64."""

import importlib
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

# The public names, each with its module. A module loads when one of its names is first used.
_PUBLIC = {
    "InputError": "errors",
    "ConvergenceError": "errors",
    "Model": "models.model",
    "Delay": "models.model",
    "SIR": "models.family",
    "SIS": "models.family",
    "SEIR": "models.family",
    "Erlang": "models.kernels",
    "Intervention": "models.policy",
    "Covariate": "models.policy",
    "preset": "models.presets",
    "from_scaled": "models.presets",
    "to_scaled": "models.presets",
    "simulate": "solve.simulate",
    "stability_map": "sweep.maps",
    "sweep_model": "sweep.maps",
    "sweep_parameters": "sweep.engine",
    "load_sweep": "sweep.store",
    "orbit_diagram": "sweep.maps",
    "stroboscopic_section": "dynamics.forcing",
    "lyapunov_spectrum": "dynamics.lyapunov",
    "global_stability": "dynamics.compound",
    "second_compound": "dynamics.compound",
    "reproduction_number": "dynamics.threshold",
    "invasion_threshold": "dynamics.threshold",
    "critical_coverage": "dynamics.threshold",
    "equilibria": "dynamics.equilibria",
    "hopf_points": "dynamics.hopf",
    "hopf_curve": "dynamics.boundary",
    "track_hopf": "dynamics.tracking",
    "nearest_hopf": "dynamics.nearest",
    "cycles": "dynamics.cycles",
    "branches": "dynamics.diagram",
    "Series": "series.series",
    "read_series": "series.read",
    "Observed": "inference.observations",
    "ReportingDelay": "inference.observations",
    "Serosurvey": "inference.observations",
    "log_likelihood": "inference.likelihood",
    "fit": "inference.fit",
    "load_fit": "inference.storage",
    "profile": "inference.profile",
    "compare": "inference.compare",
    "forecast": "inference.forecast",
    "backtest": "inference.forecast",
    "counterfactual": "inference.counterfactual",
    "oscillation": "inference.oscillation",
    "load_study": "study.study",
    "write_report": "report.page",
}
__all__ = [*_PUBLIC, "plot"]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("jaxepi.plot")
    if name not in _PUBLIC:
        raise AttributeError(f"module 'jaxepi' has no attribute '{name}'")
    return getattr(importlib.import_module(f"jaxepi.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
