"""The data rows of an IAGA-2002 file.

Rows in the standard 70 columns are decoded all at once. Any other line is read by itself.
"""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stationflow.core.batch import DAY, MINUTE, SECOND, Mask, Times
from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.record_errors import Tally

STAMP = b"0000-00-00 00:00:00.000 000   "
VALUE_WIDTH, COLUMNS = 10, 4
WIDTH = len(STAMP) + COLUMNS * VALUE_WIDTH
NOT_OBSERVED = 88888  # 99999 is "missing", which old files write as 99999.90 or 99999.99.

_FEW_LINES_BYTES = 40 * WIDTH
_STANDARD_ROW = re.compile(rb"[-\d]{10} [:.\d]{12} \d{3}(?: +-?\d*\.\d\d){4}")
_ROW = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)[T\s,;]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?Z?"
    r"[\s,;]+(\d{1,3})([\s,;].*)",
    re.ASCII,
)
_VALUES = re.compile(r"(?:\s+(?:[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan))+", re.I | re.A)
_EXPECTED = "expected YYYY-MM-DD hh:mm:ss.sss, the day of the year and {} values"
_YEARS = range(1700, 2250)


class Rows(NamedTuple):
    """Parsed data rows: their line numbers, times and values."""

    lines: Times
    times: Times
    values: NDArray[np.float64]
    """The values, indexed by column and then by row."""

    def take(self, rows: slice | Times | Mask) -> "Rows":
        return Rows(self.lines[rows], self.times[rows], self.values[:, rows])

    def then(self, later: "Rows") -> "Rows":
        return Rows(*(np.hstack(pair) for pair in zip(self, later, strict=True)))


def is_standard(line: bytes) -> bool:
    """Whether this is a row of full length, which cannot have been cut."""
    return len(line) == WIDTH and _STANDARD_ROW.fullmatch(line) is not None


def looks_whole(line: str) -> bool:
    """Whether an unterminated line ends in a number with as many decimals as the one before it."""
    found = re.search(r'[.,](\d\d+)[\s",;]+-?\d*[.,](\d\d+)[\s"]*$', line[-80:])
    return found is not None and len(found[2]) >= len(found[1])


def is_row(line: str) -> bool:
    return _ROW.match(line.lstrip(' \t"')) is not None


def parse_rows(data: bytes, first_line: int, columns: int, tally: Tally) -> Rows:
    """Parses whole lines. Fill values become NaN, and lines that are not rows go to `tally`."""
    if len(data) < _FEW_LINES_BYTES or columns != COLUMNS:
        rows = _one_by_one(list(enumerate(data.split(b"\n"), first_line)), columns, tally)
    else:
        rows, others = _all_at_once(data, first_line)
        if others:
            rows = rows.then(_one_by_one(others, columns, tally))
            rows = rows.take(rows.lines.argsort())
    rows.values[abs(rows.values) >= NOT_OBSERVED] = np.nan
    return rows


@lru_cache(maxsize=1024)
def _day(year: int, month: int, day: int) -> tuple[int, int] | None:
    """A date's start, and its day of the year."""
    try:
        found = date(year, month, day)
    except ValueError:
        return None
    start = (found - date(1970, 1, 1)).days * DAY
    return (start, found.timetuple().tm_yday) if year in _YEARS else None


def _one_by_one(lines: list[tuple[int, bytes]], columns: int, tally: Tally) -> Rows:
    numbers, times, table = [], [], []
    expected = _EXPECTED.format(columns)
    for number, raw in lines:
        line = raw.decode().replace('"', "").replace("\u00a0", " ").strip(" \t,;|")
        if not line or line[0] == "#":
            continue
        row = _ROW.match(line)
        values = _values(row[9], columns) if row and not _is_cut(line) else None
        if row and values and (time := _time(row, number, tally)) is not None:
            numbers.append(number)
            times.append(time)
            table.append(values)
        else:
            tally.lose(expected, line=number)
    by_column = np.array(table, np.float64).reshape(-1, columns).T
    return Rows(np.array(numbers, np.int64), np.array(times, np.int64), by_column)


def _is_cut(line: str) -> bool:
    """Whether a standard row stops inside its last number, as when its logger restarted."""
    last = WIDTH - VALUE_WIDTH
    if not last < len(line) < WIDTH or line[last - 3 : last + 1 : 3] != ". ":
        return False
    return line[-3] != "."


def _values(text: str, columns: int) -> list[float] | None:
    commas_separate = "." in text or text[0] == ","
    text = text.replace(";", " ").replace(",", " " if commas_separate else ".")
    words = text.split()
    return [*map(float, words)] if len(words) == columns and _VALUES.fullmatch(text) else None


def _time(row: re.Match[str], line: int, tally: Tally) -> int | None:
    year, month, day, hour, minute, second, fraction, day_of_year, _ = row.groups("0")
    found = _day(int(year), int(month), int(day))
    minutes, seconds, nanoseconds = (
        int(hour) * 60 + int(minute),
        int(second),
        int(fraction.ljust(9, "0")),
    )
    since_midnight = minutes * MINUTE + seconds * SECOND + nanoseconds
    leap = (hour, minute, second) == ("23", "59", "60")
    # 24:00:00.000 is legal, and is the next midnight.
    if not found or not (leap or (int(minute) < 60 and seconds < 60 and since_midnight <= DAY)):
        return None
    if leap:
        tally.warn(record_errors.LEAP_SECOND, line=line)
        return found[0] + DAY - record_errors.LEAP_SECOND_NS + nanoseconds // 1_000_000
    if int(day_of_year) != found[1] and since_midnight < DAY:
        tally.warn("the day of the year does not match the date; the date is used", line=line)
    return found[0] + since_midnight


def _all_at_once(data: bytes, first_line: int) -> tuple[Rows, list[tuple[int, bytes]]]:
    """The standard rows, and every other line that is not empty with its number."""
    characters = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(characters == ord("\n"))
    starts = np.append(0, ends[:-1] + 1)
    chosen = np.flatnonzero(ends - starts == WIDTH)
    if len(chosen) * (WIDTH + 1) == len(data):
        by_position = characters.reshape(-1, WIDTH + 1)[:, :WIDTH].T.copy()
    else:
        by_position = sliding_window_view(characters, WIDTH)[starts[chosen]].T.copy()
    times, good_stamps = _stamps(by_position[: len(STAMP)])
    fields = by_position[len(STAMP) :].reshape(COLUMNS, VALUE_WIDTH, -1).swapaxes(0, 1)
    values, good_values = _hundredths(fields)
    good = good_stamps & good_values.all(axis=0)
    rows = Rows(chosen + first_line, times, values / 100)
    left = ends > starts
    left[chosen[good]] = False
    places = zip(
        np.flatnonzero(left).tolist(), starts[left].tolist(), ends[left].tolist(), strict=True
    )
    others = [(first_line + index, data[start:end]) for index, start, end in places]
    return rows if good.all() else rows.take(good), others


def _integers(digits: NDArray[np.uint8]) -> NDArray[np.int32]:
    """The numbers whose digits run along the first axis."""
    numbers = np.zeros(digits.shape[1:], np.int32)
    for digit in digits:
        numbers *= 10
        numbers += digit
    return numbers


_TEMPLATE = np.frombuffer(STAMP, np.uint8)[:, None]
_HIGHEST = np.where(ord("0") == _TEMPLATE, 9, 0).astype(np.uint8)
# For each number of a stamp, what each of the stamp's characters counts in it.
_WEIGHTS = np.array(
    [
        [
            10 ** (run.end() - 1 - at) if run.start() <= at < run.end() else 0
            for at in range(len(STAMP))
        ]
        for run in re.finditer(b"0+", STAMP)
    ],
    np.float32,
)


def _stamps(text: NDArray[np.uint8]) -> tuple[Times, Mask]:
    digits = text - _TEMPLATE
    good = (digits <= _HIGHEST).all(axis=0)
    year, month, day, hour, minute, second, milli, day_of_year = (_WEIGHTS @ digits).astype(
        np.int32
    )
    firsts = np.flatnonzero(np.diff((year * 100 + month) * 100 + day, prepend=-1))
    dates = zip(year[firsts].tolist(), month[firsts].tolist(), day[firsts].tolist(), strict=True)
    days = np.array([_day(*each) or (0, -1) for each in dates], np.int64).reshape(-1, 2)
    midnight, true_day_of_year = days.T.repeat(np.diff(firsts, append=len(year)), axis=1)
    good &= (day_of_year == true_day_of_year) & (hour < 24) & (minute < 60) & (second < 60)
    milliseconds = ((hour * 60 + minute) * 60 + second) * 1000 + milli
    return midnight + milliseconds.astype(np.int64) * 1_000_000, good


def _hundredths(text: NDArray[np.uint8]) -> tuple[NDArray[np.int32], Mask]:
    """Reads Fortran's `1X,F9.2`. The first axis of `text` is the position in the field."""
    digits = text - np.uint8(ord("0"))
    digit, blank, minus = digits < 10, text == ord(" "), text == ord("-")
    point = VALUE_WIDTH - 3
    good = blank[0] & (text[point] == ord(".")) & digit[point + 1 :].all(axis=0)
    good &= (digit[1:point] | ((blank | minus)[1:point] & blank[: point - 1])).all(axis=0)
    numbers = _integers(np.delete(digits * digit, (0, point), axis=0))
    return np.where(minus.any(axis=0), -numbers, numbers), good
