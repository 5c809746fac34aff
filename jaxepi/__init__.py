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
    "stroboscopic_section": "dynamics.long_runs.forcing",
    "lyapunov_spectrum": "dynamics.long_runs.lyapunov",
    "global_stability": "dynamics.long_runs.global_stability",
    "second_compound": "dynamics.long_runs.global_stability",
    "reproduction_number": "dynamics.equilibria.threshold",
    "invasion_threshold": "dynamics.equilibria.threshold",
    "critical_coverage": "dynamics.equilibria.threshold",
    "equilibria": "dynamics.equilibria.all_equilibria",
    "hopf_points": "dynamics.hopf.points",
    "hopf_curve": "dynamics.hopf.boundary",
    "track_hopf": "dynamics.hopf.gradients",
    "nearest_hopf": "dynamics.hopf.nearest",
    "cycles": "dynamics.cycles.orbits",
    "branches": "dynamics.cycles.bifurcation_diagram",
    "Series": "series.series",
    "read_series": "series.read",
    "Observed": "inference.observe.observations",
    "ReportingDelay": "inference.observe.observations",
    "Serosurvey": "inference.observe.observations",
    "log_likelihood": "inference.likelihood.trajectory",
    "fit": "inference.fit",
    "load_fit": "inference.results.file_format",
    "profile": "inference.questions.profile",
    "compare": "inference.questions.compare",
    "forecast": "inference.questions.forecast",
    "backtest": "inference.questions.forecast",
    "counterfactual": "inference.questions.counterfactual",
    "oscillation": "inference.questions.oscillation",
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
