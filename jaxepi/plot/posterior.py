"""A fit's parameters: prior against posterior, pairs, chains and profile likelihoods."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxepi.errors import InputError, suggest
from jaxepi.plot import style

if TYPE_CHECKING:
    from jaxepi.inference.questions.oscillation import Oscillation
    from jaxepi.inference.questions.profile import Profile
    from jaxepi.inference.results.fit import Fit


def _draws(fit: "Fit", name: str) -> np.ndarray:
    group = fit.posterior["posterior"]
    if name not in group:
        raise InputError(f"The fit has no draws of '{name}'. {suggest(name, map(str, group))}")
    return np.asarray(group[name])


def _scale(ax: Axes, axis: str, values: np.ndarray) -> bool:
    """Use a log axis for positive values that span over a decade, and keep the ticks few."""
    wide = bool(values.min() > 0 and values.max() > 12 * values.min())
    ticks = getattr(ax, f"{axis}axis")
    if wide:
        getattr(ax, f"set_{axis}scale")("log")
        ticks.set_major_locator(LogLocator(numticks=4))
        ticks.set_minor_formatter(NullFormatter())
    else:
        ticks.set_major_locator(MaxNLocator(3))
        ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.5g}"))
    return wide


def prior_posterior(fit: "Fit", name: str, *, ax: Axes | None = None) -> Axes:
    """The posterior of one parameter over its prior, each scaled to its own peak."""
    ax = style.axes(ax)
    layers = [
        (_draws(fit, name).ravel(), style.BLUE, "posterior" if fit.method == "nuts" else "Laplace")
    ]
    if fit.method != "mle" and name in fit.posterior["prior"]:
        layers.insert(0, (np.ravel(fit.posterior["prior"][name]), style.GREY, "prior"))
    logarithmic = _scale(
        ax, "x", np.concatenate([np.quantile(v, [0.01, 0.99]) for v, *_ in layers])
    )
    for values, colour, label in layers:
        low, high = np.quantile(values, [0.002, 0.998])
        high = max(high, np.nextafter(low, np.inf) + 1e-9 * abs(low))
        edges = (np.geomspace if logarithmic and low > 0 else np.linspace)(low, high, 28)
        counts = np.histogram(values, edges)[0]
        ax.stairs(
            counts / counts.max(initial=1), edges, fill=True, color=colour, alpha=0.65, label=label
        )
    ax.set(xlabel=style.parameter_label(name, fit.known_model), yticks=[], ylim=(0, 1.3))
    ax.spines["left"].set_visible(False)
    style.legend(ax, ncols=2, loc="upper left", borderaxespad=0)
    return ax


def pair(fit: "Fit", x: str, y: str, *, ax: Axes | None = None) -> Axes:
    """Draws of one parameter against another, with any divergent transitions marked."""
    ax = style.axes(ax)
    xs, ys = _draws(fit, x).ravel(), _draws(fit, y).ravel()
    stride = max(len(xs) // 1000, 1)
    ax.plot(xs[::stride], ys[::stride], ".", color=style.BLUE, markersize=2, alpha=0.35)
    if fit.method == "nuts":
        diverged = np.ravel(fit.posterior["sample_stats"]["diverging"])
        ax.plot(xs[diverged], ys[diverged], "x", color=style.VERMILION, markersize=4)
    _scale(ax, "x", xs)
    _scale(ax, "y", ys)
    ax.set(
        xlabel=style.parameter_label(x, fit.known_model),
        ylabel=style.parameter_label(y, fit.known_model),
    )
    return ax


def chains(fit: "Fit", name: str, *, ax: Axes | None = None) -> Axes:
    """The trace of each chain for one parameter."""
    ax = style.axes(ax)
    draws = _draws(fit, name)
    for index, chain in enumerate(draws):
        ax.plot(chain, color=style.COLOURS[index % len(style.COLOURS)], linewidth=0.4, alpha=0.7)
    _scale(ax, "y", draws)
    ax.set(xlabel="draw", ylabel=style.parameter_label(name, fit.known_model))
    return ax


def profile(result: "Profile", *, ax: Axes | None = None) -> Axes:
    """A profile likelihood, with the level that bounds its 95% interval."""
    from jaxepi.inference.questions.profile import DROP_95

    ax = style.axes(ax)
    drop = result.log_likelihood - result.log_likelihood.max()
    ax.plot(result.values, drop, ".-", color=style.BLUE, markersize=4)
    ends = np.clip([result.low, result.high], result.values.min(), result.values.max())
    sides = [side for side in ("below", "above") if getattr(result, f"open_{side}")]
    label = "95% interval" + (f", open {' and '.join(sides)}" if sides else "")
    ax.axvspan(*ends, color=style.SKY, alpha=0.2, linewidth=0, label=label)
    ax.axhline(-DROP_95, color=style.INK, linewidth=0.8, linestyle=":")
    _scale(ax, "x", result.values)
    ax.set_xlabel(style.parameter_label(result.name, result._model))
    ax.set(ylabel="log-likelihood, from its maximum", ylim=(-9, 0.9))
    style.legend(ax)
    return ax


def oscillation(result: "Oscillation", *, ax: Axes | None = None) -> Axes:
    """The posterior on the stability map, with the boundary's median and its 90% band."""
    if result.map is None:
        raise InputError("This result has no map. Call oscillation with two axes in over.")
    ax = style.axes(ax)
    x, y = map(str, result.map.dims)
    xs, ys, shares = result.map[x].values, result.map[y].values, result.map.values.T
    shades = LinearSegmentedColormap.from_list("unstable", ["#f4f8fb", style.ORANGE])
    mesh = ax.pcolormesh(
        xs, ys, shares, cmap=shades.with_extremes(bad=style.GREY), vmin=0, vmax=1, shading="gouraud"
    )
    style.figure_of(ax).colorbar(
        mesh, ax=ax, label="probability that the endemic state is unstable"
    )
    for levels, line, label in (([0.5], "-", "Hopf boundary"), ([0.05, 0.95], ":", "its 90% band")):
        if crossed := [level for level in levels if np.nanmin(shares) < level < np.nanmax(shares)]:
            ax.contour(xs, ys, shares, crossed, colors=style.INK, linestyles=line, linewidths=1)
            ax.plot([], [], line, color=style.INK, linewidth=1, label=label)
    if not np.nanmax(shares) > 0:
        ax.set_title("Stable everywhere on this map", fontsize="medium")
    if x in result.draws and y in result.draws:
        ax.plot(
            result.draws[x], result.draws[y], ".", color=style.BLUE, markersize=2, label="posterior"
        )
    for axis, name, values in (("x", x, xs), ("y", y, ys)):
        if values.min() > 0 and values.max() > 30 * values.min():
            getattr(ax, f"set_{axis}scale")("log")
        getattr(ax, f"set_{axis}label")(style.parameter_label(name, result._model))
    if ax.get_legend_handles_labels()[0]:
        style.legend(ax, markerscale=3)
    return ax
