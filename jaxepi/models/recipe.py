"""A model as plain data, for a saved fit. Reading it back runs no code of the user's."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxepi.errors import InputError
from jaxepi.models.declare import declare
from jaxepi.models.drift import Drift
from jaxepi.models.family import assemble
from jaxepi.models.flows.graph import Flow
from jaxepi.models.flows.reports import Reports
from jaxepi.models.groups.groups import Groups
from jaxepi.models.kernels import Erlang
from jaxepi.models.model import Model
from jaxepi.models.news import News
from jaxepi.models.policy import Covariate, Intervention

# What `json` writes and reads.
type Json = Any

# The tags are part of saved files: a class may be renamed, its tag may not.
_KINDS: dict[str, type] = {
    "erlang": Erlang,
    "intervention": Intervention,
    "covariate": Covariate,
    "news": News,
    "reports": Reports,
    "drift": Drift,
    "flow": Flow,
    "groups": Groups,
}
_TAGS = {kind: tag for tag, kind in _KINDS.items()}


def _plain(value: Any) -> Json:
    if type(value) in _TAGS:
        fields = {
            f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value) if f.compare
        }
        if isinstance(value, Intervention):  # With no end, it is written as every release reads it.
            fields = {name: each for name, each in fields.items() if each is not None}
        if isinstance(value, Drift) and not value.common:
            del fields["common"]
        if isinstance(value, Drift) and not value.is_heavy:
            del fields["steps"]
        if isinstance(value, Drift) and value.link == "log":
            del fields["link"]
        return {"kind": _TAGS[type(value)]} | fields
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, float) and abs(value) == float("inf"):
        return {"kind": "number", "value": str(value)}
    return value.item() if hasattr(value, "item") else value


def _restored(value: Json) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_restored, value))
    if not isinstance(value, Mapping):
        return value
    if value["kind"] == "number":
        return float(value["value"])
    return _KINDS[value["kind"]](**{k: _restored(v) for k, v in value.items() if k != "kind"})


def recipe(model: Model | None) -> dict[str, Json] | None:
    """The arguments that make the model again, or None if any part is a user's Python."""
    if model is None or not model.declaration or model.declaration.has_functions:
        return None
    written = dict(model.declaration.written) | {"policy": model.policy, "drift": model.drift}
    if "flows" in written:
        written["period"] = model.period
    if model.step:
        written["step"] = model.step
    found = {name: _plain(value) for name, value in written.items()}
    return found if from_recipe(found) == model else None


def from_recipe(recipe: Mapping[str, Json]) -> Model:
    """The model of a `recipe`. Its kernel and policies may also be given as themselves."""
    try:
        arguments = {name: _restored(value) for name, value in recipe.items()}
        feedback, epidemic = arguments.pop("feedback", True), arguments.pop("epidemic", True)
        model = declare(**arguments)[0] if "flows" in arguments else assemble(**arguments)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"The saved model cannot be read ({error}). It is damaged, or from a newer jaxepi."
        ) from None
    model = model if epidemic else model.without_epidemic()
    return model if feedback else model.without_feedback() or model
