"""DKA files: a year of K indices as text, eight to a day."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from math import floor, isnan, nan

import numpy as np

from stationflow.core.batch import DAY, HOUR, Batch, single
from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.geomagnetic import MONTHS, k_batch, position
from stationflow.ingest.formats.common.interface import Chunk, Decoded, Format, FormatError, Source
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.common.text import LineCutter, head_lines

MAX_HEADER_LINES = 200
MAX_BAD_LINES = 10_000

_NAME = re.compile(r"([a-z0-9]{3})(?:\d\d|\d{4})k\.dka", re.IGNORECASE)
_ROW = re.compile(
    rf"(\d\d?)-({'|'.join(MONTHS)})-(\d\d|\d{{4}})((?: -?\d{{1,5}}(?:\.\d*)?){{9,12}})", re.ASCII
)
_COLUMN_LINE = re.compile(r"DA\w?-MON-Y")
_LIKE_A_ROW = re.compile(r"\d\d?(-|$)|.*?( -?\d+){6}")
_YEAR = re.compile(r"(?<![\d.=])(?<!= )(18[4-9]\d|19\d\d|2[01]\d\d)(?![\d.]| ?NT)")
_ONLY_NUMBERS = re.compile(r"[-\d .:]*")
_K9 = re.compile(r"K-?9\D{0,12}(\d{1,5})")
_DEGREES = r"ITUDE[^-\d\n]{0,9}(-?\d{1,3}(?:\.\d*)?)[ °]*([NSEW]\b)?"
_NO_ROW = "a line that is not a row is skipped"
_EXPECTED = "expected DD-MON-YY, the day of the year, eight K indices and their sum"


@dataclass(frozen=True)
class Header:
    """The station, year and facts in a DKA header."""

    station: str
    year: int | None
    has_sums: bool
    facts: dict[str, float | None]


def _plain(line: str) -> str:
    """The line in capitals, with one blank between words."""
    if ";" in line or line.count(",") < 8:
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return " ".join(re.sub(r'[",;]', " ", line).upper().split())


def _is_prose(line: str) -> bool:
    return bool(_COLUMN_LINE.match(line)) or not _LIKE_A_ROW.match(line[:200])


def _header(lines: Sequence[str], name: str, earlier: Header | None) -> Header:
    def degrees(axis: str) -> float | None:
        found = re.search(axis + _DEGREES, text)
        return float(found[1]) * (-1 if found[2] in ("S", "W") else 1) if found else None

    text = "\n".join(lines)
    columns = next(filter(_COLUMN_LINE.match, lines), "SK")
    # An address can hold a number like a year, so the line about the K indices comes first.
    about_k = [line for line in lines if re.search(r"\bK\b|K9", line)]
    year, k9 = _YEAR.search("\n".join([*about_k, *lines])), _K9.search(text)
    facts = {**position(degrees("LAT"), degrees("LONG")), "k9_nt": float(k9[1]) if k9 else None}
    station = _station(lines, name) or (earlier.station if earlier else "")
    return Header(
        station, int(year[1]) if year else None, "SK" in columns or "SUM" in columns, facts
    )


def _station(lines: Sequence[str], name: str) -> str:
    """The station code. It stands alone on a line, before the station's name, or in the file
    name."""
    named = found[1].upper() if (found := _NAME.fullmatch(name)) else ""
    if named and any(named in re.findall(r"\w+", line) for line in lines):
        return named
    alone = [line for line in lines if re.fullmatch(r"[A-Z0-9]{3}|[A-Z][A-Z0-9]{3}", line)]
    leading = [line[:3] for line in lines if re.match(r"[A-Z]{3} \D+$", line)]
    return alone[-1] if alone else named or (leading[-1] if leading else "")


def _date(row: re.Match[str], near_year: int | None) -> date | None:
    year = int(row[3])
    if len(row[3]) == 2:
        earliest = (near_year or 2000) - 50
        year = earliest + (year - earliest) % 100
    try:
        return date(year, MONTHS.index(row[2]) + 1, int(row[1])) if 1800 <= year < 2200 else None
    except ValueError:
        return None


@dataclass
class _Decoder:
    name: str
    cutter: LineCutter = field(default_factory=LineCutter)
    header: Header | None = None
    prose: dict[int, str] = field(default_factory=dict)
    """The lines since the last row, by number: a header, if files were joined."""
    latest: date | None = None
    last_record_offset: int = 0
    bad_lines: int = 0

    def __call__(self, chunk: Chunk) -> Decoded:
        if self.bad_lines > MAX_BAD_LINES:
            cause = f"given up after more than {MAX_BAD_LINES} bad lines in a row"
            raise FormatError(cause, line=self.cutter.next_line)
        text, tally = self.cutter.cut(chunk), Tally()
        batches: list[Batch] = []
        days: dict[str, list[tuple[int, list[float]]]] = {}
        for number, written in enumerate(text.lines(), text.first_line):
            line = written and _plain(written)
            if row := _ROW.fullmatch(line):
                header, is_new = self._current_header(tally)
                if day := self._day(row, header, number, text.unterminated, tally):
                    self.bad_lines = 0
                    days.setdefault(header.station, []).append(day)
                    if is_new:
                        tags = {"station": header.station}
                        batches.append(single("station_info", tags, day[0], header.facts))
            elif line and len(self.prose) < MAX_HEADER_LINES and _is_prose(line):
                self.prose[number] = line[:200]
            elif line:
                self._lose(number, tally)
        if days:
            self.last_record_offset = chunk.offset + text.used
        record_errors.limit_damage(self.last_record_offset, chunk.offset + text.used)
        if chunk.final and chunk.head:
            self._finish(tally)
        return Decoded(text.used, [*batches, *_k_batches(days)], tally.problems())

    def _finish(self, tally: Tally) -> None:
        if any(_COLUMN_LINE.match(line) and "8" in line for line in self.prose.values()):
            return  # A whole header may have no rows yet.
        if self.header is None:
            tally.lose("expected a DKA header with the line DA-MON-YR, or rows", line=1)
        elif self.prose:
            tally.warn(_NO_ROW, line=min(self.prose), count=len(self.prose))

    def _lose(self, line: int, tally: Tally) -> None:
        tally.lose(_EXPECTED, line=line)
        self.bad_lines += 1

    def _current_header(self, tally: Tally) -> tuple[Header, bool]:
        """The header that the next row stands under, and whether that row is its first."""
        prose, self.prose = self.prose, {}
        lines = list(prose.values())
        if self.header is None or any(map(_COLUMN_LINE.match, lines)):
            self.header = _header(lines, self.name, self.header)
            return self.header, True
        if prose:
            tally.warn(_NO_ROW, line=min(prose), count=len(prose))
        return self.header, False

    def _day(
        self, row: re.Match[str], header: Header, line: int, unterminated: bool, tally: Tally
    ) -> tuple[int, list[float]] | None:
        day = _date(row, header.year)
        day_of_year, *numbers = map(float, row[4].split())
        written, sums = numbers[:8], numbers[8:9]
        # Without a sum behind it, a last 9 may be the start of 999.
        if not day or (not sums and (header.has_sums or (unterminated and written[-1] == 9))):
            self._lose(line, tally)
            return None
        # Missing is -1, -9, 99 or 999. Old files have decimals.
        indices = [floor(k + 0.5) if 0 <= k < 9.5 else nan for k in written]
        if day_of_year != day.timetuple().tm_yday:
            tally.warn("the day of the year does not match the date; the date is used", line=line)
        if sums and not isnan(sum(indices)) and abs(sums[0] - sum(written)) > 0.5:
            tally.warn("SK is not the sum of the day's K indices", line=line)
        if self.latest and day <= self.latest:
            tally.warn(record_errors.REPEATED, line=line)
        self.latest = day
        return (day - date(1970, 1, 1)).days * DAY, indices


def _k_batches(days: dict[str, list[tuple[int, list[float]]]]) -> Iterator[Batch]:
    for station, rows in days.items():
        midnights, indices = map(np.array, zip(*rows, strict=True))
        yield k_batch(
            station, (midnights[:, None] + np.arange(0, DAY, 3 * HOUR)).ravel(), indices.ravel()
        )


@lru_cache(maxsize=256)
def _signs(start: str) -> tuple[bool, bool, bool]:
    """Whether a line is a title, the line of columns, and a row."""
    line = _plain(start)
    is_title = "K-INDEX" in line or bool(_K9.search(line))
    return is_title, bool(_COLUMN_LINE.match(line)), bool(_ROW.fullmatch(line))


def _recognises(source: Source) -> bool:
    lines = head_lines(source.head)[:40]
    signs = [_signs(line[:200]) for line in lines if not _ONLY_NUMBERS.fullmatch(line)]
    has_title, has_columns, has_row = map(any, zip((False,) * 3, *signs, strict=True))
    return has_columns or (has_title and has_row)


FORMAT = Format(
    name="dka",
    recognises=_recognises,
    decoder=lambda source: _Decoder(source.name),
    names=r".*\.dka",
)
