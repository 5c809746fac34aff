"""A page of fan charts, for the forecasts of many regions."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from jaxepi.plot import style
from jaxepi.realtime.forecast import MECHANISTIC, AutoForecast
from jaxepi.report.figures import picture
from jaxepi.report.html import write_page

_WEEKS_SHOWN, _SIZE = 26, (3.4, 2.4)
_BANDS = ((0.025, 0.975, 0.18), (0.25, 0.75, 0.35))


def _fan_chart(past: pd.DataFrame, ahead: pd.DataFrame, title: str, *, ax: Axes) -> Axes:
    ax, past = style.axes(ax), past.tail(_WEEKS_SHOWN)
    wide = ahead.pivot(index="target_end_date", columns="quantile", values="value")
    for low, high, shade in _BANDS:
        ax.fill_between(wide.index, wide[low], wide[high], color=style.VERMILION, alpha=shade, lw=0)
    ax.plot(wide[0.5], ".-", color=style.VERMILION, markersize=3)
    ax.plot(past["week_ending"], past["count"], ".-", color=style.INK, lw=0.8, markersize=4)
    open_ = past[past["high"] - past["low"] > 0.1 * past["count"]]
    ax.vlines(open_["week_ending"], open_["low"], open_["high"], color=style.BLUE, lw=1.5)
    ax.set_title(style.text(title), loc="left", fontsize="medium")
    ax.set_ylim(0, max(ax.get_ylim()[1], 4))
    ax.locator_params(axis="y", nbins=5, integer=True)
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.tick_params(labelsize="small")
    style.time_axis(ax, np.asarray(wide.index))
    return ax


def write_forecast_page(result: AutoForecast, path: str | Path, title: str = "") -> Path:
    history, table = result.history().groupby(["target", "location"]), result.to_pandas()
    charts: dict[str, list] = {}
    for (target, place), ahead in table.groupby(["target", "location"], sort=False):
        past, last = history.get_group((target, place)), ahead["target_end_date"].max()
        ends = ahead[ahead["target_end_date"] == last].set_index("quantile")["value"]
        caption = f"{place}: {ends[0.5]:,.0f} ({ends[0.025]:,.0f} to {ends[0.975]:,.0f})"
        draw = partial(_fan_chart, past, ahead, place)
        charts.setdefault(target, []).append(
            picture(draw, f"{caption} in the week to {last:%Y-%m-%d}", _SIZE)
        )
    about = {name: member.about for name, member in MECHANISTIC.items()}
    return write_page(
        "forecast.html",
        path,
        title=f"Forecasts from {title}" if title else "Forecasts",
        result=result,
        charts=charts,
        about=about,
        last_week=f"{table['target_end_date'].min() - pd.Timedelta(days=7):%Y-%m-%d}",
    )
