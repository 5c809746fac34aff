"""Where the fields of a text table end, and which are alike, found a block of rows at a time.

The rules are those of `csv.reader`, which would make a string of every field. Here only distinct
fields become strings. pandas' parser is slower at that, and does not tell a row's length.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

_BLOCK_CHARACTERS = 1 << 20  # so that a block's arrays stay in the processor's cache
_LINE_END = re.compile(r"\r\n?|\n")
_QUOTE, _SPACE, _CR, _LF = b'" \r\n'
# UTF-8 uses none of these bytes. The first stands for a separator that would take several.
_SEPARATOR, _END, _PAD = b"\xfd", b"\xfe", b"\xff"
_WORD = 8
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


class Block(NamedTuple):
    """Whole rows: the `starts` and `sizes` of their fields in `data`, and how many each row has."""

    data: bytes
    starts: np.ndarray
    sizes: np.ndarray
    lengths: np.ndarray


def blocks(text: str, separator: str) -> Iterator[Block]:
    mark = separator.encode() if separator.isascii() else _SEPARATOR
    at, data = 0, b"\n"  # Each block opens with the end of the row before.
    while at < len(text):
        cut = _LINE_END.search(text, at + max(_BLOCK_CHARACTERS, len(data)))
        more = text[at : (at := cut.end() if cut else len(text))].encode()
        data += more if separator.isascii() else more.replace(_encoded(separator), mark)
        ends, is_open = _ends(np.frombuffer(data, np.uint8), mark[0])
        if at == len(text) and (is_open or data[-1] not in b"\r\n"):
            data += b'"\n' if is_open else b"\n"
            ends = np.append(ends, len(data) - 1)
        chars = np.frombuffer(data, np.uint8)
        rows = np.flatnonzero(chars[ends] != mark[0])
        ends = ends[: rows[-1] + 1]
        starts = ends + 1
        if b"\r" in data:
            last = ends[rows]
            starts[rows] += (chars[last] == _CR) & (chars.take(last + 1, mode="clip") == _LF)
        if len(rows) > 1:
            yield Block(data, starts[:-1], ends[1:] - starts[:-1], np.diff(rows))
        data = b"\n" + data[starts[-1] :]


def _encoded(separator: str) -> bytes:
    return separator.encode(errors="surrogatepass")


def _ends(chars: np.ndarray, mark: int) -> tuple[np.ndarray, bool]:
    """The places of the separators and line ends that count, and whether a quote is left open."""
    feeds, returns, marks = chars == _LF, chars == _CR, chars == mark
    bounds = feeds | returns | marks
    ends = bounds.copy()
    ends[1:] &= ~(feeds[1:] & returns[:-1])
    if mark == _SPACE:
        ends[1:] &= ~(marks[1:] & bounds[:-1])
    if not (quotes := chars == _QUOTE).any():
        return np.flatnonzero(ends), False
    quoted = _quoted(chars, quotes, bounds)
    return np.flatnonzero(ends & ~quoted), bool(quoted[-1])


def _quoted(chars: np.ndarray, quotes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Which characters are within quotes.

    An even run of quotes changes nothing. An odd one closes an open quote. If none is open, it
    opens one at the start of a field, and is plain text elsewhere, as in 5" or O"Neil.
    """
    runs = np.flatnonzero(np.diff(quotes, append=False))
    before = runs[::2][(runs[1::2] - runs[::2]) & 1 == 1]
    leading = bounds[before]
    if (padded := (chars[before] == _SPACE) & ~leading).any():
        spaces = chars == _SPACE
        solid = np.flatnonzero(spaces[1:] & ~spaces[:-1])
        leading[padded] = bounds[solid[np.searchsorted(solid, before[padded]) - 1]]
    # After a run that cannot open, none is open; from there on they open and close in turn.
    number = np.arange(1, len(before) + 1, dtype=np.int32)
    is_open = (number - np.maximum.accumulate(number * ~leading)) & 1 == 1
    return np.repeat(np.append(False, is_open), np.diff(before, prepend=-1, append=len(chars) - 1))


class Fields:
    """Numbers the fields of each block, and at last says which numbers have the same text."""

    def __init__(self, separator: str) -> None:
        self._separator, self._count = separator, 0
        self._seen: defaultdict[int, list[tuple[int, np.ndarray]]] = defaultdict(list)

    def numbers(self, block: Block) -> np.ndarray:
        """Fields are compared as rows of 1, 2, 4 or more machine words, whichever they fit."""
        longest, numbers = int(block.sizes.max()), np.empty(len(block.sizes), np.int32)
        data, least, width = block.data + bytes(longest + _WORD), 0, _WORD
        while least <= longest:
            if len(own := np.flatnonzero((block.sizes >= least) & (block.sizes <= width))):
                words = _words(data, block.starts[own], width)
                words |= _words(bytes(width) + _PAD * width, width - block.sizes[own], width)
                index, distinct = _distinct(words)
                numbers[own] = index + self._count
                self._seen[width].append((self._count, distinct))
                self._count += len(distinct)
            least, width = width + 1, 2 * width
        return numbers

    def texts(self) -> tuple[list[str], np.ndarray]:
        """The distinct fields as they are written, and each number's index into them."""
        texts, places = list[str](), np.empty(self._count, np.int32)
        while self._seen:
            _, seen = self._seen.popitem()
            index, distinct = _distinct(np.concatenate([words for _, words in seen]))
            numbers = [np.arange(first, first + len(words)) for first, words in seen]
            places[np.concatenate(numbers)] = index + len(texts)
            ends = np.full(len(distinct), _END[0], np.uint8)
            data = np.column_stack([distinct.view(np.uint8), ends]).tobytes().translate(None, _PAD)
            data = data.replace(_SEPARATOR, _encoded(self._separator))
            texts += data[:-1].decode(errors="surrogateescape").split(chr(0xDC00 + _END[0]))
        return texts, places


def _words(data: bytes, starts: np.ndarray, width: int) -> np.ndarray:
    """A row for the `width` bytes from each start."""
    windows = np.ndarray(len(data) - width + 1, f"V{width}", data, strides=(1,))
    # `take` is the quicker, but first copies every window.
    found = windows.take(starts) if 4 * len(windows) < len(starts) else windows[starts]
    return found.view(np.uint64).reshape(len(starts), -1)


def _distinct(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's index into the distinct rows, and those."""
    if words.shape[1] == 1:
        index, keys = pd.factorize(words.ravel())
        return index, keys[:, None]
    mixed = words * _MIXER
    mixed ^= mixed >> 32
    index, keys = pd.factorize(mixed @ np.cumprod(np.full(words.shape[1], _MIXER)))
    examples = np.empty(len(keys), np.intp)
    examples[index] = np.arange(len(index))
    distinct = words.take(examples, axis=0)
    if not np.array_equal(distinct.take(index, axis=0), words):  # Two rows share a hash.
        distinct, index = np.unique(words, axis=0, return_inverse=True)
    return index, distinct
