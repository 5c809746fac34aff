"""The tables of a study that name data, turned into observations, policies and a population."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi.custom_types import NumberOrName
from jaxepi.errors import InputError, Notice, suggest
from jaxepi.inference.observe.observations import Observed, ReportingDelay, Serosurvey, days_since
from jaxepi.models.drift import Drift
from jaxepi.models.news import News, read_news
from jaxepi.models.policy import Covariate, Intervention, Policy
from jaxepi.series.series import Series
from jaxepi.study import schema
from jaxepi.study.values import is_name, moment, number


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place before any message about bad input."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from None


def _options(table: schema.Table, kind: type[schema.Table]) -> dict[str, Any]:
    return {key: getattr(table, key) for key in kind.model_fields if key not in ("file", "source")}


@dataclass(frozen=True)
class StudyData:
    """Files are read when first needed, so that a study of dynamics alone reads none."""

    tables: schema.StudyTable
    folder: Path

    def _value(self, value: object, place: str) -> NumberOrName:
        return self.tables.spell(str(value)) if is_name(value) else number(value, place)

    def _optional(self, value: object, place: str) -> NumberOrName | None:
        return None if value is None else self._value(value, place)

    def _delay(self, table: schema.DelayTable) -> ReportingDelay:
        mean, sd = self._value(table.mean, "delay.mean"), self._optional(table.sd, "delay.sd")
        return ReportingDelay(mean, sd, table.distribution)

    def _measured(self, name: str) -> str:
        return self.tables.spell(name) if self.tables.has_flows and is_name(name) else name

    def _path(self, table: schema.FileTable) -> Path:
        from jaxepi.series.files.catalogue import fetch

        if (table.file is None) == (table.source is None):
            raise InputError("give either file (a path) or source (a name in the catalogue).")
        if table.file is None:
            return fetch(str(table.source))
        return self.folder / Path(table.file.strip().replace("\\", "/")).expanduser()

    def _read(self, table: schema.ReadTable, **changes: Any) -> Series:
        from jaxepi.series.read import read_series

        return read_series(self._path(table), **_options(table, schema.ReadTable) | changes)

    def column_values(self, column: str) -> list[str]:
        """The values that a column takes in the selected rows of the first series."""
        from jaxepi.series.read import column_values

        if not self.tables.series:
            raise InputError("the study has no [[series]]. Add one.")
        first = self.tables.series[0]
        return column_values(self._path(first), column, **_options(first, schema.FileTable))

    @cached_property
    def observed(self) -> tuple[Observed, ...]:
        found = []
        for index, table in enumerate(self.tables.series, 1):
            with located(f"[[series]] #{index}"):
                series, delay = self._read(table), table.delay
                found.append(
                    Observed(
                        replace(series, name=table.name or series.name),
                        measures=self._measured(table.measures),
                        reporting=self._value(table.reporting, "reporting"),
                        scale=self._optional(table.scale, "scale"),
                        noise=table.noise,
                        noise_parameter=self._optional(table.noise_parameter, "noise_parameter"),
                        delay=self._delay(delay) if delay else None,
                        weekdays=table.weekdays,
                    )
                )
        return tuple(found)

    @cached_property
    def serosurveys(self) -> tuple[Serosurvey, ...]:
        with located("[[serosurvey]]"):
            return tuple(Serosurvey(**dict(table)) for table in self.tables.serosurvey)

    @cached_property
    def start(self) -> datetime | float:
        """The date or day number of time 0."""
        if self.tables.model.start is not None:
            return moment(self.tables.model.start, "[model] start")
        starts = [each.series.start for each in self.observed]
        return min(starts, key=lambda start: days_since(start, starts[0])) if starts else 0.0

    def day(self, value: object, place: str) -> float:
        """A date as days since time 0. With no dates, a number is a day of the series."""
        when = moment(value, place)
        if isinstance(self.start, datetime) and not isinstance(when, datetime):
            return when
        with located(place):
            return days_since(when, self.start)

    @cached_property
    def population(self) -> float | None:
        from jaxepi.series.read import read_totals

        given, place = self.tables.model.population, "[model] population"
        if not isinstance(given, dict):
            population = None if given is None else number(given, place)
            if population is not None and population <= 0:
                raise InputError(f"{place}: it must be a positive number of people.")
            return population
        table = schema.validate(schema.PopulationTable, given, place)
        with located(place):
            totals = read_totals(self._path(table), table.key, **_options(table, schema.FileTable))
            keys = self.column_values(table.key)
            for key in keys:
                if key not in totals:
                    raise InputError(f"no row has {table.key} = '{key}'. {suggest(key, totals)}")
            return sum(totals[key] for key in keys)

    @cached_property
    def policy(self) -> tuple[tuple[Policy, ...], tuple[Notice, ...]]:
        policies: list[Policy] = []
        notices: list[Notice] = []
        for index, table in enumerate(self.tables.intervention, 1):
            with located(f"[[intervention]] #{index}"):
                day = (
                    self.tables.spell(table.date)
                    if is_name(table.date)
                    else self.day(table.date, "date")
                )
                size, ramp = self._value(table.size, "size"), self._value(table.ramp, "ramp")
                policies.append(Intervention(day, size, ramp, self.tables.spell(table.on)))
        for index, covariate in enumerate(self.tables.covariate, 1):
            with located(f"[[covariate]] #{index}"):
                policies.append(self._covariate(covariate, notices))
        return tuple(policies), tuple(notices)

    @cached_property
    def news(self) -> tuple[News, list[Notice]]:
        table = self.tables.news
        assert table
        with located("[news]"):
            series = self._read(table)
            news, notices = read_news(series, number(table.population, "population"), table.level)
            notices += [notice for notice in series.warnings if notice.code != "negative-count"]
            dated = self.tables.series or self.tables.model.start is not None
            return news.on_clock(self.start) if dated else news, notices

    @cached_property
    def drift(self) -> tuple[Drift, ...]:
        found = []
        for index, table in enumerate(self.tables.drift, 1):
            with located(f"[[drift]] #{index}"):
                sd, timescale = self._value(table.sd, "sd"), table.timescale
                found.append(
                    Drift(self.tables.spell(table.on), sd, self._optional(timescale, "timescale"))
                )
        return tuple(found)

    def _covariate(self, table: schema.CovariateTable, notices: list[Notice]) -> Covariate:
        series = self._read(table)
        values = series.values
        if table.per:
            values = values / np.where(
                (per := self._read(table, value=table.per).values), per, np.nan
            )
        known = np.isfinite(values)
        if not known.any() or (table.relative and values[known][0] == 0):
            raise InputError("it divides by zero. Check per and relative.")
        notices += [notice for notice in series.warnings if notice.code != "negative-count"]
        if not known.all():
            message = f"'{series.name}' has {(~known).sum()} gaps, where its last value holds."
            notices.append(Notice("covariate-gaps", message))
        dated = self.tables.series or self.tables.model.start is not None
        days = (days_since(series.start, self.start) if dated else 0.0) + series.edges[:-1]
        days = days + table.lag
        values = values[known] / (values[known][0] if table.relative else 1.0)
        effect = self._value(table.effect, "effect")
        return Covariate(
            days[known].tolist(), values.tolist(), effect, table.link, self.tables.spell(table.on)
        )
