"""The data of a fit: checked observations on one clock."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.custom_types import Numbers, Params
from jaxepi.errors import InputError, Notice
from jaxepi.inference.observations import heard, incomplete, indices, trials
from jaxepi.inference.observations.observed import Observed, Serosurvey
from jaxepi.inference.observations.weekdays import WEEKDAY, weekday_names
from jaxepi.models.antibodies import with_antibodies
from jaxepi.models.declare import own_population
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter
from jaxepi.models.rewrite import with_population, with_reports
from jaxepi.series.cells.dates import parse_date
from jaxepi.series.rules import When
from jaxepi.series.select.checks import check_for_fit
from jaxepi.series.series import Series, days_since, table_date
from jaxepi.support.tables import distinct

if TYPE_CHECKING:
    from jaxepi.series.files.frames import TableSource

MAX_DAYS = 365_250
_KINDS = (Observed, Serosurvey, Series)

# A series, an `Observed`, a list of those and `Serosurvey`s, or a table for `read_series`.
type Observations = Series | Observed | Sequence[Series | Observed | Serosurvey] | TableSource


@dataclass(frozen=True, eq=False)
class Data:
    """`heard` holds reports per person per day, which are published as far as day `heard_until`."""

    observed: tuple[Observed, ...]
    serosurveys: tuple[Serosurvey, ...]
    population: float | None
    start: datetime | float
    heard: Observed | None = None
    heard_until: float | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """Each series' own name. One that an earlier series has gets the suffix _2."""
        return distinct([each.series.name for each in self.observed])

    @property
    def keys(self) -> tuple[str, ...]:
        """A distinct, file-safe name for each series, then one for all the serosurveys."""
        keys: list[str] = []
        names = [each.series.name for each in self.observed] + ["serosurvey"] * bool(
            self.serosurveys
        )
        for name in names:
            key = re.sub(r"\W+", "_", name).strip("_")[:60] or "values"
            while key in (*keys, "chain", "draw", "quantile") or key.endswith(
                ("_time", "_interval")
            ):
                key += "_2"
            keys.append(key)
        return tuple(keys)

    def edges(self, observed: Observed) -> np.ndarray:
        return np.round(days_since(observed.series.start, self.start) + observed.series.edges, 9)

    def stamps(self, observed: Observed) -> np.ndarray:
        """The day by which each value is dated: the first of its interval, or else the last."""
        edges = self.edges(observed)
        by_end = observed.series.origin.dated_by == "end"
        return np.maximum(edges[1:] - 1, edges[:-1]) if by_end else edges[:-1]

    def label(self, observed: Observed, index: int) -> str:
        """The date of one value, in words."""
        when = self.dates(self.stamps(observed)[index])
        return str(when.astype("M8[D]")) if when.dtype.kind == "M" else f"day {when:.10g}"

    @property
    def surveyed(self) -> bool:
        return not all(each.missing for each in self.serosurveys)

    @property
    def survey_days(self) -> np.ndarray:
        return np.array(
            [days_since(parse_date(each.date), self.start) for each in self.serosurveys]
        )

    @property
    def end(self) -> float:
        """The day on which the last series ends."""
        return max(float(self.edges(each)[-1]) for each in self.observed)

    def dates(self, days: ArrayLike) -> np.ndarray:
        """Days since time 0 as dates, or as the series' own day numbers."""
        if not isinstance(self.start, datetime):
            return self.start + np.asarray(days, float)
        return np.datetime64(self.start, "s") + np.rint(np.asarray(days) * 86400).astype("m8[s]")

    def columns(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """The key, days and values of each series, and of the serosurveys."""
        for key, each in zip(self.keys, self.observed, strict=False):
            yield key, self.stamps(each), each.series.values
        if self.serosurveys:
            positive = np.array([survey.positive for survey in self.serosurveys], float)
            yield self.keys[-1], self.survey_days, positive

    def weekday_names(self, observed: Observed) -> tuple[str, ...]:
        """The first series with weekday effects has the plain names, and the next the suffix _2."""
        if not observed.weekdays:
            return ()
        # The groups' series of one quantity are reported together, and so share their effects.
        kinds = {x: x.quantity if x.group else x for x in self.observed if x.weekdays}
        place = list(dict.fromkeys(kinds.values())).index(kinds[observed])
        return weekday_names(f"_{place + 1}" if place else "")

    def parameters(self) -> dict[str, Parameter]:
        """The parameters that the observations name."""
        found: dict[str, Parameter] = {}
        for each in self.observed:
            found |= {v: kind for v, kind in each.roles().values() if isinstance(v, str)}
            found |= dict.fromkeys(self.weekday_names(each), WEEKDAY)
        for survey in self.serosurveys[:1]:
            found |= {v: kind for v, kind in survey.roles().values() if isinstance(v, str)}
        return found

    def nuisance_names(self) -> list[str]:
        """The parameters that are estimated even when they are not listed."""
        names = [name for each in self.observed for name in self.weekday_names(each)]
        measured: list[Observed | Serosurvey] = [*self.observed, *self.serosurveys[:1]]
        spreads = [each.roles().get("noise_parameter", (None,))[0] for each in measured]
        return [*names, *(name for name in spreads if isinstance(name, str))]

    def extended(self, days: float) -> "Data":
        """The data with missing values added, so that every series runs `days` past the end."""
        observed = []
        for each in self.observed:
            series, reach = each.series, self.end + days - self.edges(each)[0]
            edges = _continued(series, series.edges[0] + reach)
            more = 0, len(edges) - len(series.edges)
            values = np.pad(series.values, more, constant_values=np.nan)
            tests = None if each.trials is None else np.pad(np.asarray(each.trials), more, "edge")
            series = replace(series, values=values, edges=edges)
            observed.append(replace(each, series=series, trials=tests))
        return replace(self.published_until(self.end), observed=tuple(observed))

    def published_until(self, day: float) -> "Data":
        return replace(self, heard_until=day) if self.heard else self

    def as_of(self, model: Model, day: float) -> "Data":
        """The data of the same shape that were known on this day, as far as versions tell."""
        when = self.start + (timedelta(day) if isinstance(self.start, datetime) else day)  # type: ignore[operator]
        given = [*self.observed, *[self.heard] * bool(self.heard and self.heard.series.versions)]
        then = incomplete.as_of([x for x in given if x], when)
        data = replace(self, observed=tuple(then[: len(self.observed)]))
        if len(then) == len(self.observed):
            return data.published_until(day)
        rates = heard.as_rates(model, then[-1], self.population)[0]
        reported = np.flatnonzero(~np.isnan(then[-1].series.values))[-1]
        return replace(data, heard=rates).published_until(self.edges(rates)[reported + 1])

    def as_heard(self, model: Model) -> tuple[Model, dict[str, Numbers]]:
        """The model that hears what was published, and the tables from which it reads that."""
        if not (model.reports and self.heard):
            return model, {}
        news = heard.tables(self.heard, self.edges(self.heard), self.heard_until)
        return model.hearing_published(self.heard_until is None), news

    def as_surveyed(self, model: Model, params: Params) -> Model:
        """The model that follows antibodies, if the serosurveys need that."""
        if not self.serosurveys:
            return model
        fading = self.serosurveys[0].fading
        return with_antibodies(
            model, fading if isinstance(fading, str) else float(fading or 0), params
        )

    def suited(self, model: Model) -> Model:
        """The model for this population and these reports, less an epidemic that none sees."""
        model = with_population(model, self.population)
        if not (model.reports and self.heard):
            return model
        model = with_reports(model, heard.reports_of(model.reports.series, self.heard))
        assert model.declaration
        if model.groups or self.serosurveys or not model.has_epidemic:
            return model
        measured = {"M" if x.quantity == "information" else x.quantity for x in self.observed}
        alone = model.declaration.without_epidemic()
        return model.without_epidemic() if measured <= alone.apart_from_epidemic else model


def _continued(series: Series, reach: float) -> np.ndarray:
    """The edges of the series, carried on until `reach`. Uneven steps go on in weeks."""
    edges, end = series.edges, series.edges[-1]
    step = 7.0 if series.spacing == "uneven" else series.step_days
    ahead = np.arange(1, int(np.ceil((reach - end) / step)) + 4)
    later = end + step * ahead
    if series.spacing == "monthly" and isinstance(series.start, datetime):
        first = np.datetime64(series.start, "M")
        months = round(step / 30.44) * (len(series) + ahead)
        later = ((first + months).astype("M8[D]") - first.astype("M8[D]")).astype(float)
    edges = np.concatenate([edges, later])
    return edges[: max(int(np.searchsorted(edges, reach - 1e-6)), len(series)) + 1]


def _checked(
    model: Model, observed: Observed, population: float | None
) -> tuple[Observed, list[Notice]]:
    observed, told = indices.settled(model, observed)
    name, counts = observed.series.name, observed.law.counts
    if model.groups and observed.group is not None:
        model.groups.index(observed.group)
    elif observed.is_summed(model) and observed.measures not in ("incidence", *model.flow_names):
        raise InputError(
            f"'{name}' measures {observed.measures}, but the model has no groups. Give it some, or "
            f"measure {observed.quantity}."
        )
    if observed.counts_people and population is None and model.units != "people":
        raise InputError(
            f"'{name}' counts people, so the population is needed. Give population "
            "(in a study, under [model]); if the values are already fractions, give scale = 1."
        )
    if not observed.is_summed(model):
        observed.refuse_delay()
    if observed.law.support == "real" and not observed.counts_people:
        # An index may well be negative.
        kept = observed.series.values[np.isfinite(observed.series.values)].min(initial=0) < 0
        doubts = [x for x in observed.series.warnings if not (kept and x.code == "negative-count")]
        return observed, [*told, *doubts]
    series, notices = check_for_fit(
        observed.series,
        counts=counts,
        incidence=observed.is_summed(model),
        population=population if observed.counts_people else None,
    )
    if observed.law.support == "positive" and (zeros := np.flatnonzero(series.values == 0)).size:
        raise InputError(
            f"'{name}' is 0 on {table_date(series, int(zeros[0]))}, which {observed.noise} noise "
            "cannot give. Choose normal noise, or a noise for counts."
        )
    notices = (*told, *notices)
    if observed.counts_people and not counts and np.nanmax(series.values) < 2 < (population or 1):
        message = (
            f"'{name}' is read as people, so the model's {observed.quantity} is multiplied by the "
            "population, but it stays below 2. For fractions or ratios, give scale = 1."
        )
        notices = (*notices, Notice("looks-like-fractions", message))
    own = observed.measures not in ("incidence", "prevalence", "information", "M", *model.infected)
    if own and not model.declaration and observed.measures not in model.states:
        message = (
            f"'{name}' measures {observed.measures}, which is read at one moment of each interval. "
            "If it is a rate whose events were counted, such as deaths, declare the model with "
            "from_flows and measure that flow, which is then summed over the interval."
        )
        notices = (*notices, *[Notice("level-not-flow", message)] * counts)
    if observed.trials is None:
        return replace(observed, series=series), list(notices)
    # Positives are counted over an interval, though their share measures a level.
    notices = tuple(notice for notice in notices if notice.code != "not-a-level")
    series, tests, doubts = trials.checked(series, np.asarray(observed.trials))
    return replace(observed, series=series, trials=tests), [*notices, *doubts]


def _unpacked(item: Any) -> list[Any]:
    """A list of serosurveys may stand among the series as it was read."""
    surveys = isinstance(item, list) and all(isinstance(each, Serosurvey) for each in item)
    return item if surveys else [item]


def prepare(
    model: Model, series: Observations, population: float | None, start: When | None
) -> tuple[Data, list[Notice]]:
    """Check what a user passed as `series`: one series or observation, or a list of them."""
    items: list[Any] = [series]
    if isinstance(series, Sequence) and any(isinstance(item, _KINDS) for item in series):
        items = [each for item in series for each in _unpacked(item)]
    surveys = tuple(item for item in items if isinstance(item, Serosurvey))
    if len({(x.fading or None, x.noise, x.noise_parameter) for x in surveys}) > 1:
        raise InputError("The serosurveys differ in fading or noise. Give them all the same.")
    stated = population
    if population is None:
        stated = model.groups.population if model.groups else None
        population = own_population(model) or stated
    # A model in people may count others than its own population, such as vectors or visitors.
    limit = stated if model.units == "people" else population
    if population is not None:
        Parameter(0.0, excludes_low=True).check("population", population)
    given = [
        item if isinstance(item, Observed) else Observed(item)
        for item in items
        if not isinstance(item, Serosurvey)
    ]
    given = incomplete.learnt_alone(given)
    checked = [_checked(model, each, limit) for each in given if each.fitted]
    if given and not checked:
        raise InputError("No series is fitted. Add one, or drop fit = false (fitted=False).")
    if not checked:
        raise InputError("A serosurvey cannot be fitted alone. Add a series.")
    observed = tuple(each for each, _ in checked)
    notices = [notice for _, found in checked for notice in found]
    notices += [notice for each in observed for notice in incomplete.doubts(each)]
    news = None
    if model.reports:
        news = heard.find(model.reports.series, given)
        heard.reports_of(model.reports.series, news)
        news, doubts = heard.as_rates(model, news, population)
        notices += doubts
    starts = [each.series.start for each in given]
    first = min(starts, key=lambda when: days_since(when, starts[0]))
    data = Data(observed, surveys, population, first if start is None else parse_date(start), news)
    if news:
        opening = min(data.edges(each)[0] for each in observed)
        notices += heard.span_notices(news.series.name, data.edges(news), opening, data.end)
    for key, days, _ in data.columns():
        if days.min() < 0:
            raise InputError(
                f"'{key}' begins before time 0. Move start earlier, or cut it with from."
            )
        if days.max() > MAX_DAYS:
            raise InputError(
                f"'{key}' ends over 1,000 years after time 0. Check start and the dates."
            )
    for each in observed:
        if each.delay and (data.edges(each) % 1).any():
            raise InputError(
                "A reporting delay needs intervals of whole days. Give step, or drop it."
            )
    return data, notices
