"""A study: a model, its parameters and its data, from one TOML file."""

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.inference.observations.noise import NOISE_PARAMETERS
from jaxepi.inference.observations.observed import SURVEY_SPREAD
from jaxepi.inference.priors.named import ESTIMATE, Prior, make_prior
from jaxepi.models.arrays import by_element, check_shape, entries, placeholders, shape_of
from jaxepi.models.effects.doubts import doubts
from jaxepi.models.groups.groups import split
from jaxepi.models.groups.values import with_elements
from jaxepi.models.model import Model
from jaxepi.models.parameters import FAMILY_PARAMETERS, Parameter
from jaxepi.models.presets import preset
from jaxepi.series.cells.text import fold
from jaxepi.series.wording import listing
from jaxepi.study import schema
from jaxepi.study.data import StudyData, located
from jaxepi.study.model import PART_PARAMETERS, build_model, require_known_names
from jaxepi.study.regions import left_out, regions_of
from jaxepi.study.values import choice, is_name, listed, number
from jaxepi.support.files import user_path

if TYPE_CHECKING:
    from jaxepi.inference.fit_pooled import Posers
    from jaxepi.inference.log_density import LogPosterior
    from jaxepi.inference.pooled_log_density import PooledLogPosterior
    from jaxepi.inference.posterior.ties import Pool, Share
    from jaxepi.inference.questions.particle_check import Filtered
    from jaxepi.inference.results.fit import Fit
    from jaxepi.inference.results.pooled_fit import PooledFit

# What may stand in [parameters] or [model]: a number, text, a date, a list or a prior's table.
type Override = float | str | datetime.date | list | dict[str, Any]
# A number, "estimate", a prior, or a list of those.
type Setting = float | str | Prior | list[Setting]


@dataclass(frozen=True)
class Study:
    """A loaded study file. `parameters` holds numbers for the fixed ones, priors for the rest."""

    path: Path
    text: str
    overrides: Mapping[str, Override]
    tables: schema.StudyTable
    _notices: tuple[Notice, ...]
    selection: tuple[str, str] | None = None

    def __repr__(self) -> str:
        return f"Study({self.title!r}, {self.model!r})"

    def __reduce__(self) -> tuple:
        # A worker gets the description alone, and reads the data itself.
        description = (self.text, self.overrides, self.tables, self._notices, self.selection)
        return Study, (self.path.resolve(), *description)

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def title(self) -> str:
        title = self.tables.title or self.name
        return f"{title}: {self.selection[1]}" if self.selection else title

    @cached_property
    def data(self) -> StudyData:
        return StudyData(self.tables, self.path.parent, self.selection)

    @property
    def population(self) -> float | None:
        with located(self.path):
            return self.data.population

    @cached_property
    def _built(self) -> tuple[Model, list[Notice]]:
        with located(self.path):
            return build_model(self.data, self.overrides)

    @property
    def model(self) -> Model:
        return self._built[0]

    def spell(self, name: str) -> str:
        """A parameter's name as the model has it, from a Greek letter for example."""
        return self.tables.spell(name)

    @cached_property
    def parameters(self) -> dict[str, Setting]:
        name = self.tables.model.preset
        found: dict[str, Any] = dict(preset(name)[1]) if name else {}
        given = {self.spell(key): value for key, value in self.tables.parameters.items()}
        model, known = self.model, self._known_names(given)
        with located(self.path):
            # A built-in name may be left out of the file, and come from a command's axis.
            require_known_names(model, given, spared=FAMILY_PARAMETERS)
            for factor in (*model.policy, *model.drift) if self.tables.has_flows else ():
                whole = (
                    split(factor.on)[0] if model.groups and factor in model.policy else factor.on
                )
                if whole not in known and not (model.news and factor.on == model.news.on):
                    raise InputError(
                        f"a policy or a drift is on '{factor.on}', which is no parameter of the "
                        "flows. Set `on` to the one that it multiplies. "
                        f"{suggest(factor.on, given)}"
                    )
            if len(given) < len(self.tables.parameters):
                raise InputError(
                    "[parameters] names a parameter twice, in two spellings. Keep one."
                )
            for key, value in given.items():
                place = f"--set {key}" if key in self.overrides else f"[parameters] {key}"
                whole = split(key)[0] if model.groups else key
                if whole not in known and not key.startswith("weekday_"):
                    raise InputError(f"{place}: {_unknown(key, known, model)}")
                found[key] = self._parameter(value, place)
                with located(place.rpartition(" ")[0]):
                    check_shape(key, found[key])
                    if model.groups and (shape := shape_of(found[key])) not in (
                        (),
                        (len(model.groups),),
                    ):
                        raise InputError(
                            f"{key} has {' by '.join(map(str, shape))} values, and there are "
                            f"{len(model.groups)} groups. Give one, or one for each of "
                            f"{listing(model.groups.names)}."
                        )
                    fixed = [each for each in entries(found[key]) if isinstance(each, float)]
                    (model.parameter(key) or Parameter()).check(key, np.array(fixed))
            return with_elements(model.groups, found)

    def _known_names(self, given: Iterable[str]) -> list[str]:
        factors = (*self.model.policy, *self.model.drift)
        references = [name for each in factors for name in each.parameters()]
        own = list(FAMILY_PARAMETERS)
        if self.tables.has_flows:
            usage = self.model.without_policy().usage(dict.fromkeys(given, 1.0))
            own = sorted(usage.read | usage.missing | usage.optional)
            # A part that is changed for one run may leave its parameters behind.
            own += PART_PARAMETERS * any(name.startswith("model.") for name in self.overrides)
        return [*own, *references, *self._of_series]

    @property
    def _of_series(self) -> list[str]:
        """The parameters that the observations may read."""
        names = [*NOISE_PARAMETERS, *["outliers"] * bool(self.model.drift)]
        for table in self.tables.series:
            delay = (table.delay.mean, table.delay.sd) if table.delay else ()
            values = (table.reporting, table.scale, table.noise_parameter, *delay)
            names += [self.spell(value) for value in values if is_name(value)]
        surveys = self.tables.serosurvey
        given = [
            x for each in surveys for x in (each.fading, each.noise_parameter or SURVEY_SPREAD)
        ]
        return names + [self.spell(value) for value in given if is_name(value)]

    def _parameter(self, value: schema.Written, place: str) -> Setting:
        def quantity(item: schema.Written, place: str) -> float:
            dated = isinstance(item, datetime.date) or str(item).count("-", 1) == 2
            return self.data.day(item, place) if dated else number(item, place)

        if isinstance(value := listed(value), list):
            return [self._parameter(item, f"{place} #{i + 1}") for i, item in enumerate(value)]
        if value == {} or (isinstance(value, str) and choice(value) == ESTIMATE):
            return ESTIMATE
        if not isinstance(value, dict):
            return quantity(value, place)
        if rows := self._for_each_group(value, place):
            return self._parameter(rows, place)
        given = {choice(key): item for key, item in value.items() if choice(key) != "by-group"}
        if not given:
            return ESTIMATE
        if lengths := {len(item) for item in given.values() if isinstance(item, list)}:
            if len(lengths) > 1:
                raise InputError(f"{place}: its lists differ in length. Give each as many values.")
            rows = [
                {k: item[i] if isinstance(item, list) else item for k, item in given.items()}
                for i in range(lengths.pop())
            ]
            return self._parameter(rows, place)
        kind = choice(str(given.pop("prior", "")))
        arguments = {key: quantity(item, f"{place}.{key}") for key, item in given.items()}
        with located(place):
            return make_prior(kind, arguments)

    def _for_each_group(self, table: dict[str, schema.Written], place: str) -> list[schema.Written]:
        """The list that a table stands for, if it names the groups or says `by_group = true`."""
        keys, groups = {choice(key): key for key in table}, self.model.groups
        if "by-group" in keys and table[keys["by-group"]] is not False:
            if not groups or table[keys["by-group"]] is not True:
                raise InputError(f"{place}: write by_group = true, in a study that has [groups].")
            prior = {key: item for key, item in table.items() if key != keys["by-group"]}
            listed = any(isinstance(item, list) for item in prior.values())
            return [] if listed else [prior] * len(groups)
        if not groups or "prior" in keys or "by-group" in keys:
            return []
        with located(place):
            own = {groups.index(name): item for name, item in table.items()}
        if lacking := [name for at, name in enumerate(groups.names) if at not in own]:
            raise InputError(
                f"{place}: it has no value for {listing(lacking)}. Give each group one."
            )
        return [own[at] for at in range(len(groups))]

    def point(
        self, varying: Iterable[str] = (), *, drifting: bool = False
    ) -> tuple[dict[str, Any], tuple[Notice, ...]]:
        """One value for each parameter of the model but those `varying`, and warnings about them.

        A parameter that is to be estimated is taken at the median of its prior. `drifting` adds
        those of the drifts, for random runs.
        """
        parameters, varying = self.parameters, set(varying)
        with located(self.path):
            require_known_names(self.model, [*parameters, *varying])
        usage = self.model.usage(placeholders(parameters | dict.fromkeys(varying, 1.0)))
        read = usage.read | {k for each in self.model.drift if drifting for k in each.parameters()}
        used = {k: v for k, v in parameters.items() if k in read and k not in varying}
        values: dict[str, Any] = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in used.items()
            if all(isinstance(each, float) for each in entries(value))
        }
        notices = list(self._of_model)
        if free := {name: value for name, value in used.items() if name not in values}:
            from jaxepi.inference.priors.table import prior_medians

            values |= (medians := prior_medians(self.model, free))
            numbers = by_element(self.model.axes, medians).items()
            if held := [f"{k} = {value:.4g}" for k, value in numbers if k not in varying]:
                message = f"These are prior medians, not estimates: {listing(held, 24)}."
                notices.append(Notice("prior-median", f"{message} Fix them with --set."))
        if self.model.drift and not drifting:
            names = ", ".join(each.on for each in self.model.drift)
            message = (
                f"Drift belongs to fits and random runs. Here {names} stays at the value given."
            )
            notices.append(Notice("drift-held", message))
        parts = PART_PARAMETERS if self.tables.has_flows else FAMILY_PARAMETERS
        if idle := [k for k in parameters if k in parts and k not in usage.read]:
            message = f"This model does not use {', '.join(idle)}. Check the choices in [model]."
            notices.append(Notice("unused-parameter", message))
        if missing := sorted(usage.missing):
            raise InputError(
                f"{self.path}: [parameters] has no {', '.join(missing)}, which this model needs. "
                "Add it there, or give it with --set."
            )
        given = placeholders(parameters) | values | dict.fromkeys(varying, 1.0)
        notices += doubts(self.model, given, {*varying, *free}, self._of_series)
        return values, tuple(notices)

    def model_priors(self, *, drifting: bool = False) -> dict[str, Setting]:
        """The prior of each number that the model reads, as `sample_parameters` takes them.

        `drifting` adds those of the drifts, for random runs.
        """
        from jaxepi.study.samples import priors_of

        return priors_of(self.model, self.parameters, drifting)

    def variants(self, part: str, choices: Sequence[str] = ()) -> dict[str, "Study"]:
        """The study with each "kernel", "response" or series that it "hears", for `compare`.

        `part` is one of those three words.
        `choices` replace the usual ones. An Erlang kernel is written with its order: "erlang-3".
        """
        from jaxepi.study.variants import variants

        with located(self.path):
            return variants(self, part, choices)

    def where(self, column: str, value: str) -> "Study":
        """The study with each series kept to the rows where `column` has this `value`."""
        return replace(self._filtered(column, {column: value}), selection=(column, value))

    def _filtered(self, column: str, instead: dict[str, str]) -> "Study":
        """Another table follows if it was kept to the same rows as the first series."""

        def chosen(table: schema.FileTable) -> list[schema.Written]:
            return [value for name, value in table.where.items() if fold(name) == fold(column)]

        def moved(table: schema.FileTable) -> schema.FileTable:
            others = {name: v for name, v in table.where.items() if fold(name) != fold(column)}
            return table.model_copy(update={"where": others | instead})

        def followed(table: schema.FileTable | None) -> schema.FileTable | None:
            return moved(table) if table and own and chosen(table) == own else table

        own = [value for table in self.tables.series[:1] for value in chosen(table)]
        tables = {
            "series": list(map(moved, self.tables.series)),
            "covariate": list(map(followed, self.tables.covariate)),
            "serosurvey": list(map(followed, self.tables.serosurvey)),
            "news": followed(self.tables.news),
        }
        return replace(self, tables=self.tables.model_copy(update=tables))

    def _values_of(self, column: str) -> list[str]:
        """What `--each` runs over: the values that `where` lists, or else all of the column's."""
        listed = any(
            fold(name) == fold(column) and isinstance(value, list)
            for table in self.tables.series[:1]
            for name, value in table.where.items()
        )
        with located(self.path):
            return (self if listed else self._filtered(column, {})).data.column_values(column)

    def _on_its_data[T](self, function: Callable[..., T], options: dict[str, Any]) -> T:
        with located(self.path):
            if not self.tables.series:
                raise InputError("there is no [[series]] to fit. Add one that names your data.")
            require_known_names(self.model, self.parameters)
            data = self.data
            return function(
                self.model,
                [*data.observed, *data.serosurveys],
                self.parameters,
                population=data.population,
                start=data.start,
                **options,
            )

    def filter(self, **options: Any) -> "Filtered":
        """Run `particle_filter`, with these `options`, at the study's values."""
        from jaxepi.inference.questions.particle_check import particle_filter

        result = self._on_its_data(particle_filter, options)
        return replace(result, warnings=(*self._warnings, *result.warnings))

    @property
    def _of_model(self) -> tuple[Notice, ...]:
        return (*self._notices, *self._built[1], *self.data.policy[1])

    @property
    def _warnings(self) -> tuple[Notice, ...]:
        return (*self._of_model, *self.data.surveyed[1])

    def fit(self, **options: Any) -> "Fit":
        """Fit the study. `options` are those of `fit`, such as `method` and `seed`."""
        from jaxepi.inference.fit import fit

        options = {"particles": self.tables.model.particles} | options
        return self._signed(self._on_its_data(fit, options))

    def log_density(self, **options: Any) -> "LogPosterior":
        """The study's log posterior. `options` are those of `log_density`, such as `particles`."""
        from jaxepi.inference.log_density import log_density

        found = self._on_its_data(log_density, {"particles": self.tables.model.particles} | options)
        return replace(found, warnings=(*self._warnings, *found.warnings)).but(
            found.prior, found.target
        )

    def _posers(self, parts: "Mapping[str, Study]", options: dict[str, Any]) -> "Posers":
        from jaxepi.inference.posterior.pose import pose

        own = {"particles": options.pop("particles", self.tables.model.particles)}
        return {value: partial(part._on_its_data, pose, own) for value, part in parts.items()}

    def _spelt(self, pool: "Pool", share: "Share") -> "tuple[Pool, Share]":
        from jaxepi.inference.posterior.ties import requested

        scales, shared = requested(pool, share)
        return {self.spell(k): v for k, v in scales.items()}, [*map(self.spell, shared)]

    def pooled_log_density(
        self, column: str, *, pool: "Pool" = (), share: "Share" = (), **options: Any
    ) -> "PooledLogPosterior":
        """The log posterior of every value of a `column` at once.

        `pool`, `share` and the `options` are those of `pooled_log_density`.
        """
        from jaxepi.inference.pooled_log_density import density_of

        parts = regions_of(self, column)
        return density_of(self._posers(parts, options), *self._spelt(pool, share), **options)

    def fit_pooled(
        self, column: str, *, pool: "Pool" = (), share: "Share" = (), **options: Any
    ) -> "PooledFit":
        """Fit every value of a `column` at once.

        `pool`, `share` and the `options` are those of `fit_pooled`.
        """
        from jaxepi.inference.estimators.estimate import Options
        from jaxepi.inference.fit_pooled import fit_together
        from jaxepi.inference.results.pooled_fit import LazyFits

        pool, share = self._spelt(pool, share)
        parts = regions_of(self, column)
        regions, client = self._posers(parts, options), options.pop("client", None)
        options.setdefault("progress", True)
        result = fit_together(regions, pool, share, Options(**options), client)
        fits = LazyFits(result.fits, lambda value: parts[value]._signed(result.fits[value]))
        return replace(
            result,
            fits=dict(fits) if isinstance(result.fits, dict) else fits,
            warnings=(*result.warnings, *left_out(self, column, {k: parts[k] for k in fits})),
        )

    def _signed(self, result: "Fit") -> "Fit":
        """The fit, with this study as its source."""
        source = {
            "title": self.title,
            "file": self.path.name,
            "text": self.text,
            "overrides": {name: str(value) for name, value in self.overrides.items()},
            "selection": list(self.selection or ()),
        }
        return replace(result, study=source, warnings=(*self._warnings, *result.warnings))


def _unknown(name: str, known: list[str], model: Model) -> str:
    own = model.declaration if model.declaration and not model.declaration.built_in else None
    if name == "R0":
        remedy = "R starts at R_init." if own else "Give beta, which is R0·(mu + gamma) in SIR."
        return f"R0 is computed, not given. {remedy}"
    if own and name in (*own.states, *own.named):
        return f"{name} is a state, a flow or a definition, and no parameter. Rename one of them."
    if own:
        return f"no flow reads it, so it is unused. Use it or remove it. {suggest(name, known)}"
    return f"no part of the study has this parameter. {suggest(name, known)}"


def load_study(path: str | Path, overrides: Mapping[str, Override] | None = None) -> Study:
    """Read and check a study file. `overrides` fixes parameters, or sets keys as "model.KEY".

    `path` is the TOML file. The paths in it are relative to its folder.
    """
    path = user_path(path)
    with located(path):
        text, notices = schema.read_text(path)
        tables = schema.validate(schema.StudyTable, schema.parse(text))
        overrides = {tables.spell(name): value for name, value in (overrides or {}).items()}
        keys = {k.removeprefix("model."): v for k, v in overrides.items() if k.startswith("model.")}
        fixed = {k: v for k, v in overrides.items() if not k.startswith(("model.", "groups."))}
        if own := {k[len("groups.") :]: v for k, v in overrides.items() if k.startswith("groups.")}:
            if not tables.groups:
                raise InputError("--set groups: the study has no [groups]. Add them first.")
            changed = dict(tables.groups) | {key: listed(value) for key, value in own.items()}
            groups = schema.validate(schema.GroupsTable, changed, "--set groups")
            tables = tables.model_copy(update={"groups": groups})
        kept = {k: v for k, v in tables.parameters.items() if tables.spell(k) not in fixed}
        model = schema.validate(schema.ModelTable, dict(tables.model) | keys, "--set model")
    tables = tables.model_copy(update={"model": model, "parameters": kept | fixed})
    study = Study(path, text, overrides, tables, notices)
    _ = study.parameters  # Bad input is refused now, not in the middle of a run.
    return study
