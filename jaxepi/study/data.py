"""The tables of a study that name data, turned into observations, policies and a population."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi.custom_types import NumberOrName
from jaxepi.errors import InputError, Notice, suggest
from jaxepi.inference.observations import heard
from jaxepi.inference.observations.observed import Observed, ReportingDelay, Serosurvey
from jaxepi.inference.observations.serosurveys import OF_ALL, surveys_in
from jaxepi.models.drift import Drift
from jaxepi.models.flows.reports import Reports
from jaxepi.models.groups.groups import Groups, member, split
from jaxepi.models.news import News, read_news
from jaxepi.models.policy import Covariate, Intervention, Policy
from jaxepi.series.cells.numbers import is_number
from jaxepi.series.cells.text import fold
from jaxepi.series.select.rows import as_texts
from jaxepi.series.series import Series, days_since
from jaxepi.study import schema
from jaxepi.study.groups import read_groups, rows_of_groups
from jaxepi.study.revisions import among_regions
from jaxepi.study.surveys import absent_region, single_survey, unmatched, within
from jaxepi.study.values import choice, is_by_group, is_name, moment, number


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


def _numbers(given: schema.Written, place: str) -> list[float]:
    return [number(item, place) for item in (given if isinstance(given, list) else [given])]


@dataclass(frozen=True)
class StudyData:
    """Files are read when first needed, so that a study of dynamics alone reads none."""

    tables: schema.StudyTable
    folder: Path
    selection: tuple[str, str] | None = None
    """The column and the value, if this is one of many regions."""

    def _value(self, value: object, place: str) -> NumberOrName:
        return self.tables.spell(str(value)) if is_name(value) else number(value, place)

    def _date(self, value: object, place: str) -> NumberOrName:
        return self.tables.spell(str(value)) if is_name(value) else self.day(value, place)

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

    def _source(self, given: schema.Written, kind: type[schema.FileTable], place: str) -> Any:
        """The sizes or the contacts of [groups], as `read_groups` takes them."""
        if isinstance(given, str):
            given = {"file": given}
        if isinstance(given, dict) and {"file", "source"} & set(map(choice, given)):
            table = schema.validate(kind, given, place)
            return _options(table, kind) | {"file": self._path(table)}
        if isinstance(given, dict):
            return {name: number(value, f"{place}.{name}") for name, value in given.items()}
        if isinstance(given, list):
            return [
                self._source(x, kind, place) if isinstance(x, list) else number(x, place)
                for x in given
            ]
        raise InputError(f'{place} must be a list, or name a file as in {{ file = "italy.csv" }}.')

    @cached_property
    def groups(self) -> Groups | None:
        if (table := self.tables.groups) is None:
            return None
        options = dict(table)
        # Groups whose memories fade at different rates cannot share one.
        for key, value in self.tables.parameters.items():
            name, group = split(self.tables.spell(key))
            if name in ("epsilon", "acquisition", "M0") and (group or is_by_group(value)):
                options["memory"] = table.memory or "own"
        with located("[groups]"):
            options["sizes"] = self._source(table.sizes, schema.SizesTable, "sizes")
            options["contacts"] = self._source(table.contacts, schema.ContactsTable, "contacts")
            return read_groups(**options)

    def _with_trials(self, table: schema.SeriesTable, **changes: Any) -> tuple[Series, Any]:
        """The trials come from the same rows as the values, and are summed as they are."""
        series = self._read(table, **changes)
        if not isinstance(table.trials, str):
            return series, table.trials
        with located("trials"):
            return series, self._read(table, **changes, value=table.trials)

    def _by_group(self, table: schema.SeriesTable) -> Iterator[tuple[str, Series, Any]]:
        """Each series of an entry, with what it measures and any trials."""
        from jaxepi.series.read import column_values

        (whole, group), column = split(table.measures), table.by_group
        given = [each for each in (group, table.group, column) if each is not None]
        if given and not self.groups and (table.group or column):
            raise InputError("the study has no [groups]. Add them, or drop group and by_group.")
        if not (given and self.groups):
            yield self._measured(table.measures), *self._with_trials(table)
            return
        if len(given) > 1:
            raise InputError("group is for one group's rows, and by_group for all. Keep one.")
        if column is None:
            name = self.groups.names[self.groups.index(given[0])]
            yield member(self._measured(whole), name), *self._with_trials(table)
            return
        labels = column_values(self._path(table), column, **_options(table, schema.FileTable))
        merged = self.tables.groups and self.tables.groups.bands
        rows, notices = rows_of_groups(
            self.groups, labels, merged if isinstance(merged, dict) else {}
        )
        others = {name: v for name, v in table.where.items() if fold(name) != fold(column)}
        for name, own in rows.items():
            adds = [*as_texts(table.sum_over), *[column] * (len(own) > 1 and not table.count_rows)]
            with located(f"the group '{name}'"):
                series, trials = self._with_trials(
                    table, where=others | {column: own}, sum_over=adds or None
                )
            # The rows of a wide table are named by what chose them.
            called = series.name if series.origin.value_column or table.count_rows else "values"
            series = replace(series, name=called, warnings=(*series.warnings, *notices))
            yield member(self._measured(whole), name), series, trials
            notices = []

    def _completeness(self, table: schema.SeriesTable) -> Any:
        """As stated; or as learnt over all the regions, if this is one of them."""
        if isinstance(given := table.completeness, dict):
            return {
                choice(key): _numbers(item, f"completeness.{key}") for key, item in given.items()
            }
        if given is not None:
            return _numbers(given, "completeness")
        if not (table.known and self.selection) or table.trials or table.by_group:
            return None
        return among_regions(self._path(table), _options(table, schema.ReadTable), *self.selection)

    @cached_property
    def observed(self) -> tuple[Observed, ...]:
        found: list[Observed] = []
        for index, table in enumerate(self.tables.series, 1):
            with located(f"[[series]] #{index}"):
                delay = table.delay
                found.extend(
                    Observed(
                        replace(series, name=table.name or series.name),
                        measures=measures,
                        reporting=self._value(table.reporting, "reporting"),
                        scale=self._optional(table.scale, "scale"),
                        noise=table.noise,
                        noise_parameter=self._optional(table.noise_parameter, "noise_parameter"),
                        delay=self._delay(delay) if delay else None,
                        weekdays=table.weekdays,
                        trials=trials,
                        fitted=table.fit,
                        completeness=self._completeness(table),
                    )
                    for measures, series, trials in self._by_group(table)
                )
        return tuple(found)

    def reports(self, name: str) -> Reports:
        """How the series of this name is expected. Its file is read only to learn its name."""
        tables = [x for x in self.tables.series if fold(x.name or x.value or "") == fold(name)]
        if len(tables) != 1 or tables[0].trials or tables[0].by_group or tables[0].group:
            return heard.reports_of(name, heard.find(name, self.observed))
        (table,) = tables
        delay = self._delay(table.delay) if table.delay else None
        return Reports(
            name,
            choice(table.measures)
            if choice(table.measures) == "incidence"
            else self._measured(table.measures),
            self._value(table.reporting, "reporting"),
            *((delay.mean, delay.sd) if delay else ()),
        )

    def _inherited(self, table: schema.FileTable) -> dict[str, schema.Written]:
        """The first series' choice of rows, in the columns that this table has and leaves open."""
        from jaxepi.series.read import column_names

        taken = {*map(fold, [*table.where, *as_texts(getattr(table, "sum_over", None))])}
        chosen = self.tables.series[0].where if self.tables.series else {}
        if not (chosen := {k: v for k, v in chosen.items() if fold(k) not in taken}):
            return {}
        names = column_names(self._path(table), **_options(table, schema.FileTable))
        return {k: v for k, v in chosen.items() if fold(k) in map(fold, names)}

    def _labels(self, table: schema.FileTable, column: str) -> list[str]:
        from jaxepi.series.read import column_values

        return column_values(self._path(table), column, **_options(table, schema.FileTable))

    def _following[T: schema.FileTable](self, table: T) -> T:
        """A table of many regions is kept to that of the series. A table of one serves all."""
        chosen = self._inherited(table)
        chosen = {k: v for k, v in chosen.items() if len(self._labels(table, k)) > 1}
        return table.model_copy(update={"where": table.where | chosen})

    def _surveys(self, table: schema.SerosurveyTable) -> tuple[list[Serosurvey], list[Notice]]:
        options: dict[str, Any] = dict(table) | {
            role: self._optional(getattr(table, role), role)
            for role in ("fading", "noise_parameter")
        }
        if table.file is None and table.source is None:
            return [single_survey(table, options)], []
        inherited, path = self._inherited(table), self._path(table)
        none = [Serosurvey(self.start, np.nan, 1, **{k: options[k] for k in OF_ALL})]
        for column, wanted in inherited.items():
            if notice := absent_region(path, column, wanted, self._labels(table, column)):
                return none, [notice]
        for role in ("sensitivity", "specificity"):
            if not isinstance(options[role], str) or is_number(options[role]):
                options[role] = number(options[role], role)
        if options.pop("value") is not None:
            raise InputError("a serosurvey has no value. Name its columns as positive and tested.")
        del options["file"], options["source"]
        # The series of several regions that are added up have the rounds of them all.
        several = [k for k, wanted in inherited.items() if len(as_texts(wanted)) > 1]
        options["sum_over"] = [*as_texts(table.sum_over), *several]
        found, notices = surveys_in(path, **options | {"where": table.where | inherited})
        ends = [days_since(x.series.start, self.start) + x.series.edges[-1] for x in self.observed]
        kept, outside = within(found.get("", []), self.start, max(ends))
        return kept or none, notices + outside

    @cached_property
    def surveyed(self) -> tuple[tuple[Serosurvey, ...], tuple[Notice, ...]]:
        found = []
        for index, table in enumerate(self.tables.serosurvey, 1):
            with located(f"[[serosurvey]] #{index}"):
                found.append(self._surveys(table))
        return tuple(x for own, _ in found for x in own), tuple(x for _, own in found for x in own)

    @property
    def serosurveys(self) -> tuple[Serosurvey, ...]:
        return self.surveyed[0]

    def unmatched_surveys(self, column: str, regions: Sequence[str]) -> list[Notice]:
        """Of the rounds whose region is none of these."""
        from jaxepi.series.read import column_names

        files = [x for x in self.tables.serosurvey if x.file or x.source]
        return [
            notice
            for table in files
            for name in column_names(self._path(table), **_options(table, schema.FileTable))
            if fold(name) == fold(column)
            for notice in unmatched(self._path(table), self._labels(table, name), regions)
        ]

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
        if given is None and self.groups:
            return self.groups.population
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
                day, on = self._date(table.date, "date"), self.tables.spell(table.on)
                end = None if table.end is None else self._date(table.end, "end")
                duration = self._optional(table.duration, "duration")
                size, ramp = self._value(table.size, "size"), self._value(table.ramp, "ramp")
                policies.append(Intervention(day, size, ramp, on, end, duration))
        for index, covariate in enumerate(self.tables.covariate, 1):
            _ = self.start  # A fault in a series is not the covariate's.
            with located(f"[[covariate]] #{index}"):
                policies.append(self._covariate(self._following(covariate), notices))
        return tuple(policies), tuple(notices)

    @cached_property
    def news(self) -> tuple[News, list[Notice]]:
        table = self.tables.news
        assert table
        with located("[news]"):
            series = self._read(self._following(table))
            news, notices = read_news(series, number(table.population, "population"), table.level)
            notices += [notice for notice in series.warnings if notice.code != "negative-count"]
            dated = self.tables.series or self.tables.model.start is not None
            return news.on_clock(self.start) if dated else news, notices

    @cached_property
    def drift(self) -> tuple[Drift, ...]:
        found = []
        for index, table in enumerate(self.tables.drift, 1):
            with located(f"[[drift]] #{index}"):
                sd, on = self._value(table.sd, "sd"), self.tables.spell(table.on)
                timescale = self._optional(table.timescale, "timescale")
                found.append(Drift(on, sd, timescale, table.common, table.steps, table.link))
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
        effect, on = self._value(table.effect, "effect"), self.tables.spell(table.on)
        return Covariate(
            days[known].tolist(), values.tolist(), effect, table.link, on, table.interpolate
        )
