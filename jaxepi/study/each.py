"""One study fitted for each value of a column, here or on a Dask cluster."""

from collections.abc import Iterator
from typing import Any

from jaxepi.inference.results.fit import Fit
from jaxepi.study.study import Study
from jaxepi.sweep.cluster import spread


def _attempt(study: Study, column: str, value: str, options: dict[str, Any]) -> Fit | str:
    try:
        return study.where(column, value).fit(**options)
    except Exception as error:  # Whatever befalls one fit must not lose the others.
        return str(error) or type(error).__name__


def fit_each(
    study: Study, column: str, values: list[str], client: Any = None, **options: Any
) -> Iterator[tuple[str, Fit | str]]:
    """Yield each value as it is done, with its fit or with the reason why there is none."""
    options |= {"progress": False}
    if client is None:
        yield from ((value, _attempt(study, column, value, options)) for value in values)
        return
    yield from spread(client, _attempt, ((v, (study, column, v, options)) for v in values))
