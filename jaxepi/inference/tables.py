"""A result that is a table, with its warnings."""

from dataclasses import dataclass
from html import escape

import pandas as pd

from jaxepi.errors import Notice


@dataclass(frozen=True, eq=False, repr=False)
class Tabular:
    """`to_pandas()` gives the whole table, and `summary()` what is printed."""

    _table: pd.DataFrame
    _summary: pd.DataFrame
    warnings: tuple[Notice, ...]

    def to_pandas(self) -> pd.DataFrame:
        return self._table.copy()

    def summary(self) -> pd.DataFrame:
        return self._summary.copy()

    def _text(self) -> str:
        return self._summary.to_string(float_format="{:.5g}".format, na_rep="")

    def __repr__(self) -> str:
        return "\n".join([self._text(), *(f"warning ({c}): {m}" for c, m in self.warnings)])

    def _repr_html_(self) -> str:
        notices = "".join(f"<li><b>{escape(c)}</b>: {escape(m)}</li>" for c, m in self.warnings)
        return f"{self._summary.to_html(float_format='{:.5g}'.format, na_rep='')}<ul>{notices}</ul>"
