"""Whether infection can invade, and whether waves about its endemic state fade."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria import threshold
from jaxepi.dynamics.equilibria.search_ranges import Box, Span, is_wide, require_count
from jaxepi.errors import InputError
from jaxepi.models.model import Model
from jaxepi.plot import style
from jaxepi.plot.stability import finish, parameter_axis

if TYPE_CHECKING:
    from jaxepi.dynamics.hopf.leading import LeadingOscillation

_NUMBERS = threshold.reproduction_number, threshold.invasion_threshold, threshold.critical_coverage


def invasion_threshold(
    model: Model, params: Params, /, *, ax: Axes | None = None, **ranges: Span
) -> Axes:
    """R0, Q and the critical coverage along a parameter. Infection invades where Q is above 1.

    `ranges` is one keyword, the parameter's (low, high), such as `beta=(0.1, 3)`.
    """
    require_count(ranges, 1, "plot.invasion_threshold", "")
    box = Box(model, params, ranges, "plot.invasion_threshold", seasonal=True)
    ((name, span),) = box.ranges.items()
    values = (np.geomspace if is_wide(span) else np.linspace)(box.low[0], box.high[0], 200)
    threshold.critical_coverage(model, box.fixed)  # Under vmap it could neither refuse nor warn.
    R0, Q, coverage = jax.jit(
        jax.vmap(lambda value: [each(model, {**box.fixed, name: value}) for each in _NUMBERS])
    )(values)
    ax = style.axes(ax)
    parameter_axis(ax, "x", name, span, model)
    ax.plot(values, R0, color=style.BLUE, linewidth=3, label="R0, with everyone susceptible")
    ax.plot(values, Q, color=style.ORANGE, label="Q, at the disease-free state")
    ax.axhline(1, color=style.GREY, linewidth=1)
    ax.set(ylabel="reproduction number", ylim=(0, None))
    right = ax.twinx()
    right.plot(values, coverage, ":", color=style.INK)
    right.set(ylabel="share who must be immune", ylim=(0, 1))
    right.spines["top"].set_visible(False)
    ax.plot([], [], ":", color=style.INK, label="critical coverage (right)")
    return finish(ax, "", loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def leading_oscillation(found: "LeadingOscillation", /, *, ax: Axes | None = None) -> Axes:
    """A small wave about the endemic state, as it fades or grows.

    `found` is from `leading_oscillation`.
    """
    if np.ndim(found.period):
        raise InputError('This draws one oscillation. For many, sweep the measure "damping".')
    ax = style.axes(ax)
    if not found.oscillates:
        return finish(ax, "No oscillation about an endemic state")
    rate, period = float(found.growth_rate), float(found.period)
    doubling = np.log(2) / abs(rate) if rate else np.inf
    t = np.linspace(0, min(max(3 * doubling, period), 20 * period, 10 * doubling), 1000)
    size, stable = np.exp(rate * t), rate < 0
    ax.fill_between(t, -size, size, color=style.SKY, alpha=0.2, linewidth=0)
    line = style.STABLE if stable else style.UNSTABLE
    ax.plot(t, size * np.cos(2 * np.pi * t / period), color=style.BLUE, **line)
    ax.set(xlabel="time (days)", ylabel="disturbance, as a multiple of the first")
    fate = f"{'halves' if stable else 'doubles'} in {style.rounded(doubling, 3)} days"
    ax.set_title(f"period {style.rounded(period, 3)} days; {fate}", fontsize="medium")
    return ax
