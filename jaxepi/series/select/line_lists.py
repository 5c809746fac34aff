"""Line lists, which have a row for each case: recognising one, and counting its rows."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import is_date
from jaxepi.series.cells.numbers import is_missing, is_number, to_number
from jaxepi.series.cells.table import Table, cell_text
from jaxepi.series.cells.text import fold, words
from jaxepi.series.wording import COUNT_ROWS_REMEDY, listing, option, quoted

# Words of column names, without accents, in the languages whose months are read.
_OF_A_PERSON = {
    *("age", "ageyears", "ageyrs", "edad", "idade", "eta", "alter", "id", "caseid", "patientid"),
    *("uid", "sex", "gender", "sexo", "sexe", "sesso", "geschlecht", "genero", "outcome"),
    *("occupation", "surname", "weight", "height", "bmi", "born", "dob", "yob", "zip", "postcode"),
    *("lat", "latitude", "lon", "longitude", "ct", "household"),
}
_OF_A_COUNT = {
    *("n", "cases", "count", "counts", "total", "new", "value", "values", "deaths", "incidence"),
    *("inc", "admissions", "confirmed", "positive", "positives", "infected", "infections", "ill"),
    *("rate", "sum", "freq", "casos", "casi", "cas", "falle", "faelle", "fallzahl", "anzahl"),
    *("obitos", "muertes", "deces", "decessi", "nuovi", "nuevos", "novos", "totale", "entries"),
    *("cumulative", "prevalence", "patients"),
}
_SEXES = {"m", "f", "w", "h", "male", "female", "man", "woman", "u", "unknown"}


def _names_a_count(name: str) -> bool:
    told = set(words(name))
    return bool(told & _OF_A_COUNT) and "id" not in told


def doubt_found_values(
    table: Table, value: int, dates: Collection[int], days: np.ndarray
) -> list[Notice]:
    """The only column of numbers, which the user did not name, may be the ages of cases."""
    name = table.names[value]
    if _names_a_count(name):
        return []
    varying: dict[int, set[str]] = {}
    for i in set(range(len(table.names))) - {value, *dates}:
        cells = table.sample(i)
        labels = {fold(cell_text(cell)) for cell in cells if not is_missing(cell)}
        filled = 2 * np.count_nonzero(table.codes[:, i]) > len(table)
        if len(labels) > 1 and filled and not any(map(is_date, cells)):
            varying[i] = labels
    remedy = f"{COUNT_ROWS_REMEDY} If it does hold the counts, give {option('value', name)}."
    told = set(words(name))
    # `age_0_4` and `aged 65+` name the counts of a group.
    personal = bool(told & _OF_A_PERSON) and not any(word.isdecimal() for word in told)
    single = len(np.unique(days)) == len(days)
    for i, labels in varying.items() if single else ():
        personal |= labels <= _SEXES or bool(set(words(table.names[i])) & _OF_A_PERSON)
    if personal:
        raise InputError(f"The rows seem to describe people, and '{name}' is no count. {remedy}")
    weekdays = {"weekday", "day", "dow", "week", "month", "year", "season"}
    described = any(not set(words(table.names[i])) & weekdays for i in varying)
    if single and described and len(set(np.diff(np.sort(days)))) > 1:
        message = f"'{name}' was read as the count of each date, but may describe a case. {remedy}"
        return [Notice("looks-like-line-list", message)]
    return []


def about_counted_rows(
    table: Table, days: np.ndarray, chosen: np.ndarray, dates: Sequence[int]
) -> list[Notice]:
    """Say how many cases have no date, and whether the rows seem to hold counts of their own."""
    notices = []
    undated = chosen & np.isnan(days)
    # A note below the table fills one cell of its row, with words.
    below = np.arange(len(table)) > np.flatnonzero(~np.isnan(days))[-1]
    for row in np.flatnonzero(undated & below & (np.count_nonzero(table.codes, axis=1) == 1)):
        undated[row] = " " not in "".join(map(cell_text, table.row(int(row))))
    if lost := int(undated.sum()):
        texts = [text for text in table.take(undated).labels(dates[0])[0] if not is_missing(text)]
        message = (
            f"{lost:,} of {lost + np.count_nonzero(chosen & ~np.isnan(days)):,} rows have no date "
            f"in '{table.names[dates[0]]}' and were not counted, the first in row "
            f"{table.lines[np.argmax(undated)]}."
        )
        if texts and len(dates) == 1:
            message += f" These could not be read as dates: {listing(map(quoted, texts), most=3)}."
        notices.append(Notice("skipped-rows", message))
    for i, name in enumerate(table.names):
        cells = table.sample(i) if _names_a_count(name) and i not in dates else []
        if cells and all(map(is_number, cells)) and any(to_number(cell) > 1 for cell in cells):
            message = (
                f"Each row was counted as one case, but '{name}' seems to hold counts. To read "
                f"those, give {option('value', name)} in place of count_rows."
            )
            return [*notices, Notice("rows-hold-counts", message)]
    return notices
