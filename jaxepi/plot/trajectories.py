"""Solutions through time."""

from collections.abc import Sequence
from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes

from jaxepi.models.model import AMOUNTS
from jaxepi.plot import style
from jaxepi.solve.simulate import Trajectory


def trajectory(
    solution: Trajectory, /, names: Sequence[str] = ("I",), *, ax: Axes | None = None
) -> Axes:
    """States, outputs or flows of a simulation against time.

    `solution` is from `simulate`, and `names` say what to draw.
    """
    ax = style.axes(ax)
    names = [names] if isinstance(names, str) else names
    for name, (line, colour) in zip(names, cycle(product(["-", "--", ":"], style.COLOURS))):
        values = np.asarray(solution[name])
        ax.plot(
            np.asarray(solution.t)[: len(values)],
            values,
            line,
            color=colour,
            label=style.text(name),
        )
    style.time_axis(ax, solution.t)
    shares = not {"Rt", "contact", "coverage", "activity", "fatigue"} & set(names)
    unit = AMOUNTS[solution.units]
    if all(len(solution[name]) < len(solution.t) for name in names):
        unit += ", in each interval"
    ax.set_ylabel(unit if shares else style.text(", ".join(names)))
    style.legend(ax)
    return ax
