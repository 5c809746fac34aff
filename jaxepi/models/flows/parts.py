"""The built-in responses, messages, vaccinations and season, and a user's own in their place."""

from collections.abc import Callable, Mapping

from jaxepi.custom_types import Params, Scalar
from jaxepi.errors import InputError, suggest
from jaxepi.models.flows.parser import parse
from jaxepi.models.flows.terms import Call, Given, Term, optional, substitute

# `f(M, params)`, or of the prevalence or the time.
type Part = Callable[..., Scalar]
# `f(state, params)`, where `state` maps names to their values.
type Message = Callable[[Mapping[str, Scalar], Params], Scalar]

RESPONSES = {
    "none": "1",
    "hyperbolic": "1/(1 + zeta*M)",
    "quadratic": "1/(1 + zeta*M^2)",
    "exponential": "exp(-zeta*M)",
}
MESSAGES = {
    "prevalence": "k*I",
    "saturating": "k*I/(1 + q*I)",
    "incidence": "k*incidence",
    "news": "news",
}


def formula(text: str, **defaults: float) -> Term:
    """An expression in which some parameters have a value unless they are given one."""
    return substitute(parse(text), {name: optional(name, v) for name, v in defaults.items()})


def chosen(role: str, choice: str, table: Mapping[str, str]) -> str:
    if choice not in table:
        raise InputError(f"Unknown {role} '{choice}'. {suggest(str(choice), table)}")
    return table[choice]


def response_term(response: str | Part) -> Term:
    if callable(response):
        return Call(response, ("M",))
    return parse(chosen("response", response, RESPONSES))


_RISING_COVERAGE = parse("p0 + (p_max - p0)*(p_slope*M)/(1 + p_slope*M)")
_SEASON = formula("1 + seasonality*cos(2*pi*(t - season_peak)/365)", season_peak=0.0)
# Each optional part: the name that it defines, the argument of a user's function in its place, and
# the built-in form, which naming one of its parameters switches on.
OPTIONAL: dict[str, tuple[str, str, Given]] = {
    "overexposure": ("overexposure", "I", Given(("alpha",), parse("1 + alpha*I"), 1.0)),
    "birth_vaccination": (
        "p",
        "M",
        Given(("p0", "p_max", "p_slope"), Given(("p_max", "p_slope"), _RISING_COVERAGE, "p0"), 0.0),
    ),
    "later_vaccination": (
        "phi",
        "M",
        Given(("phi0", "phi_slope"), formula("phi0 + phi_slope*M", phi0=0.0, phi_slope=0.0), 0.0),
    ),
    "season": ("season", "t", Given(("seasonality", "season_peak"), _SEASON, 1.0)),
}
