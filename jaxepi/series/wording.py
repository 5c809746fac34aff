"""The phrases that the reader's messages share."""

import json
import shlex
from collections.abc import Iterable, Mapping

from jaxepi.errors import Notice

READABLE = "CSV, TSV, xlsx, xls, ods, Parquet, rda, rds or Stata"


def option(name: str, value: object = True) -> str:
    """An option as a study file and as the command line spell it."""
    flag = "--" + name.replace("_", "-")
    if value is True:
        return f"{name} = true ({flag})"
    return f"{name} = {json.dumps(value, ensure_ascii=False)} ({flag} {shlex.quote(str(value))})"


COUNT_ROWS_REMEDY = f"If each row is one case, count them with {option('count_rows')}."


def where_option(column: str, value: str) -> str:
    key, text = (json.dumps(part, ensure_ascii=False) for part in (column, value))
    return f"where = {{ {key} = {text} }} (--where {shlex.quote(f'{column}={value}')})"


def quoted(text: object) -> str:
    """A cell in quotes, cut short, with control characters spelt out."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:59] + "…")


def listing(items: Iterable[str], most: int = 6) -> str:
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def of_regions(notices: Mapping[str, Iterable[Notice]]) -> list[Notice]:
    """What was said of each region, once for all of which it was said."""
    regions: dict[Notice, list[str]] = {}
    for region, own in notices.items():
        for notice in dict.fromkeys(own):
            regions.setdefault(notice, []).append(region)
    return [
        Notice(code, text if len(own) == len(notices) else f"{listing(own, len(own))}: {text}")
        for (code, text), own in regions.items()
    ]
