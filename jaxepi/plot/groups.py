"""Groups: who meets whom, and a quantity in each group through time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxepi.errors import InputError, suggest
from jaxepi.models.groups.grouped import Grouped
from jaxepi.models.groups.groups import Groups
from jaxepi.models.model import Model
from jaxepi.plot import style

if TYPE_CHECKING:
    from jaxepi.solve.simulate import Trajectory

_MOST_TICKS = 20


def _ticks(names: Sequence[str]) -> tuple[range, list[str]]:
    places = range(0, len(names), -(-len(names) // _MOST_TICKS))
    return places, [style.text(names[at]) for at in places]


def contact_matrix(groups: Groups, /, *, ax: Axes | None = None) -> Axes:
    """The contacts a day of one person of each group, a row, with the people of each other.

    `groups` is a `Groups`.
    """
    if not isinstance(groups, Groups):
        raise InputError(
            "contact_matrix draws Groups. Pass model.groups, of a model that has some."
        )
    ax, small = style.axes(ax), len(groups) <= 6
    image = ax.imshow(groups.matrix, cmap="Blues", vmin=0, origin="lower")
    style.figure_of(ax).colorbar(image, ax=ax, label="contacts a day")
    ax.set_xticks(*_ticks(groups.names), rotation=0 if small else 90, fontsize="small")
    ax.set_yticks(*_ticks(groups.names), fontsize="small")
    ax.set(xlabel="with people of", ylabel="one person of")
    ax.grid(False)
    for (row, column), value in np.ndenumerate(groups.matrix) if small else ():
        colour = "white" if value > 0.6 * groups.matrix.max() else style.INK
        ax.text(column, row, f"{value:.3g}", ha="center", va="center", color=colour)
    return ax


def group_lines(ax: Axes, times: ArrayLike, values: np.ndarray, names: Sequence[str]) -> None:
    """A line for each column. Many groups are told apart by a scale of colour, in their order."""
    many, scale = len(names) > len(style.COLOURS), mpl.colormaps["viridis"].resampled(len(names))
    for at, name in enumerate(names):
        colour = scale(at) if many else style.COLOURS[at]
        ax.plot(times, values[:, at], color=colour, linewidth=1.3, label=style.text(name))
    style.time_axis(ax, np.asarray(times))
    if not many:
        style.legend(ax)
        return
    shades = mpl.cm.ScalarMappable(mpl.colors.Normalize(-0.5, len(names) - 0.5), scale)
    places, labels = _ticks(names)
    bar = style.figure_of(ax).colorbar(shades, ax=ax)
    bar.set_ticks(list(places), labels=labels, fontsize="x-small")


def by_group(
    solution: "Trajectory", model: Model, /, name: str = "I", *, ax: Axes | None = None
) -> Axes:
    """A state, output or flow of a run in each group. People are drawn as shares of their group.

    `solution` is from `simulate`, and `name` says what to draw.
    """
    if not isinstance(grouped := model.field, Grouped):
        raise InputError("This model has no groups. Give it groups=Groups(...).")
    ax, found, groups = style.axes(ax), solution.by_group(), grouped.groups
    if name not in found:
        raise InputError(
            f"The groups have no '{name}' of their own. {suggest(name, map(str, found))}"
        )
    values, unit = found[name].values, ""
    if name in grouped.amounts:
        people = sum(solution[state][0] for state in grouped.one.hosts)
        values = values / (groups.shares * (people if model.units == "people" else 1.0))
        summed = len(solution[name]) < len(values)
        unit = " in each interval,\nshare of the group" if summed else ", share of the group"
    group_lines(ax, solution.t, values, groups.names)
    ax.set_ylabel(style.text(name) + unit)
    return ax
