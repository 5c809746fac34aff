"""A fit's parameters: prior against posterior, pairs, chains and profile likelihoods."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxepi.errors import InputError, suggest
from jaxepi.models.arrays import array_name
from jaxepi.plot import style

if TYPE_CHECKING:
    from jaxepi.inference.questions.oscillation import Oscillation
    from jaxepi.inference.questions.profile import Profile
    from jaxepi.inference.results.fit import Fit


def _elements(fit: "Fit", name: str, group: str = "posterior") -> dict[str, np.ndarray]:
    """By chain and draw, each element of the parameter to which `name` belongs."""
    from jaxepi.inference.results.fit import elements

    variables = fit.posterior[group].data_vars
    return elements({k: v for k, v in variables.items() if k in (name, array_name(name))}, 2)


def _draws(fit: "Fit", name: str) -> np.ndarray:
    if name not in (own := _elements(fit, name)):
        known = own or map(str, fit.posterior["posterior"])
        raise InputError(f"The fit has no draws of one number '{name}'. {suggest(name, known)}")
    return own[name]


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


def _drawn_from(fit: "Fit") -> str:
    corrected = fit.method == "map" and fit.drift and not (fit.particles or fit.pooling)
    return "posterior" if fit.sampled or corrected or fit.method == "svi" else "Laplace"


def _intervals(fit: "Fit", name: str, ax: Axes) -> Axes:
    """The median and 95% interval of each element of an array, over those of its prior."""
    own = _elements(fit, name)
    layers = [(own, style.BLUE, _drawn_from(fit), 1.5)]
    if fit.method != "mle" and name in fit.posterior["prior"]:
        layers.insert(0, (_elements(fit, name, "prior"), style.GREY, "prior", 6))
    places, ends = np.arange(len(own)), []
    for draws, colour, label, width in layers:
        low, middle, high = np.quantile([*draws.values()], [0.025, 0.5, 0.975], axis=(1, 2))
        width = width * min(1, 25 / len(own))
        alpha = 0.4 if label == "prior" else 1.0
        ax.vlines(places, low, high, colour, linewidth=width, alpha=alpha, label=f"{label}, 95%")
        ends += [low, high]
    ax.plot(places, middle, "o", color=style.BLUE, markersize=2.5 * width)
    shown = places[:: -(-len(own) // 16)]
    labels = np.array([style.text(element[len(name) + 1 : -1]) for element in own])[shown]
    ax.set_xticks(shown, labels, rotation=60 * (sum(map(len, labels)) > 30), fontsize="small")
    _scale(ax, "y", np.concatenate(ends))
    ax.set(ylabel=style.parameter_label(name, fit.known_model), xlim=(-0.7, len(own) - 0.3))
    style.legend(ax, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    return ax


def prior_posterior(fit: "Fit", name: str, *, ax: Axes | None = None) -> Axes:
    """The posterior of the parameter `name` over its prior, each scaled to its own peak.

    For an array it is the interval of each element.
    """
    ax = style.axes(ax)
    if name in fit.posterior["posterior"] and fit.posterior["posterior"][name].ndim > 2:
        return _intervals(fit, name, ax)
    layers = [(_draws(fit, name).ravel(), style.BLUE, _drawn_from(fit))]
    if fit.method != "mle" and name in (priors := _elements(fit, name, "prior")):
        layers.insert(0, (np.ravel(priors[name]), style.GREY, "prior"))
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
    """Draws of one parameter against another, with any divergent transitions marked.

    `x` and `y` name them.
    """
    ax = style.axes(ax)
    xs, ys = _draws(fit, x).ravel(), _draws(fit, y).ravel()
    stride = max(len(xs) // 1000, 1)
    ax.plot(xs[::stride], ys[::stride], ".", color=style.BLUE, markersize=2, alpha=0.35)
    if "diverging" in fit.posterior.children.get("sample_stats", ()):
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
    """The trace of each chain for the parameter `name`."""
    ax = style.axes(ax)
    draws = _draws(fit, name)
    for index, chain in enumerate(draws):
        ax.plot(chain, color=style.COLOURS[index % len(style.COLOURS)], linewidth=0.4, alpha=0.7)
    _scale(ax, "y", draws)
    ax.set(xlabel="draw", ylabel=style.parameter_label(name, fit.known_model))
    return ax


def profile(result: "Profile", *, ax: Axes | None = None) -> Axes:
    """A profile likelihood, with the level that bounds its 95% interval.

    `result` is from `profile`.
    """
    ax, curve = style.axes(ax), result.log_likelihood if result.smooth is None else result.smooth
    drop = result.log_likelihood - curve.max()
    ax.plot(result.values, curve - curve.max(), color=style.BLUE)
    ax.plot(result.values, drop, ".", color=style.BLUE, markersize=4)
    ends = np.clip([result.low, result.high], result.values.min(), result.values.max())
    sides = [side for side in ("below", "above") if getattr(result, f"open_{side}")]
    label = "95% interval" + (f", open {' and '.join(sides)}" if sides else "")
    ax.axvspan(*ends, color=style.SKY, alpha=0.2, linewidth=0, label=label)
    ax.axhline(-result.drop, color=style.INK, linewidth=0.8, linestyle=":")
    _scale(ax, "x", result.values)
    ax.set_xlabel(style.parameter_label(result.name, result._model))
    ax.set(ylabel=f"{result._of}, from its maximum", ylim=(-9, 0.9 + drop.max()))
    style.legend(ax)
    return ax


def oscillation(result: "Oscillation", *, ax: Axes | None = None) -> Axes:
    """The posterior on the stability map, with the Hopf boundary of each draw.

    `result` is from `oscillation`.
    """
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
    contours = [([0.5], "-", "stability boundary"), ([0.05, 0.95], ":", "its 90% band")]
    if result.band:
        from jaxepi.plot.stability import draw_band

        draw_band(ax, result.band)
        ax.set(xlim=(xs.min(), xs.max()), ylim=(ys.min(), ys.max()))
    for levels, line, label in [] if result.band else contours:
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
