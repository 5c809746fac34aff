"""Bytes to text, and text to the form in which names are compared."""

import codecs
import re
import unicodedata
from collections.abc import Iterable

from jaxepi.errors import InputError
from jaxepi.series.wording import option

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "gb18030", "cp932", "cp949", "cp950", "mac_roman", "cp850"),
)
_SAMPLE_BYTES = 1_000_000
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\u200b\u200e\u200f\u2060\ufeff]")


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a legacy code page, without its mark."""
    return decode_and_guess(data, encoding)[0]


def decode_and_guess(
    data: bytes, encoding: str | None = None, expected: Iterable[str] = ()
) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed. `expected` words guide the guess."""
    if encoding := encoding or _marked_encoding(data):
        try:
            return data.decode(encoding).lstrip("\ufeff"), None
        except LookupError:
            raise InputError(
                f"The encoding '{encoding}' is unknown. Try utf-8, utf-16 or cp1252."
            ) from None
        except UnicodeError as error:
            raise InputError(
                f"The file is not valid {encoding} ({error}). Save it again as UTF-8, or name "
                f"its encoding, as in {option('encoding', 'cp1252')}."
            ) from None
    try:
        return data.decode().lstrip("\ufeff"), None
    except UnicodeDecodeError:
        pass
    if _is_mostly_utf8(data):
        text = _STRAY_BYTE.sub(_as_western, data.decode(errors="surrogateescape"))
        return text.lstrip("\ufeff"), "utf-8 mixed with cp1252"
    page = _guess_code_page(data, [fold(word) for word in expected if not word.isascii()])
    return data.decode(page, errors="replace"), page


def tidy(text: str) -> str:
    """Text without padding, invisible characters or runs of white space."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def fold(text: str) -> str:
    """The form in which two spellings of one name are equal."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold().replace("’", "'")


def words(text: str) -> list[str]:
    """The words of a name such as `dateRep` or `Année_ISO`, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", fold(spaced)))
    return re.findall(r"[^\W\d_]+|\d+", bare)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte of its digits and separators.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(data: bytes) -> bool:
    text = data[:_SAMPLE_BYTES].decode(errors="surrogateescape")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    strays = len(_STRAY_BYTE.findall(text))
    return data.startswith(codecs.BOM_UTF8) or beyond_ascii > 4 * strays


def _as_western(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace")


def _guess_code_page(data: bytes, expected: list[str]) -> str:
    distinct = dict.fromkeys(re.findall(rb"[^,;\t\r\n\"]*+", data[:_SAMPLE_BYTES]))
    sample = b"\n".join(piece for piece in distinct if not piece.isascii())
    for page in _CODE_PAGES if expected else ():
        text = fold(sample.decode(page, errors="replace"))
        if all(word in text for word in expected):
            return page
    # Western text has its accents singly; statistical detection is poor on so little.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
