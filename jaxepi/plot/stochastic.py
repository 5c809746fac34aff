"""Random runs, and the spectrum of the waves that chance keeps up."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from jaxepi.plot import style

if TYPE_CHECKING:
    from jaxepi.dynamics.equilibria.noise_spectrum import NoiseSpectrum
    from jaxepi.solve.stochastic.runs import Runs

_PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")


def fan(
    runs: "Runs", /, names: str | Sequence[str] = "I", *, shown: int = 5, ax: Axes | None = None
) -> Axes:
    """The median of the runs with its 50% and 95% bands, and the first `shown` runs themselves.

    `names` are the states or flows to draw of the `runs`.
    """
    ax, names = style.axes(ax), [names] if isinstance(names, str) else names
    for name, colour in zip(names, cycle(style.COLOURS)):
        low, first, median, third, high = runs.quantiles(name)
        times = np.asarray(runs.t)[: len(median)]
        ax.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.fill_between(times, first, third, color=colour, alpha=0.25, linewidth=0)
        ax.plot(times, np.asarray(runs[name][:shown]).T, color=colour, linewidth=0.4)
        ax.plot(times, median, color=colour, linewidth=2, label=style.text(name))
    style.time_axis(ax, runs.t)
    ax.set_ylabel(style.text(", ".join(names)))
    if all(map(runs.in_people, names)):
        summed = all(runs[name].shape[1] < len(runs.t) for name in names)
        ax.set_ylabel("people" + ", in each interval" * summed)
        ax.yaxis.set_major_formatter(_PLAIN)
    style.legend(ax, title="median, 50% and 95%", title_fontsize="small")
    return ax


def final_sizes(runs: "Runs", /, *, ax: Axes | None = None) -> Axes:
    """How many each of the `runs` infected, with the threshold above which it took off."""
    ax, estimate, sizes = style.axes(ax), runs.take_off(), np.asarray(runs.final_size)
    low, high = sizes.min(), sizes.max()
    width = np.ceil((high - low + 1) / 60)
    edges = np.arange(low - 0.5, high + width, width)
    ax.stairs(np.histogram(sizes, edges)[0] / len(sizes), edges, fill=True, color=style.BLUE)
    if low <= runs.threshold < high:
        label = f"{estimate.probability:.0%} infect over {runs.threshold:,}"
        ax.axvline(runs.threshold + 0.5, color=style.INK, linestyle=":", linewidth=1, label=label)
        style.legend(ax, loc="upper center")
    ax.set(xlabel=f"people infected by day {float(runs.t[-1]):g}", ylabel="share of the runs")
    ax.xaxis.set_major_formatter(_PLAIN)
    ax.locator_params(axis="x", nbins=5, integer=True)
    return ax


def extinction(runs: "Runs", /, *, ax: Axes | None = None) -> Axes:
    """The chance that the infection has died out in these `runs`, against time."""
    ax, last, estimate = style.axes(ax), float(runs.t[-1]), runs.extinction().probability
    days = np.sort(runs.extinct_at)
    shares = (np.arange(len(days)) + 1)[days <= last] / len(days)
    ax.step([0, *days[days <= last], last], [0, *shares, estimate], where="post", color=style.BLUE)
    ax.set(xlabel="time (days)", ylabel="chance that it has died out", ylim=(-0.02, 1.02))
    return ax


def noise_spectrum(spectrum: "NoiseSpectrum", /, *, ax: Axes | None = None) -> Axes:
    """The power of the swings in prevalence at each period, and what each source adds to it.

    `spectrum` is from `noise_spectrum`.
    """
    ax, periods, power = style.axes(ax), 1 / spectrum.frequency, spectrum.power
    shown = np.isnan(spectrum.period) | (abs(np.log(periods / spectrum.period)) < np.log(12))
    if len(spectrum.sources) > 1:
        ax.loglog(periods[shown], power[shown], color=style.INK, linewidth=2.5, label="all")
    for (name, part), colour in zip(spectrum.sources.items(), style.COLOURS, strict=False):
        ax.loglog(periods[shown], part[shown], color=colour, label=name)
    if np.isfinite(spectrum.period):
        label = f"{spectrum.period:.4g} days, sharpness {spectrum.sharpness:.3g}"
        ax.axvline(spectrum.period, color=style.GREY, linestyle=":", label=label)
    ax.set(xlabel="period (days)", ylabel="power of relative prevalence (days)")
    style.legend(ax)
    return ax
