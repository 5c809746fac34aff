"""How the user is told of a parameter or a policy that does not do what it seems to.

`varying` names the parameters that are about to be estimated, searched or swept. Nothing is said
of those `spared`, which something other than the model may read.
"""

import warnings
from collections.abc import Collection

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, Notice, ParameterWarning
from jaxepi.models.effects.idle import idle, idle_notices
from jaxepi.models.effects.policies import policy_notices
from jaxepi.models.model_like import ModelLike


def doubts(
    model: ModelLike, params: Params, varying: Collection[str] = (), spared: Collection[str] = ()
) -> list[Notice]:
    """For a result that lists the parameters of absent parts by itself, as fits and studies do."""
    found = {k: why for k, why in idle(model, params, varying).items() if why and k not in spared}
    return [*idle_notices(model, found), *policy_notices(model, params, varying, spared)]


def warn(
    model: ModelLike, params: Params, varying: Collection[str], spared: Collection[str]
) -> None:
    found = {k: why for k, why in idle(model, params, varying).items() if k not in spared}
    for notice in (*idle_notices(model, found), *policy_notices(model, params, varying, spared)):
        warnings.warn(f"{notice.code}: {notice.message}", ParameterWarning, stacklevel=5)


def refuse_varied_in_vain(model: ModelLike, params: Params, varying: Collection[str]) -> None:
    """Name the cause, where a parameter is not read at all because another is absent."""
    if varying and (unread := {*varying} - model.usage(params).read):
        found = {k: why for k, why in idle(model, params, varying).items() if why and k in unread}
        for notice in idle_notices(model, found):
            raise InputError(notice.message)
