"""What a column's name says of the unit of time that it counts. Words are without accents."""

import re

from jaxepi.series.cells.text import words

# These are evidence by themselves that a column holds times.
_UNITS = {
    "week": "week weeks wk epiweek isoweek mmwrweek yearweek woche kw meldewoche kalenderwoche "
    "settimana semaine semana weekofyear weeknum weekno weeknumber weeknr epiwk yearwk yrwk "
    "yyyyww jahrwoche vecka viikko tydzien tyden",
    "date": "date dates datetime timestamp data datum meldedatum fecha time t period",
    "day": "day days giorno jour tag dia",
    "month": "month months yearmonth yearmon yyyymm mese mois monat mes",
    "year": "year years yr epiyear isoyear mmwryear anno annee jahr meldejahr ano",
}
# These count only where the column is known to hold times, or its values fit: AR may be a rate.
_ALSO = {
    "week": r"\w*(week|woche|vecka|viikko)|wochen|vecko|uge|uke|vika|vko|het|hafta|nadal|nedela|"
    r"savaite|tjedan|teden|tyzden|sedmica|saptamana|setmana|minggu|tuan|недел[яиа]|тиждень|"
    r"седмица|εβδομαδα|周|周次|週",
    "day": r"dag|dage|dagar|tage|jours|dias|giorni|paiva|dzien|den|nap|gun|день|日",
    "month": r"\w*(monat|maand|manad|maned)|kuukausi|miesiac|mesic|honap|luna|ay|месяц|月",
    "quarter": r"quarter|qtr|yearquarter|yearqtr|quartal|kvartal|kwartaal|trimestre",
    "season": r"\w*(season|saison|seizoen|sasong|sæson|sesong|kausi)|seasons|stagione|temporada|"
    r"epoca|sezon|sezona|сезон|winter",
    "year": r"\w*(year|jahr|jaar)|ar|aar|artal|vuosi|rok|ev|an|anul|aasta|gads|metai|godina|leto|"
    r"yıl|yil|tahun|год|рік|ετοσ|年",
}
_NUMBER_OF = re.compile(r"(?<=\w\w)(nummer|numero|number|num|nr)$")
# These mean a week only where a week is expected: elsewhere SE is an error, or Sweden.
EPIDEMIOLOGICAL_WEEKS = {"se", "ew", "sem"}
SHORT_WEEKS = EPIDEMIOLOGICAL_WEEKS | {"yw", "ww", "cw", "uke", "uge"}

_QUALIFIERS = {"number", "no", "nr", "index", "iso", "mmwr", "epi", "decimal", "of", "report"}
_QUALIFIERS |= {"rep", "reported", "reporting", "onset", "start", "ending", "calendar"}
_ALSO_QUALIFIERS = re.compile(
    r"epidemi\w*|num|nummer|numero|n|de|del|della|du|la|flu|influenza|surveillance|notif\w*"
)


def time_unit(name: str) -> str | None:
    """Whether a column's name plainly speaks of a week, a date, a day, a month or a year."""
    found = set(words(name)) if len(name) <= 40 else set()
    return next((unit for unit, names in _UNITS.items() if found & set(names.split())), None)


def calendar_unit(name: str) -> str | None:
    """As `time_unit`, in more languages, in compounds, and of quarters and seasons too."""
    found = units_named(name)
    order = ("week", "date", "day", "month", "quarter", "season", "year")
    return next((unit for unit in order if unit in found), None)


def units_named(name: str) -> set[str]:
    stems = [_NUMBER_OF.sub("", word) for word in words(name)] if len(name) <= 80 else []
    found = {time_unit(word) for word in (*words(name), *stems)} if stems else set()
    found |= {unit for unit, also in _ALSO.items() for stem in stems if re.fullmatch(also, stem)}
    return {unit for unit in found if unit}


def names_time(name: str) -> bool:
    """`day` and `week number` do; `cases per day` does not."""
    return bool(time_unit(name)) and all(time_unit(w) or w in _QUALIFIERS for w in words(name))


def may_name_time(name: str) -> bool:
    """As `names_time`, for a column whose values will be checked too."""
    others = (word for word in words(name) if not units_named(word))
    return bool(calendar_unit(name)) and all(
        word in _QUALIFIERS or _ALSO_QUALIFIERS.fullmatch(word) for word in others
    )
