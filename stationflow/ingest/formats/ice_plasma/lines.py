"""The lines under an ICE plasma wave header as numbers, however they are separated or wrapped."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import Mask, Times
from stationflow.ingest.formats.common.lazy_polars import pl

SUBHEADER_FLAG = -99

# Fortran writes exponents with D. These are rare, so replacing each is faster than `translate`.
_PLAIN = {bytes([other]): b" " for other in b",;\t\r\v\f"} | {b"D": b"E", b"d": b"E"}
_DECIMAL_COMMAS = re.compile(
    rb"\n *+\d++(?:,\d++)?+(?:[ \t;]++[-+]?+\d++(?:,\d++)?+(?:[EeDd][-+]?+\d++)?+)++[ ;]*+(?=\n)"
)
_TRAILING_SEPARATORS = re.compile(rb"[,;][,; \t]{0,200}+\n")
_EMPTY_CELL = re.compile(rb"[,;](?=[ \t]{0,40}+[,;])")
_NUMBER_SHAPE = re.compile(rb"[-+]?\d*(\.\d*)?(E[-+]?\d*)?", re.IGNORECASE)
# No spectral density comes near this, so a line that starts with more starts with a time.
_SURELY_A_TIME_MS = 10_000


@dataclass(frozen=True)
class Lines:
    """The lines that are not blank."""

    numbers: NDArray[np.float64]
    """Every word in order; NaN if it is no number."""
    starts: Times
    """Each line's first place in `numbers`."""
    counts: Times
    indices: Times
    """Each line's place in the text, from 0."""

    @property
    def firsts(self) -> NDArray[np.float64]:
        return self.numbers[self.starts]

    def take(self, chosen: Mask | slice) -> "Lines":
        return Lines(self.numbers, self.starts[chosen], self.counts[chosen], self.indices[chosen])

    def table(self, width: int) -> NDArray[np.float64]:
        """The numbers, indexed by column and then by line. Short lines are padded with zeros."""
        columns = np.arange(width)[:, None]
        return np.where(
            columns < self.counts, self.numbers.take(self.starts + columns, mode="clip"), 0
        )

    def nonzero_from(self, column: int) -> Mask:
        """The lines with anything but zeros in this column or a later one."""
        so_far = np.append(0, (self.numbers != 0).cumsum())
        ends = self.starts + self.counts
        found: Mask = so_far[ends] > so_far[np.minimum(self.starts + column, ends)]
        return found


def split(data: bytes) -> Lines:
    """Splits whole lines into numbers."""
    text = _with_blanks(data)
    numbers = _numbers(text)
    characters = np.frombuffer(text, np.uint8)
    line_end = characters == ord("\n")
    blank = line_end | (characters == ord(" "))
    word_ends = np.flatnonzero(blank[1:] & ~blank[:-1])
    words_so_far = np.searchsorted(word_ends, np.flatnonzero(line_end))
    counts = np.diff(words_so_far, prepend=0)
    filled = np.flatnonzero(counts)
    return Lines(numbers, (words_so_far - counts)[filled], counts[filled], filled)


def unwrapped(lines: Lines, width: int) -> Lines:
    """Joins a line of fewer than `width` words with the lines that continue it."""
    short = np.flatnonzero((lines.counts < width) & (lines.firsts != SUBHEADER_FLAG)).tolist()
    counts, kept = lines.counts.copy(), np.ones(len(lines.counts), bool)
    head, time, previous = 0, 0.0, -2
    for line, first in zip(short, lines.firsts[short].tolist(), strict=True):
        is_time = first >= _SURELY_A_TIME_MS or (first > time and first.is_integer())
        if line == previous + 1 and not is_time and counts[head] < width:
            counts[head] += counts[line]
            kept[line] = False
        else:
            head, time = line, first
        previous = line
    return Lines(lines.numbers, lines.starts, counts, lines.indices).take(kept)


def ends_in_a_whole_number(line: bytes, line_before: bytes) -> bool:
    """Whether the last number of an unterminated line is written like the others."""
    *others, last = _with_blanks(line).split()
    models = others[1:] + _with_blanks(line_before).split()[1:]
    shapes = [_shape(word) for word in models if _is_zero(word) == _is_zero(last)]
    decimals, exponent = _shape(last)
    if exponent >= len("E-00"):
        return True
    if _is_zero(last):
        return (decimals, exponent) in shapes
    return bool(shapes) and all(exponent >= e and decimals >= d for d, e in shapes)


def _is_zero(word: bytes) -> bool:
    return not word.strip(b"0.+-Ee")


def _shape(word: bytes) -> tuple[int, int]:
    """The lengths of the fraction and of the exponent."""
    found = _NUMBER_SHAPE.match(word)
    return (len(found[1] or b""), len(found[2] or b"")) if found else (0, 0)


def _with_blanks(data: bytes) -> bytes:
    if not data.isascii():
        data = data.replace("\u00a0".encode(), b" ")
    data = data.replace(b'"', b"")
    # Often only the subheader has a comma, and the lines after it need no search.
    last = max(data.rfind(b","), data.rfind(b";"))
    end = data.find(b"\n", last + 1) + 1 or len(data)
    data = _as_plain_cells(data[:end]) + data[end:]
    for other, plain in _PLAIN.items():
        data = data.replace(other, plain)
    return data


def _as_plain_cells(data: bytes) -> bytes:
    """Fills empty cells with a zero, and turns decimal commas into points."""
    if b",," in data.translate(bytes.maketrans(b";", b","), b" \t"):
        data = _EMPTY_CELL.sub(rb"\g<0>0", _TRAILING_SEPARATORS.sub(b"\n", data))
    return _DECIMAL_COMMAS.sub(lambda line: line[0].replace(b",", b"."), b"\n" + data)[1:]


def _numbers(text: bytes) -> NDArray[np.float64]:
    words = pl.Series([text.replace(b"\n", b" ").decode()]).str.split(" ")[0]
    numbers: NDArray[np.float64] = (
        words.filter(words != "").cast(pl.Float64, strict=False).to_numpy()
    )
    return np.where(np.isinf(numbers), np.nan, numbers)
