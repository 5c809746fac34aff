"""One style for every figure. Nothing here changes matplotlib's global settings."""

import re
from pathlib import Path
from typing import Any

import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxepi.models.arrays import array_name
from jaxepi.models.flows.parser import GREEK
from jaxepi.models.model import Model
from jaxepi.support.files import atomic_path, user_path

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PURPLE, INK, GREY = "#56B4E9", "#CC79A7", "#222222", "#999999"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
STABLE: dict[str, Any] = {"linestyle": "-"}
UNSTABLE: dict[str, Any] = {"linestyle": "--"}
SIZE = (6.4, 4.2)
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_LETTERS = {name: letter for letter, name in GREEK.items()}


def axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new pyplot figure, in the house style."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=SIZE, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#eeeeee", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def canvas(rows: int = 1, columns: int = 1, size: tuple[float, float] = SIZE) -> list[Axes]:
    """The axes of a figure that pyplot does not track, for saving with no screen."""
    figure = Figure(figsize=size, layout="constrained")
    return list(figure.subplots(rows, columns, squeeze=False).flat)


def grid_of(count: int, size: tuple[float, float]) -> list[Axes]:
    """`count` axes of this size, up to three in a row."""
    rows, columns = -(-count // 3), min(count, 3)
    panels = canvas(rows, columns, (size[0] * columns, size[1] * rows))
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def text(words: object) -> str:
    """A user's text as a label: dollar signs stay text, and a legend does not hide it."""
    escaped = str(words).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def symbol(name: str) -> str:
    """β for beta, φ₀ for phi0 and ζ[old] for zeta[old], in plain text. Other names stay."""
    parts = re.fullmatch(r"([a-z]+)([0-9]*)(\[.*\])?", name)
    if not parts or parts[1] not in _LETTERS:
        return name
    return _LETTERS[parts[1]] + parts[2].translate(_LOWERED) + (parts[3] or "")


def parameter_label(name: str, model: Model | None = None) -> str:
    """A parameter's name, with its unit if the model knows it."""
    known = model.parameter(array_name(name)) if model else None
    return text(f"{symbol(name)} ({known.unit})" if known and known.unit else symbol(name))


def rounded(value: float, digits: int = 4) -> str:
    """Such as 62,620, where the format "g" would give 6.262e+04."""
    return f"{float(f'{value:.{digits}g}'):,.{max(digits, 9)}g}"


def power_of_ten(value: float, place: int | None = None) -> str:
    """A tick's label in plain text, since matplotlib takes a tenth of a second to start on TeX."""
    if not value:
        return "0"
    mantissa, exponent = f"{value:e}".split("e")
    sign, size = "−" if value < 0 else "", abs(float(mantissa))
    return f"{sign}{f'{size:g}×' * (size != 1)}10{str(int(exponent)).translate(_RAISED)}"


def time_axis(ax: Axes, times: ArrayLike) -> None:
    """Label the x axis with real dates, or else with days."""
    if np.asarray(times).dtype.kind != "M":
        ax.set_xlabel("time (days)")
        return
    locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))


def legend(ax: Axes, *, loc: Any = "best", **options: Any) -> None:
    # With no loc, matplotlib times its search for a place, and warns if the process pauses.
    backing: dict[str, Any] = {"facecolor": "white", "edgecolor": "none", "framealpha": 0.85}
    ax.legend(loc=loc, fontsize="small", **backing, **options)


def figure_of(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def save(ax: Axes, path: str | Path) -> Path:
    """Write the figure that holds `ax`, whole or not at all."""
    with atomic_path(path) as scratch:
        figure_of(ax).savefig(scratch, dpi=130)
    return user_path(path)
