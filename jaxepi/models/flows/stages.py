"""Erlang durations: a state becomes a chain of stages, and its name stands for their total.

The flows that have `stages` leave from the last stage. Any other flow out of the state, such as
death from other causes, takes from every stage. The noise on a flow with stages also multiplies
that flow's part of each move along the chain.
"""

from collections.abc import Mapping, Sequence

from jaxepi.errors import InputError
from jaxepi.models.flows.graph import Edge, Names
from jaxepi.models.flows.terms import Node, Term, combine


def stage_names(state: str, count: int) -> Names:
    return tuple(f"{state}_{index}" for index in range(1, count + 1))


def _per_head(term: Term, state: str, named: Mapping[str, Term]) -> Term | None:
    """The term without its factor `state`. Dividing would fail where the state is empty."""
    if term == state:
        return 1.0
    if isinstance(term, str) and term in named and term != "M":
        return _per_head(named[term], state, named)
    if not isinstance(term, Node):
        return None
    if term.operator == "*":
        for index, factor in enumerate(term.operands):
            if (rest := _per_head(factor, state, named)) is not None:
                return combine("*", *term.operands[:index], rest, *term.operands[index + 1 :])
    if term.operator in ("+", "-"):
        parts = [_per_head(each, state, named) for each in term.operands]
        if None not in parts:
            return combine(term.operator, *(part for part in parts if part is not None))
    return None


def in_stages(
    flows: Sequence[Edge], state: str, chain: Names, timed: Names, named: Mapping[str, Term]
) -> list[Edge]:
    """The flows with `state` written out as `chain`. `timed` names those that end the wait."""
    found, progress, order = [], dict[str, list[Term]](), float(len(chain))
    for flow in flows:
        if flow.source != state:
            found.append(flow._replace(target=chain[0]) if flow.target == state else flow)
            continue
        if (rate := _per_head(flow.rate, state, named)) is None:
            raise InputError(
                f"The flow '{flow.name}' leaves {state}, which has stages, so its rate must be an "
                f'expression with {state} as a factor. Write it like "gamma * {state}".'
            )
        if flow.name in timed:
            progress.setdefault(flow.noise, []).append(rate)
            found.append(flow._replace(source=chain[-1], rate=combine("*", order, rate, chain[-1])))
        else:
            found += [flow._replace(source=s, rate=combine("*", rate, s)) for s in chain]
    for here, there in zip(chain, chain[1:], strict=False):  # noqa: RUF007
        for noise, rates in progress.items():
            rate = combine("*", order, combine("+", *rates), here)
            found.append(Edge("", here, there, rate, noise))
    return found
