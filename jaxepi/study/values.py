"""Numbers, names and dates as people write them. Nothing is evaluated."""

import math
import re
import unicodedata
from datetime import datetime
from typing import Any

import numpy as np

from jaxepi.errors import InputError
from jaxepi.models.parameters import FAMILY_PARAMETERS

_GREEK = dict(
    zip(
        "εζβγμσωα",
        ("epsilon", "zeta", "beta", "gamma", "mu", "sigma", "omega", "alpha"),
        strict=True,
    )
)
_KNOWN = {name.casefold(): name for name in (*FAMILY_PARAMETERS, "dispersion", "noise_sd")}


def canonical(name: str) -> str:
    """A parameter's name, from its Greek letter or from another letter case."""
    name = unicodedata.normalize("NFKC", name).strip()
    return _GREEK.get(name) or _KNOWN.get(name.casefold(), name)


def choice(text: str) -> str:
    """A choice in any letter case, with spaces or underscores for its hyphens."""
    return re.sub(r"[\s_–-]+", "-", text.strip().casefold())


def number(value: Any, place: str) -> float:
    """A number, or text that holds a number or a fraction such as 1/7."""
    result = math.nan
    try:
        if isinstance(value, str):
            top, slash, bottom = value.replace("−", "-").partition("/")
            result = float(top) / (float(bottom) if slash else 1.0)
        elif not isinstance(value, bool):
            result = float(value)
    except (ValueError, TypeError, ZeroDivisionError, OverflowError):
        pass
    if not math.isfinite(result):
        raise InputError(
            f"{place}: {str(value)[:60]!r} is not a finite number. "
            'Write a number such as 0.25, or a fraction such as "1/7".'
        )
    return result


def listed(value: Any) -> Any:
    """A list as such, however it came: from Python, or as the text `[1, 1/7]` of a command."""
    if isinstance(value, str) and re.fullmatch(r"\s*\[[^][]*\]\s*", value):
        return [item.strip(" '\"") for item in value.strip()[1:-1].split(",")]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(value) if type(value) is tuple else value


def is_by_group(value: object) -> bool:
    """Whether a parameter is written with a value or a prior for each group."""
    if isinstance(value := listed(value), dict):
        given = {choice(key): item for key, item in value.items()}
        lists = any(isinstance(item, list) for item in given.values())
        return (
            lists
            or given.get("by-group") is True
            or (not {"prior", "by-group"} & {*given} and bool(given))
        )
    return isinstance(value, list)


def is_name(value: object) -> bool:
    return isinstance(value, str) and canonical(value).isidentifier()


def moment(value: object, place: str) -> datetime | float:
    """A date, or a day number."""
    from jaxepi.series.cells.dates import parse_date

    try:
        return parse_date(value)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
