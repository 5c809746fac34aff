"""Lyapunov exponents, stroboscopic sections and the evidence of global stability."""

from itertools import cycle
from typing import TYPE_CHECKING, Literal

import numpy as np
from matplotlib.axes import Axes

from jaxepi.models.model import AMOUNTS
from jaxepi.plot import style

if TYPE_CHECKING:
    from jaxepi.dynamics.long_runs.global_stability import GlobalStability
    from jaxepi.dynamics.long_runs.lyapunov import LyapunovSpectrum
    from jaxepi.solve.simulate import Trajectory

_MOST_EXPONENTS = 6


def scale_for(values: np.ndarray) -> Literal["log", "linear"]:
    """Logs for values that span decades, as prevalence does."""
    known = np.asarray(values)[np.isfinite(values)]
    positive = known[known > 0]
    wide = positive.size and known.min() >= 0 and positive.max() > 100 * positive.min()
    return "log" if wide else "linear"


def lyapunov(result: "LyapunovSpectrum", *, ax: Axes | None = None) -> Axes:
    """The running estimates of the leading exponents, which level off as they converge.

    `result` is from `lyapunov_spectrum`.
    """
    ax = style.axes(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    shown = result.running.T[:_MOST_EXPONENTS]
    for running, error, colour in zip(shown, result.errors, cycle(style.COLOURS)):
        label = f"{running[-1]:.3g} ± {error:.1g}"
        ax.plot(result.days, running, color=colour, label=label)
        ax.errorbar(result.days[-1], running[-1], error, color=colour, capsize=3)
    ax.set(xlabel="time averaged over (days)", ylabel="Lyapunov exponent (per day)")
    style.legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def section(points: "Trajectory", /, x: str = "S", y: str = "I", *, ax: Axes | None = None) -> Axes:
    """A stroboscopic section, in the plane of two states.

    `points` is from `stroboscopic_section`. `x` and `y` name the states.
    """
    ax = style.axes(ax)
    across, up = np.asarray(points[x]), np.asarray(points[y])
    # A cycle leaves a few points, which must still be seen.
    distinct = len(np.unique(np.round(across / (np.abs(across).max() or 1.0), 4)))
    ax.scatter(across, up, s=3 if distinct > 30 else 30, color=style.BLUE, linewidths=0)
    ax.set(xscale=scale_for(across), yscale=scale_for(up))
    unit = AMOUNTS[points.units]
    ax.set(xlabel=style.text(f"{x} ({unit})"), ylabel=style.text(f"{y} ({unit})"))
    return ax


def global_stability(result: "GlobalStability", *, ax: Axes | None = None) -> Axes:
    """For each start, the rate at which areas grow, and the Lozinskii bound on it.

    `result` is from `global_stability`.
    """
    ax = style.axes(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    number = np.arange(1, len(result.starts) + 1)
    ax.plot(number, result.lozinskii, "v", color=style.ORANGE, label="Lozinskii bound")
    kinds = {
        "reached the endemic state": (result.arrived, "o", style.BLUE),
        "ended elsewhere": (~result.arrived, "s", style.VERMILION),
    }
    for fate, (chosen, marker, colour) in kinds.items():
        if chosen.any():
            columns = (number[chosen], result.exponent_sum[chosen], result.error[chosen])
            ax.errorbar(*columns, fmt=marker, color=colour, label=f"λ₁ + λ₂, {fate}")
    ax.set(xlabel="start", ylabel="growth of areas (per day)")
    ax.locator_params(axis="x", integer=True)
    ax.set_title("Numerical evidence, not proof", loc="right", fontsize="small")
    style.legend(ax)
    return ax
