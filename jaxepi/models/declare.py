"""A user's own model, from its states and named flows."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxepi.errors import InputError, Notice
from jaxepi.models.drift import Drift
from jaxepi.models.flows.behaviour import as_reports
from jaxepi.models.flows.draft import Draft
from jaxepi.models.flows.graph import Flow, Rate
from jaxepi.models.flows.parts import Message, Part
from jaxepi.models.flows.ranges import inferred_ranges
from jaxepi.models.flows.reports import Reports
from jaxepi.models.groups.groups import Groups
from jaxepi.models.kernels import Kernel
from jaxepi.models.model import Model, Ranges
from jaxepi.models.news import News, with_news
from jaxepi.models.parameters import Parameter
from jaxepi.models.policy import Policy


def declare(
    states: Sequence[str], flows: Sequence[Flow], **options: Any
) -> tuple[Model, list[Notice]]:
    """`from_flows`, with its doubts returned in place of warnings."""
    written: dict[str, Any] = {"states": states, "flows": flows}
    written |= (from_flows.__kwdefaults__ or {}) | options
    written["hears"] = as_reports(written["hears"], written["message"])
    written["message"], written["policy"] = with_news(written["message"], written["policy"])
    settings = {name: written.pop(name) for name in ("policy", "drift", "period", "step")}
    groups = written.pop("groups")
    if isinstance(groups, Groups) and written["units"] == "people":
        written["population"] = written["population"] or groups.population
    for name in ("define", "initial", "ranges"):
        written[name] = tuple(dict(written[name]).items())
    if messages := tuple(dict(written.pop("messages")).items()):
        written["messages"] = messages
    written["ranges"] = tuple((name, tuple(span)) for name, span in written["ranges"])
    for name in ("states", "flows", "infected", "hosts"):
        if not isinstance(written[name], str | None):
            written[name] = tuple(written[name])
    if written["population"] is not None:
        Parameter(0.0, excludes_low=True).check("population", written["population"])
    draft = Draft(written)
    declaration = draft.finish()
    heard = any(isinstance(each, News) for each in settings["policy"])
    if heard and News.on in (*declaration.states, *declaration.named):
        raise InputError("'news' is the series from outside. Rename yours.")
    if heard and declaration.names_read.isdisjoint({News.on, "state"}):
        raise InputError('Nothing reads the news. Write it in the message, as in "k * I + news".')
    ranges = inferred_ranges(draft, declaration) | dict(written["ranges"])
    model = replace(Model.of(declaration, ranges=ranges), **settings).copied_over(groups)
    return model, [*draft.notices, *(groups.warnings if groups else ())]


def from_flows(
    states: Sequence[str],
    flows: Sequence[Flow],
    *,
    infected: Sequence[str] | None = None,
    define: Mapping[str, Rate] = {},
    initial: Mapping[str, Rate] = {},
    message: str | Message | News | None = None,
    kernel: Kernel | None = None,
    response: str | Part | None = None,
    units: str = "fractions",
    population: float | None = None,
    hosts: Sequence[str] | None = None,
    policy: Sequence[Policy] = (),
    drift: Sequence[Drift] = (),
    ranges: Ranges = (),
    period: float = 365.0,
    step: float | None = None,
    groups: Groups | None = None,
    hears: str | Reports | None = None,
    fatigue: str | None = None,
    messages: Mapping[str, str | Message | tuple[str | Message, Kernel]] = {},
) -> Model:
    """A model of your own, from its `states`, by name, and the `flows` between them.

    - `infected`: the states that vanish with the disease (default: E and I, if present). Flows
      into them from elsewhere are the new infections, from which incidence and R0 follow.
    - `define` names expressions for use in others. Each is also an output of a run.
    - `initial` gives states at time 0, as numbers or expressions. Any other state X starts at the
      parameter X0 (R at `R_init`), or else at 0, and S takes what the other people leave.
    - `message` is what people hear of: an expression, a choice of `SIR`, or `News` from outside.
      `kernel` makes M of it.
    - `response`: a choice of `SIR`, or an expression in M. It multiplies each infection of people,
      unless rates name it themselves.
    - `hears` and `fatigue` are those of `SIR`.
    - `messages`: further indices of information, each with its own memory. `{"W": "harm * V"}`
      makes W, which fades at `epsilon_W`; `{"W": ("harm * V", Erlang(2))}` gives it two stages.
    - `units`: "fractions", or "people", where S starts at S0 or at the rest of `population`.
    - `hosts`: the states that are people, if others are vectors or animals.
    - `groups`: the `Groups`, such as ages, for each of which the flows are copied.
    - `policy`, `drift`, `ranges`, `period` and `step` are those of `Model`.

    Examples:
        >>> infection = je.Flow("infection", "S", "I", "beta * S * I")
        >>> recovery = je.Flow("recovery", "I", "R", "gamma * I")
        >>> model = je.from_flows(["S", "I", "R"], [infection, recovery])
        >>> print(f"{je.reproduction_number(model, {'beta': 0.6, 'gamma': 0.2}):.1f}")
        3.0
    """
    model, notices = declare(**locals())
    for notice in notices:
        warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
    return model


def own_population(model: Model) -> float | None:
    """The `population` that the model was declared with."""
    written: dict[str, Any] = dict(model.declaration.written) if model.declaration else {}
    return written.get("population")
