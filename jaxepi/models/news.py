"""News from outside: an observed series, such as national deaths, that a model reads as `news`.

It travels among a model's policies. Where a covariate multiplies a parameter, this gives one.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import ClassVar, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, Time
from jaxepi.errors import InputError, Notice
from jaxepi.models.parameters import Parameter


@runtime_checkable
class Dated(Protocol):
    """What is needed of a `Series`."""

    @property
    def values(self) -> np.ndarray: ...
    @property
    def edges(self) -> np.ndarray: ...
    @property
    def start(self) -> datetime | float: ...
    @property
    def name(self) -> str: ...


def held(days: Sequence[float], values: Numbers, t: Time) -> Array:
    """`values[i]` from `days[i]` to the next; the first and the last go on for ever."""
    index = jnp.searchsorted(np.asarray(days[1:]), t, side="right", method="scan_unrolled")
    return jnp.asarray(values)[index]


def _stamp(start: datetime | float | str) -> str | float:
    if isinstance(start, str):
        try:
            start = datetime.fromisoformat(start)
        except ValueError:
            raise InputError(f"The news cannot start on '{start}'. Write 2020-02-24.") from None
    return start.isoformat() if isinstance(start, datetime) else float(start)


@dataclass(frozen=True, repr=False)
class News:
    """A series as the message: `SIR(message=News.of(deaths, population=60e6))`.

    `values[i]` holds from `days[i]` to the next. Before the first there is no news, and after the
    last its value holds. `start` is the date of day 0, by which a fit puts the news on its own
    clock; with none, `days` count from the model's time 0. To mix it with a model's own message,
    list it in `policy`, and write `news` in the expression.
    """

    days: Sequence[float]
    values: Sequence[float]
    start: str | float | None = None

    on: ClassVar[str] = "news"

    def __post_init__(self) -> None:
        days, values = np.asarray(self.days, float), np.asarray(self.values, float)
        if days.ndim != 1 or days.shape != values.shape or not days.size:
            raise InputError("The news needs one value for each of its days.")
        if not (np.isfinite(days).all() and np.isfinite(values).all() and all(np.diff(days) > 0)):
            raise InputError("The news needs increasing days and no missing value. Drop those.")
        if values.min() < 0:
            raise InputError(f"The news has the value {values.min():g}. Give none below 0.")
        object.__setattr__(self, "days", tuple(days.tolist()))
        object.__setattr__(self, "values", tuple(values.tolist()))
        if self.start is not None:
            object.__setattr__(self, "start", _stamp(self.start))

    @classmethod
    def of(cls, series: Dated, *, population: float = 1.0, level: bool = False) -> "News":
        """The counts of a `series` as a daily rate, for each head of `population`.

        With `level`, the values are no counts over an interval but stand as they are, as people in
        hospital do. Over a gap or a negative value, the one before holds.
        """
        news, notices = read_news(series, population, level)
        for notice in notices:
            warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
        return news

    def __repr__(self) -> str:
        return f"News({len(self.days)} values, up to {max(self.values):.3g})"

    def on_clock(self, start: datetime | float | str) -> "News":
        """The same news, with its days counted from this date or day number."""
        own, start = self.start, _stamp(start)
        if own is None or own == start:
            return self
        if isinstance(own, str) and isinstance(start, str):
            lead = (datetime.fromisoformat(own) - datetime.fromisoformat(start)).total_seconds()
            lead /= 86400
        elif isinstance(own, str) or isinstance(start, str):
            raise InputError("Dates and plain day numbers are mixed. Date the news as the series.")
        else:
            lead = own - start
        return dataclasses.replace(self, days=[day + lead for day in self.days], start=start)

    @property
    def end(self) -> float:
        """The day up to which the last value is known; a single one is meant to last."""
        return 2 * self.days[-1] - self.days[-2] if len(self.days) > 1 else np.inf

    @property
    def varies(self) -> bool:
        return len({*self.values, *[0.0] * (self.days[0] > 0)}) > 1

    def factor(self, t: Time, params: Params) -> Array:
        return self._heard(t, np.array([0.0, *self.values]))

    def _heard(self, t: Time, values: Numbers) -> Array:
        # What is heard at time 0 was heard before, as the history of a delay is constant.
        return held((-np.inf, *self.days), values, jnp.maximum(t, 0.0))

    def breakpoints(self, params: Params) -> Array:
        return jnp.asarray(np.asarray(self.days))

    def parameters(self) -> dict[str, Parameter]:
        return {}

    def held_notices(self, until: float, what: str) -> list[Notice]:
        message = (
            f"The news ends {until - self.end:g} days before {what} does, so its last value is "
            "held. Nothing here predicts it."
        )
        return [Notice("news-held", message)] if until > self.end + 1e-6 else []


SILENCE = News([0.0], [0.0])


def read_news(series: Dated, population: float, level: bool) -> tuple[News, list[Notice]]:
    """`News.of`, with its doubts returned in place of warnings."""
    if not isinstance(series, Dated):
        raise InputError("News.of takes a Series. Read one with read_series.")
    Parameter(0.0, excludes_low=True).check("population", population)
    values = series.values / population / (1.0 if level else np.diff(series.edges))
    known = np.isfinite(values) & (values >= 0)
    if not (values[known] > 0).any():
        raise InputError(f"'{series.name}' is never above 0, so it is no news. Check the column.")
    message = (
        f"'{series.name}' has {(~known).sum()} missing or negative values, where the one before "
        "holds."
    )
    # The last interval gets its place even if it is a gap, so that the news ends where it did.
    last = np.maximum.accumulate(np.where(known, np.arange(len(known)), -1))
    filled = values[last[last >= 0]]
    news = News(series.edges[:-1][last >= 0].tolist(), filled.tolist(), _stamp(series.start))
    return news, [] if known.all() else [Notice("news-gaps", message)]


def with_news[P](message: object, policy: Sequence[P]) -> tuple[object, tuple[P | News, ...]]:
    """A message that is a series becomes the name `news`, and the policy that gives it."""
    if isinstance(message, Dated):
        message = News.of(message)
    if isinstance(message, News):
        return News.on, (*policy, message)
    return message, tuple(policy)
