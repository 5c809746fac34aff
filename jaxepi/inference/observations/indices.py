"""Series that measure behaviour. They are indices or shares, and count no people."""

from dataclasses import replace

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.inference.observations.observed import INDICES, Observed
from jaxepi.models.flows.behaviour import ACTIVITY
from jaxepi.models.model import Model
from jaxepi.series.changes import as_ratio, names_percent_change
from jaxepi.series.wording import option


def _as_ratio(observed: Observed) -> tuple[Observed, list[Notice]]:
    """Our own activity is a ratio to the usual, and so is never negative."""
    series, notices = observed.series, []
    if names_percent_change(series.origin.value_column or "") and not series.origin.percent_change:
        series = as_ratio(series)
        message = f"'{series.name}' is a change in per cent, so it is fitted as 1 + change/100."
        notices.append(Notice("percent-change", message))
    if np.nanmin(series.values) < 0:
        raise InputError(
            f"'{series.name}' falls to {np.nanmin(series.values):.4g}, but activity is a ratio to "
            f"the usual. If these are changes in per cent, give {option('percent_change')}."
        )
    if observed.scale is None and observed.reporting == 1 and np.nanmedian(series.values) > 3:
        raise InputError(
            f"'{series.name}' is about {np.nanmedian(series.values):.3g}, but activity is 1 when "
            'people behave as usual. Give its usual level as scale, or scale = "baseline" to '
            "estimate that."
        )
    return replace(observed, series=series), notices


def settled(model: Model, observed: Observed) -> tuple[Observed, list[Notice]]:
    """The observation with the scale and the noise that its quantity calls for."""
    declaration, name = model.one_group.declaration, observed.quantity
    notices: list[Notice] = []
    if name == ACTIVITY and declaration and name not in (*declaration.named, *declaration.states):
        if name not in dict(declaration.reported):
            raise InputError(
                f"'{observed.series.name}' measures activity, which is the response times the "
                "policies, but the model has no response. Give it one, or define activity."
            )
        observed, notices = _as_ratio(observed)
    if observed.is_summed(model) or observed.trials is not None:
        return observed, notices
    values = observed.series.values[~np.isnan(observed.series.values)]
    if name in INDICES and observed.noise == "negative-binomial" and (values % 1).any():
        ratio = name == ACTIVITY and values.min() > 0
        observed = replace(observed, noise="lognormal" if ratio else "normal")
    of_nobody = declaration and name in declaration.apart_from_epidemic
    if of_nobody and observed.counts_people and not observed.law.counts:
        observed = replace(observed, scale=1.0)
    return observed, notices
