"""The reader's options for turning dated rows into intervals, and the checks of all its options."""

import datetime
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.series.wording import option, quoted

# A date as text or as an object, or a day number.
type When = str | float | datetime.date | np.datetime64
# For each column, the value or the values that a row must have.
type Where = Mapping[str, When | Collection[When]]


@dataclass(frozen=True)
class Rules:
    """Options of `read_series`. `dated_by` is None if the user did not say."""

    start: When | None = None
    end: When | None = None
    step: float | str | None = None
    dated_by: str | None = None
    cumulative: bool = False
    weekly: bool = False
    blank_is_zero: bool = False
    count_rows: bool = False

    def __post_init__(self) -> None:
        if self.uneven and self.weekly:
            raise InputError(
                f"Uneven intervals cannot be summed to weeks. Leave out {option('weekly')} or "
                f"{option('step', 'uneven')}."
            )

    @property
    def uneven(self) -> bool:
        return self.step == "uneven"

    @property
    def absent_is_zero(self) -> bool:
        return self.blank_is_zero or self.count_rows

    @property
    def by_end(self) -> bool:
        """A report at an uneven date tells of the days since the one before."""
        return self.dated_by == "end" or (self.uneven and self.dated_by is None)


def checked_choice(name: str, given: str | None, choices: Sequence[str]) -> str | None:
    if given is None:
        return None
    choice = "-".join(str(given).casefold().replace("_", " ").split())
    if choice not in choices:
        raise InputError(f"{name} cannot be {quoted(given)}. {suggest(choice, choices)}")
    return choice


def checked_step(given: float | str | None) -> float | str | None:
    if given is None:
        return None
    if (text := str(given).strip().casefold()) in ("month", "uneven"):
        return text
    try:
        days = float({"day": "1", "week": "7", "fortnight": "14"}.get(text, text))
    except ValueError:
        days = math.nan
    if not 1e-4 <= days <= 36525:
        raise InputError(
            f"step cannot be {quoted(given)}. Give days, as in {option('step', 7)}, 'month' or "
            "'uneven'."
        )
    return days
