"""Parameters that can have no effect, as the built-in vaccination can have none with no births."""

from collections.abc import Collection

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.errors import Notice
from jaxepi.models.effects.dependence import dependence, shapes_of
from jaxepi.models.model_like import ModelLike
from jaxepi.models.parameters import is_traced

# Whoever replaces a default part has chosen to leave these behind.
_OF_DEFAULT_PARTS = {"zeta", "k", "epsilon", "M0"}
_VACCINATION = {"p0", "p_max", "p_slope", "phi0", "phi_slope"}


def _zeros(model: ModelLike, params: Params, varying: Collection[str]) -> frozenset[str]:
    """With a seed or beta of 0 there is no epidemic, which nobody needs to be told."""
    zero = {k for k, v in params.items() if not (is_traced(v) or np.count_nonzero(v))}
    return frozenset(zero - {*varying, *model.seeds, "beta"})


def idle(
    model: ModelLike, params: Params, varying: Collection[str] = ()
) -> dict[str, tuple[str, ...]]:
    """Those that can have no effect, each with the parameters that silence it by being 0.

    `varying` names those that are about to be estimated, searched or swept.
    """
    usage, zeros = model.usage(params), _zeros(model, params, varying)
    dated = {x for each in (*model.policy, *model.drift) for x in each.parameters()}
    unread = params.keys() - usage.read - zeros - dated - {*model.seeds} - _OF_DEFAULT_PARTS
    found: dict[str, tuple[str, ...]] = {}

    def causes(name: str, given: Params, zeros: frozenset[str]) -> tuple[str, ...]:
        shapes = shapes_of(given)
        if name not in dependence(model, shapes).run:
            return ()
        alone = (x for x in zeros if name in dependence(model, shapes, zeros - {x}).run)
        silencing = (x for x in zeros if name not in dependence(model, shapes, frozenset([x])).run)
        return tuple(sorted(alone) or sorted(silencing))

    built_in = model.declaration and model.declaration.built_in
    for name in filter(model.parameter, unread if built_in else ()):
        absent = {"mu"} - params.keys()  # The flows that it multiplies are then left out.
        found[name] = causes(name, {"mu": 0.0, **params}, frozenset(absent)) if absent else ()
    if zeros & usage.read:
        own = {name: params[name] for name in usage.read}
        silent = usage.read - dependence(model, shapes_of(own), zeros).run - zeros
        found |= {name: why for name in silent if (why := causes(name, own, zeros))}
    return dict(sorted(found.items()))


def idle_notices(model: ModelLike, found: dict[str, tuple[str, ...]]) -> list[Notice]:
    """A notice for each cause among those that `idle` found."""
    notices = []
    for causes in dict.fromkeys(found.values()):
        names = [name for name, own in found.items() if own == causes]
        message = f"{', '.join(names)} can have no effect"
        if causes:
            message += f" while {' and '.join(causes)} {'are' if causes[1:] else 'is'} 0."
        else:
            message += " in this model. Check its choice of parts."
        if model.declaration and model.declaration.built_in and _VACCINATION & {*names}:
            message += (
                " The built-in vaccination is a multiple of the birth rate: give mu a value, or "
                "declare a flow of vaccination with from_flows."
            ) * ("mu" in causes)
        notices.append(Notice("unused-parameter", message))
    return notices
