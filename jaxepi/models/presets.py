"""The papers' settings by name, and the scaled parameters of Buonomo & Giacobbe (2023)."""

from jaxepi.custom_types import Params, Scalar
from jaxepi.errors import InputError, suggest
from jaxepi.models.family import SIR, SIS
from jaxepi.models.kernels import Erlang
from jaxepi.models.model import Model

_MU, _GAMMA = 1 / 27375, 1 / 7
# DM09's reactivity α is zeta in units of 1/I*, with I* = 0.9·mu/(mu + gamma).
_DM09_ZETA = (_MU + _GAMMA) / (0.9 * _MU)


def _information_scale(params: Params, message: str) -> Scalar:
    """M at Z = 1."""
    if message not in ("prevalence", "incidence"):
        raise InputError(f"The scaling has no message '{message}'. Use prevalence or incidence.")
    births = params["k"] * params["mu"]
    return births if message == "incidence" else births / (params["mu"] + params["gamma"])


def from_scaled(
    *,
    a: Scalar,
    b: Scalar,
    c: Scalar,
    m: Scalar,
    n: Scalar,
    message: str = "prevalence",
    epsilon: Scalar = 1.0,
    k: Scalar = 1.0,
) -> dict[str, Scalar]:
    """Our parameters from BG23's scaled (a, b, c, m, n), for any choice of epsilon and k."""
    params = {
        "beta": b * n * epsilon,
        "gamma": (n - m) * epsilon,
        "mu": m * epsilon,
        "alpha": a * n / m,
        "epsilon": epsilon,
        "k": k,
    }
    return params | {"zeta": c / _information_scale(params, message)}


def to_scaled(params: Params, *, message: str = "prevalence") -> dict[str, Scalar]:
    """BG23's scaled (a, b, c, m, n) from our parameters. Its Y is I·n/m."""
    removal = params["mu"] + params["gamma"]
    return {
        "a": params.get("alpha", 0.0) * params["mu"] / removal,
        "b": params["beta"] / removal,
        "c": params["zeta"] * _information_scale(params, message),
        "m": params["mu"] / params["epsilon"],
        "n": removal / params["epsilon"],
    }


def _childhood(R0: float, **others: float) -> dict[str, float]:
    return {"mu": _MU, "gamma": _GAMMA, "beta": R0 * (_MU + _GAMMA), "k": 1.0, **others}


def _bg23(message: str, m: float, n: float, b: float, a: float) -> tuple[Model, dict[str, float]]:
    params = from_scaled(a=a, b=b, c=10, m=m, n=n, message=message)
    return SIR(message=message), {name: float(value) for name, value in params.items()}


PRESETS = {
    "dm09": lambda: (SIR(kernel=Erlang(2)), _childhood(20, zeta=_DM09_ZETA, epsilon=1 / 30)),
    "dm09-seasonal": lambda: (
        SIR(kernel=Erlang(2)),
        _childhood(20, zeta=_DM09_ZETA, epsilon=1 / 90, seasonality=0.3),
    ),
    "dm20": lambda: (
        SIR(),
        _childhood(10, zeta=0.0, epsilon=1 / 90, p0=0.75, p_max=1.0, p_slope=20000.0),
    ),
    "bdl12": lambda: (
        SIS(),
        {"beta": 0.5, "gamma": 0.1, "mu": 0.01, "zeta": 10.0, "k": 0.8, "epsilon": 0.1},
    ),
    "bg23-set1": lambda: _bg23("prevalence", 10, 20, 1.5, a=6),
    "bg23-set2": lambda: _bg23("prevalence", 3 / 34000, 1 / 30, 1.5, a=10.22),
    "bg23-incidence1": lambda: _bg23("incidence", 10, 20, 1.5, a=6),
    "bg23-incidence2": lambda: _bg23("incidence", 1e-4, 0.1, 6, a=20),
}


def preset(name: str) -> tuple[Model, dict[str, float]]:
    """The model and parameters of a paper's setting.

    One of dm09, dm09-seasonal, dm20, bdl12, bg23-set1, bg23-set2, bg23-incidence1 and
    bg23-incidence2.
    """
    if name.lower() not in PRESETS:
        raise InputError(f"Unknown preset '{name}'. {suggest(name, PRESETS)}")
    return PRESETS[name.lower()]()
