"""The papers' settings by name, and the scaled parameters of Buonomo & Giacobbe (2023)."""

from collections.abc import Callable
from functools import partial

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
    """Our parameters from BG23's scaled (a, b, c, m, n), for any choice of epsilon and k.

    `a` is the overexposure, `b` is R0, and `c` the reactivity. `m` is mu, and `n` is mu + gamma,
    each over `epsilon`, the rate at which memory fades. `k` is the share that is heard of, and
    `message` is "prevalence" or "incidence".
    """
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
    """BG23's scaled (a, b, c, m, n) from our parameters. Its Y is I·n/m.

    `message` is that of the model: "prevalence" or "incidence".
    """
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


def _bg23(message: str, **scaled: float) -> tuple[Model, dict[str, float]]:
    params = from_scaled(c=10, message=message, **scaled)
    return SIR(message=message), {name: float(value) for name, value in params.items()}


# The paper gives m, n and b. Its figures range over a and c, so those are ours.
_BG23 = {
    "bg23-set1": partial(_bg23, "prevalence", m=10, n=20, b=1.5, a=6),
    "bg23-set2": partial(_bg23, "prevalence", m=3 / 34000, n=1 / 30, b=1.5, a=10.22),
    "bg23-incidence1": partial(_bg23, "incidence", m=10, n=20, b=1.5, a=6),
    "bg23-incidence2": partial(_bg23, "incidence", m=1e-4, n=0.1, b=6, a=20),
}

PRESETS: dict[str, Callable[[], tuple[Model, dict[str, float]]]] = {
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
    **_BG23,
    **{f"{name}-days": partial(make, epsilon=1 / 3, k=0.8) for name, make in _BG23.items()},
}


def preset(name: str) -> tuple[Model, dict[str, float]]:
    """A model from a paper, and parameters for it. Where the paper gives none, they are ours.

    - dm09 and dm09-seasonal are the paper's throughout. All the numbers of dm20 and bdl12 are ours.
    - bg23-set1, bg23-set2, bg23-incidence1 and bg23-incidence2 have the paper's (m, n, b), and our
      a and c. They are in its scaled time, with epsilon = 1 and k = 1: a "day" is three days long.
    - With "-days" added, as in bg23-set2-days, they have its epsilon = 1/3 a day and k = 0.8.

    `name` is one of those.
    """
    if name.lower() not in PRESETS:
        raise InputError(f"Unknown preset '{name}'. {suggest(name, PRESETS)}")
    return PRESETS[name.lower()]()
