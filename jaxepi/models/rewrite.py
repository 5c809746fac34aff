"""A declared model, declared again for the data that it is about to meet."""

from dataclasses import replace
from typing import Any

from jaxepi.models.declare import own_population
from jaxepi.models.family import assemble
from jaxepi.models.flows.draft import Draft
from jaxepi.models.flows.reports import Reports
from jaxepi.models.model import Model


def _rewritten(model: Model, **changes: Any) -> Model:
    assert model.declaration
    written: dict[str, Any] = dict(model.declaration.written) | changes
    groups, feedback = written.pop("groups", None), written.pop("feedback", True)
    epidemic, one = written.pop("epidemic", True), model.one_group
    if model.declaration.built_in:
        declaration = assemble(**written).declaration
        assert declaration
    else:
        declaration, one = Draft(written).finish(), replace(one, naive=None)
    found = one.redeclared(declaration).copied_over(groups)
    found = found if epidemic else found.without_epidemic()
    return found if feedback else found.without_feedback() or found


def with_population(model: Model, population: float | None) -> Model:
    """The model declared for another `population`. One that was given none stays as it is."""
    own, size = own_population(model), population or 1
    # A population of 1 says only that the values are not to be scaled.
    return model if own is None or size in (1, own) else _rewritten(model, population=size)


def with_reports(model: Model, reports: Reports) -> Model:
    """The model that expects these `reports` in place of its own. One that hears none stays."""
    return model if model.reports in (None, reports) else _rewritten(model, hears=reports)
