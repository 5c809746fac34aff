"""The shape of a study file, and reading it with errors that name the place and the remedy."""

import re
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.models.flows.parser import spelt
from jaxepi.models.groups.groups import member, split
from jaxepi.series.cells.text import decode_and_guess
from jaxepi.study.values import canonical, choice

MAX_BYTES = 1_000_000

# A number, a date, a name or a table. It is checked where its meaning is known.
type Written = Any
type Choice = Annotated[str, AfterValidator(choice)]
# `[series]` for `[[series]]` means the same when there is only one.
type Tables[T] = Annotated[list[T], BeforeValidator(lambda v: [v] if isinstance(v, dict) else v)]


class Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> dict[str, Written]:
        if not isinstance(given, Mapping):
            raise ValueError("this must be a table of keys and values.")
        known = [field.alias or name for name, field in cls.model_fields.items()]
        folded = {choice(key).replace("-", "_"): value for key, value in given.items()}
        if len(folded) < len(given):
            raise ValueError("a key is given twice, in different letter case. Keep one.")
        for key in folded:
            if key not in known:
                raise ValueError(f"unknown key '{key}'. {suggest(key, known)}")
        return folded


class FileTable(Table):
    file: str | None = None
    source: Choice | None = None
    value: str | None = None
    where: dict[str, Written] = {}
    decimal: str | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None


class PopulationTable(FileTable):
    key: str


class SizesTable(FileTable):
    key: str | None = None


class ContactsTable(FileTable):
    rows: str | None = None
    columns: str | None = None
    bands: Written = None


class GroupsTable(Table):
    """`sizes` and `contacts` are lists, or name a file."""

    names: list[str] | None = None
    sizes: Written
    contacts: Written
    bands: Written = None
    transpose: bool = False
    reciprocal: bool = False
    news: Choice = "shared"
    memory: Choice | None = None


class ReadTable(FileTable):
    """The options of `read_series`."""

    date: str | list[str] | None = None
    start: Written = Field(None, alias="from")
    end: Written = Field(None, alias="to")
    cumulative: bool = False
    sum_over: str | list[str] | None = None
    weekly: bool = False
    negative: Choice = "keep"
    step: float | str | None = None
    date_format: str | None = None
    missing: str | list[str] | None = None
    dated_by: Choice | None = None
    blank: Choice = "missing"
    count_rows: bool = False
    aggregate: Choice = "sum"
    percent_change: bool = False
    known: str | None = None
    as_of: Written = None


class DelayTable(Table):
    mean: Written
    sd: Written = None
    distribution: Choice = "gamma"


class SeriesTable(ReadTable):
    name: str | None = None
    measures: str = "incidence"
    reporting: Written = 1.0
    scale: Written = None
    noise: Choice = "negative-binomial"
    noise_parameter: Written = None
    trials: str | int | None = None
    delay: DelayTable | None = None
    weekdays: bool = False
    group: str | None = None
    by_group: str | None = None
    fit: bool = True
    completeness: Written = None


class CovariateTable(ReadTable):
    per: str | None = None
    relative: bool = False
    interpolate: bool = False
    lag: Annotated[float, Field(allow_inf_nan=False)] = 0.0
    effect: Written = 1.0
    link: Choice = "power"
    on: str = "beta"


class NewsTable(ReadTable):
    population: Written = 1.0
    level: bool = False


class InterventionTable(Table):
    date: Written
    size: Written
    ramp: Written = 0.0
    on: str = "beta"
    end: Written | None = None
    duration: Written | None = None


class DriftTable(Table):
    on: str = "beta"
    sd: Written = "estimate"
    timescale: Written = None
    common: bool = False
    steps: str = "normal"
    link: str = "log"


class SerosurveyTable(FileTable):
    """One survey; or with a file, the columns of many."""

    date: Written = None
    positive: Written = "positive"
    tested: Written = "tested"
    sensitivity: Written = 1.0
    specificity: Written = 1.0
    fading: Written = None
    noise: Choice = "binomial"
    noise_parameter: Written = None
    start: Written = Field(None, alias="from")
    end: Written = Field(None, alias="to")
    sum_over: str | list[str] | None = None
    date_format: str | None = None
    missing: str | list[str] | None = None


class FlowTable(Table):
    name: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: str
    stages: int = 1
    noise: float | str = 0.0


class MessageTable(Table):
    name: str
    message: str
    kernel: Choice = "exponential"
    order: int | None = None


class ModelTable(Table):
    preset: Choice | None = None
    compartments: Choice | None = None
    kernel: Choice | None = None
    order: int | None = None
    response: str | None = None
    message: str | None = None
    hears: str | None = None
    fatigue: Choice | None = None
    states: list[str] | None = None
    infected: str | list[str] | None = None
    hosts: str | list[str] | None = None
    units: Choice | None = None
    period: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    step: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    particles: int | None = None
    population: Written = None
    start: Written = None


class StudyTable(Table):
    title: str | None = None
    model: ModelTable = ModelTable()
    groups: GroupsTable | None = None
    define: dict[str, str] = {}
    flow: Tables[FlowTable] = []
    information: Tables[MessageTable] = []
    initial: dict[str, str] = {}
    parameters: dict[str, Written] = {}
    series: Tables[SeriesTable] = []
    serosurvey: Tables[SerosurveyTable] = []
    intervention: Tables[InterventionTable] = []
    covariate: Tables[CovariateTable] = []
    news: NewsTable | None = None
    drift: Tables[DriftTable] = []

    @property
    def has_flows(self) -> bool:
        return bool(self.flow) or self.model.states is not None

    def spell(self, name: str) -> str:
        """A name as the model has it. In one's own model, K and k are two names."""
        whole, group = split(name)
        if self.groups and group is not None:
            return member(self.spell(whole), group)
        return spelt(name) if self.has_flows else canonical(name)


def read_text(path: Path) -> tuple[str, tuple[Notice, ...]]:
    if not path.is_file():
        raise InputError(
            "there is no such file. Check the path; `jaxepi init DATA` writes a study."
        )
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".nc"):
        raise InputError("this is not a study file. `jaxepi init DATA` writes one for a table.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"a study file may have {MAX_BYTES:,} bytes. Put data in its own file.")
    text, code_page = decode_and_guess(path.read_bytes())
    message = (
        f"{path.name} is not UTF-8, and was read as {code_page}. If its title or names look "
        "wrong, save it as UTF-8."
    )
    return text, (Notice("guessed-encoding", message),) if code_page else ()


_QUOTED_PATH = re.compile(r'(\bfile\s*=\s*)"([^"\n]*\\[^"\n]*)"', re.IGNORECASE)


def _repair(text: str) -> str:
    """Undo what editors and Windows paths do to TOML, which has only one meaning to its author."""
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\x00")
    text = re.sub(r"(?m)^[ \t\xa0]+|(?<==)\xa0|\xa0(?==)", lambda m: " " * len(m[0]), text)
    # In "data\new.csv" the backslash is a separator, never an escape.
    text = _QUOTED_PATH.sub(
        lambda m: m[1] + '"' + re.sub(r"\\\\|\\(?!u00[0-7][0-9a-f])", "/", m[2]) + '"', text
    )
    return re.sub(r"(?m)^(\s*)([^\W\x00-\x7f]\w*)(\s*=)", r'\1"\2"\3', text)


def parse(text: str) -> dict[str, Written]:
    text = _repair(text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("the tables are nested too deeply. Flatten them.") from None
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = f": {text.split('\n')[int(found[1]) - 1].strip()[:80]}" if found else ""
        raise InputError(
            f"{error}{line}. Give each key once, put text and fractions in straight quotes "
            '("1/7"), and write decimals with a point.'
        ) from None


def validate[T: Table](table: type[T], content: object, place: str = "") -> T:
    try:
        return table.model_validate(content)
    except pydantic.ValidationError as error:
        problem = typing.cast(dict[str, Any], error.errors()[0])
    keys = [f"#{key + 1}" if isinstance(key, int) else key for key in problem["loc"]]
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        cause = "this key is needed. Add it."
    elif problem["type"] != "value_error":
        cause = f"{str(problem['input'])[:60]!r} will not do. {cause}."
    place = place or (f"[{keys.pop(0)}]" if keys else "top level")
    raise InputError(f"{' '.join([place, *keys])}: {cause}")
