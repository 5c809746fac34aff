"""Models whose bifurcations of cycles were computed apart, by shooting with SciPy."""

import jaxepi as je


def declared(states, flows, **options):
    """With births into S, and deaths from every state."""
    deaths = {f"death_{name}": (name, None, f"mu * {name}") for name in states}
    every = flows | deaths | {"birth": (None, "S", "mu")}
    return je.from_flows(list(states), [je.Flow(k, *flow) for k, flow in every.items()], **options)


def seir(season):
    flows = {
        "infection": ("S", "E", f"beta * (1 + a * {season}) * S * I"),
        "onset": ("E", "I", "sigma * E"),
        "recovery": ("I", None, "gamma * I"),
    }
    return declared("SEI", flows, period=1)


# Time is in years.
SEIR = seir("cos(2 * pi * t)")
TERMS = seir("(2 * between(mod(t, 1), 0.1, start + 0.3) - 1)")
MEASLES = {"beta": 1241.0, "a": 0.15, "mu": 0.02, "sigma": 45.625, "gamma": 73.0}

# Ruan & Wang (2003).
SATURATED = declared(
    "SIR",
    {
        "infection": ("S", "I", "k * I^2 * S / (1 + alpha * I^2)"),
        "recovery": ("I", "R", "gamma * I"),
        "waning": ("R", "S", "nu * R"),
    },
)
RUAN_WANG = {"k": 100.0, "alpha": 100.0, "gamma": 4.0, "nu": 0.5, "mu": 0.5}

SIRWS = declared(
    "SIRW",
    {
        "infection": ("S", "I", "beta * S * I"),
        "recovery": ("I", "R", "gamma * I"),
        "wane": ("R", "W", "2 * kappa * R"),
        "lose": ("W", "S", "2 * kappa * W"),
        "boost": ("W", "R", "nu * beta * W * I"),
    },
)
PERTUSSIS = {"beta": 260.0, "gamma": 17.0, "kappa": 0.1, "mu": 0.0125, "nu": 5.0}

DELAYED = je.SIR(kernel="fixed")
HEARD = {k: v for k, v in je.preset("dm09")[1].items() if k != "epsilon"} | {"delay": 25.0}
