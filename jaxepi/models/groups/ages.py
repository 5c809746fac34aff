"""Bands of age, as people label them: 7, 0-4, 5 to 9, [10,15), under 5, 75+, Y_GE85."""

import math
import re
import unicodedata
from collections.abc import Sequence

# The first year of a band, and the first that is past it.
type Band = tuple[float, float]

_WORDS = re.compile(r"\b(aged?s?|years?|yrs?|y|old|anni|anno|ans?|jahre|años)\b")
_OVER = r"(\d+) ?(?:\+|plus|p|(?:and|or|e|et|und|y) (?:over|older|above|more|oltre|plus|mehr|más))"


def band(label: str) -> Band | None:
    """The ages that a label covers, or None if it names none."""
    text = unicodedata.normalize("NFKC", label).casefold().replace("_", " ").lstrip("'")
    text = _WORDS.sub(" ", re.sub(r"^(y|age)(?=\d)|(?<=\d)y\b", "", text))
    text = " ".join(re.sub("[–—−‐]", "-", text).split())
    if found := re.fullmatch(r"(\d+)(?:[.,]0+)?", text):
        return int(found[1]), int(found[1]) + 1
    if found := re.fullmatch(r"\[(\d+), ?(\d+|inf)\)", text):
        return int(found[1]), float(found[2])
    if found := re.fullmatch(r"(\d+) ?(?:-|to| ) ?(\d+)", text):
        return (int(found[1]), int(found[2]) + 1) if int(found[1]) <= int(found[2]) else None
    if found := re.fullmatch(r"(?:<|under|lt|less than) ?(\d+)", text):
        return 0, int(found[1])
    if found := re.fullmatch(_OVER, text) or re.fullmatch(r"(?:>=|≥|ge) ?(\d+)", text):
        return int(found[1]), math.inf
    if found := re.fullmatch(r"(?:>|over) ?(\d+)", text):
        return int(found[1]), math.inf  # As tables mean it: ">90" follows "80-89".
    return None


def bands(labels: Sequence[str]) -> list[Band] | None:
    """Of labels that all name ages."""
    found = [each for label in labels if (each := band(label))]
    return found if len(found) == len(labels) else None


def band_names(starts: Sequence[float]) -> list[str]:
    """Such as 0-19, 20-64 and 65+. The last band is open."""
    pairs = zip(starts, starts[1:], strict=False)  # noqa: RUF007
    closed = [f"{low:g}" if high == low + 1 else f"{low:g}-{high - 1:g}" for low, high in pairs]
    return [*closed, f"{starts[-1]:g}+"]


def holder(part: Band, wholes: Sequence[Band]) -> int | None:
    """Which of the `wholes` a band lies within."""
    inside = (at for at, (low, high) in enumerate(wholes) if low <= part[0] and part[1] <= high)
    return next(inside, None)
