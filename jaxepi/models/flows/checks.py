"""What a declaration must not do, such as define a name by itself or drain an empty state."""

from collections.abc import Iterable, Mapping

import jax
import numpy as np

from jaxepi.custom_types import Params, Scalar
from jaxepi.errors import InputError
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.scope import Scope, circular
from jaxepi.models.flows.terms import Term, height, names_in, show

MAX_DEPTH = 100
_PROBES = 200
# Fractions may add up to a little over 1, as when S = 1 is written beside a small I.
_MOST_IN_FRACTIONS = 1.5


def require_order(named: Mapping[str, Term]) -> None:
    """Refuse definitions that go round in a circle, or deeper than Python could follow."""
    depths: dict[str, int] = {}

    def depth(name: str, path: list[str]) -> int:
        if name in path:
            raise circular([*path[path.index(name) :], name])
        if name not in depths and len(path) <= MAX_DEPTH:
            inner = [depth(x, [*path, name]) for x in names_in(named[name]) if x in named]
            depths[name] = height(named[name]) + max(inner, default=0)
        if depths.get(name, np.inf) > MAX_DEPTH:
            raise InputError(
                f"'{(path or [name])[0]}' is nested over {MAX_DEPTH} deep, counting the "
                "definitions that it reads. Write it with fewer."
            )
        return depths[name]

    for name in named:
        depth(name, [])


def require_fixed_switches(declaration: Declaration) -> None:
    for term in declaration.switch_times:
        if moving := graph.reads([term], declaration.named) & {"t", "M", *declaration.states}:
            raise InputError(
                f"after(…) takes a day, which cannot depend on {min(moving)}. Give a number or a "
                "parameter."
            )


def _scope(declaration: Declaration, t: Scalar, y: np.ndarray, params: Params, M: Scalar) -> Scope:
    """In NumPy, with a value for any M that is no state."""
    scope = declaration.scope(t, y, params, np)
    return scope.fixing({"M": M}) if declaration.kernel and not declaration.stages else scope


def _emptied(declaration: Declaration, y: np.ndarray, states: Iterable[str]) -> np.ndarray:
    return (y.T * ~np.isin(declaration.states, list(states))).T


def _refuse_drain(declaration: Declaration, t: Scalar, y: np.ndarray, params: Params) -> None:
    for state in declaration.compartments:
        scope = _scope(declaration, t, _emptied(declaration, y, [state]), params, y[0])
        for flow in declaration.flows:
            if flow.source == state and np.any(scope.value(flow.rate) > 1e-12):
                raise InputError(
                    f"The flow '{flow.name}' keeps draining {state} when {state} is empty, which "
                    f"would make it negative. A rate is the whole term: multiply it by {state}, "
                    f"or limit it, as in min(doses, 10 * {state})."
                )


def _refuse_carriers(declaration: Declaration, t: Scalar, y: np.ndarray, params: Params) -> None:
    """Refuse a state that the infected fill and that infects others, but is not listed."""
    infected, flows = {*declaration.infected}, declaration.flows
    reads = {flow: graph.reads([flow.rate], declaration.named) for flow in flows}
    filled = set(infected)
    while more := {f.target for f in flows if f.target and reads[f] & filled} - filled:
        filled |= more
    infections = graph.infections(flows, declaration.infected)
    exposed = {flow.source for flow in infections if reads[flow] & infected}
    for flow in infections:
        suspects = (filled & reads[flow]) - infected - exposed - {flow.source}
        without, with_none = (
            _scope(declaration, t, _emptied(declaration, y, gone), params, y[0]).value(flow.rate)
            for gone in (infected, infected | suspects)
        )
        if flow.source and np.any(without > 0) and not np.any(with_none > 0):
            raise InputError(
                f"The flow '{flow.name}' goes on infecting when the infected states are empty, "
                f"through {' or '.join(sorted(suspects))}. List as infected each state that "
                "transmits."
            )


def probe_expressions(declaration: Declaration) -> None:
    """Try the rates at scattered states, times and parameters, with some states empty."""
    rng = np.random.default_rng(0)

    def scattered(low: float, high: float, *shape: int) -> np.ndarray:
        return 10 ** rng.uniform(low, high, (*shape, _PROBES))

    names = graph.reads([flow.rate for flow in declaration.flows], declaration.named) - {"pi"}
    params = {name: scattered(-2, 1) for name in sorted(names)}
    t, y = scattered(-2, 4), scattered(-2, 0, len(declaration.states))
    _refuse_drain(declaration, t, y, params)
    _refuse_carriers(declaration, t, y, params)


def check_values(declaration: Declaration, params: Params) -> None:
    """Refuse parameters that start a state below zero, or run a flow backwards."""
    with np.errstate(all="ignore"), jax.core.eval_context():
        try:
            start = Scope(declaration.named_at_start, params, xp=np)
            y = _checked_start(declaration, {s: start[s] for s in declaration.states})
            if y is not None:
                _check_flows(declaration, y, params)
        except (KeyError, jax.errors.TracerArrayConversionError):
            return  # It needs a parameter that is being traced, and so has no value yet.


def _checked_start(declaration: Declaration, values: Mapping[str, Scalar]) -> np.ndarray | None:
    if any(np.ndim(value) for value in values.values()):
        return None
    hint = 'If states are head counts, say units = "people".' * (declaration.units == "fractions")
    for state, value in values.items():
        if not -1e-12 <= value < np.inf:
            rule = show(
                Scope(declaration.named_at_start, {}).simplified(dict(declaration.starts)[state])
            )
            raise InputError(
                f"{state} starts at {value:.6g}, from {rule.replace('−', '-')}. Change the initial "
                f"values so that none is negative. {hint}".strip()
            )
    for population in declaration.populations if hint else ():
        size = sum(values[state] for state in population if state in declaration.hosts)
        if size > _MOST_IN_FRACTIONS:
            raise InputError(
                f"The fractions {', '.join(population)} start with a total of {size:.6g}. {hint}"
            )
    return np.array(list(values.values()), float)


def _check_flows(declaration: Declaration, y: np.ndarray, params: Params) -> None:
    # A little in every state, so that the flows out of the empty ones show their signs.
    y = y + 1e-12 * (y.max() or 1.0)
    scope = _scope(declaration, 0.0, y, params, params.get("M0", y.min()))
    for flow in declaration.flows:
        if not np.isfinite(rate := scope.value(flow.rate)).all():
            raise InputError(
                f"The flow '{flow.name or flow.source}' is not a finite number at the start. Look "
                "for a division by zero, or the root or logarithm of a negative number."
            )
        if flow.source and flow.name and np.any(rate < 0):
            raise InputError(
                f"The flow '{flow.name}' is negative at the start. Check its parameters; for a "
                "move in the other direction, add a flow of its own."
            )
    if declaration.has_functions:
        _refuse_drain(declaration, np.float64(0.0), y + 0.01 * y.max(), params)
