"""What a change does to a series."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from jaxepi.errors import InputError, suggest
from jaxepi.plot import style
from jaxepi.plot.fits import _tidy_band

if TYPE_CHECKING:
    from jaxepi.inference.questions.predictive import BySeries


def differences(
    result: "BySeries", series: str | int = 0, *, side_by_side: bool = False, ax: Axes | None = None
) -> Axes:
    """The difference that a change makes to a series, with 50% and 95% bands.

    `result` is the `differences` of a forecast or of a counterfactual. `series` is a name or a
    position. `side_by_side` draws the two scenarios instead.
    """
    table = result.to_pandas() if result is not None else None
    if table is None or "series" not in table or "scenario" not in table:
        raise InputError(
            "Pass the differences of a counterfactual, or of a forecast with a change."
        )
    labels = list(table["series"].unique())
    label = (
        dict(enumerate(labels)).get(series)
        if isinstance(series, int)
        else result._labels.get(series, series)
    )
    if label not in labels:
        raise InputError(f"The result has no series '{series}'. {suggest(str(series), labels)}")
    ax, table = style.axes(ax), table[table["series"] == label]
    first, second, difference = table["scenario"].unique()
    colours = (
        {first: style.BLUE, second: style.VERMILION} if side_by_side else {difference: style.GREEN}
    )
    for scenario, colour in colours.items():
        rows = table[table["scenario"] == scenario]
        _tidy_band(ax, rows, "value", colour, scenario)
        if rows["date"].nunique() == 1:  # A band needs two dates.
            ax.plot(rows["date"], rows["value"], color=colour, marker="_")
    name = style.text(next((k for k, v in result._labels.items() if v == label), label))
    if side_by_side:
        ax.set_ylabel(f"{name}, as expected")
        style.legend(ax)
        return ax
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.set_ylabel(f"{name}: {second} less {first}")
    row = result.summary().loc[label, difference]
    median, low, high = (style.rounded(row[key], 3) for key in ("median", "low", "high"))
    ax.set_title(f"{row['as']} {median} ({low} to {high})".replace("-", "−"), fontsize="medium")
    return ax
