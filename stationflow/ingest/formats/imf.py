"""IMF 1.22 and 1.23, INTERMAGNET's text for minute values: a header and 30 lines to each hour."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stationflow.core.batch import DAY, HOUR, MINUTE, Batch, single
from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.geomagnetic import KINDS, MONTHS, field_batch, position
from stationflow.ingest.formats.common.interface import Chunk, Decoded, Format, Source
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.common.text import LineCutter, head_lines

LINES_AN_HOUR = 30
NOT_RECORDED = 888888  # 999999 is "missing".

_DATE = rf"(?P<month>{'|'.join(MONTHS)})(?P<day>[ \d]\d)(?P<year>\d\d)"
_HEADER = re.compile(
    rf"(?P<station>[A-Z0-9]{{3}}) +{_DATE} +(?P<doy>\d{{1,3}}) +(?P<hour>\d\d?)"
    r" +(?P<elements>[A-Z]{3,4}) +(?P<type>[A-Z]) +(?P<gin>\w{3})"
    r"(?: +(?P<colatitude>[ \d]{3}\d)(?P<longitude>[ \d]{3}\d) +(?P<decbas>-?\d{1,6})\b)?",
    re.IGNORECASE | re.ASCII,
)
_VALUES = re.compile(r"[-+]?\d{1,7}(?:(?: +[-+]?|-)\d{1,7}){7}", re.ASCII)
_LINE_WIDTH = 62
_DETECTION_LINES = 40
_NO_HEADER = "expected an IMF header, as in `OTT JAN2120 021 00 XYZF R OTT 04462845 000000`"


class Station(NamedTuple):
    """What consecutive hours share."""

    code: str
    elements: str
    kind: str
    facts: tuple[tuple[str, float | str | None], ...]


class Line(NamedTuple):
    """One data line, which holds two minutes of four elements."""

    station: Station
    time: int
    values: list[int]


def _hour(header: re.Match[str], line: int, tally: Tally) -> tuple[Station, int] | None:
    """The station and the hour's start, unless the header names a time that does not exist."""
    year = int(header["year"]) + (1900 if header["year"] >= "69" else 2000)
    try:
        day = date(year, MONTHS.index(header["month"].upper()) + 1, int(header["day"]))
    except ValueError:
        return None
    if int(header["hour"]) > 23:
        return None
    if int(header["doy"]) != day.timetuple().tm_yday:
        tally.warn("the day of the year does not match the date; the date is used", line=line)
    elements, kind = header["elements"].upper(), KINDS.get(header["type"].lower(), "unknown")
    facts: dict[str, float | str | None] = {"elements": elements, "kind": kind}
    facts["gin"] = header["gin"]
    if header["decbas"]:
        colatitude, longitude = (
            int(header[key].replace(" ", "0")) for key in ("colatitude", "longitude")
        )
        facts |= position((900 - colatitude) / 10, longitude / 10) if colatitude else {}
        facts["decbas_arcmin"] = int(header["decbas"]) / 10
    station = Station(header["station"].upper(), elements, kind, tuple(facts.items()))
    return station, (day - date(1970, 1, 1)).days * DAY + int(header["hour"]) * HOUR


def _plain(line: str) -> str:
    return line.replace("\t", " ").replace("\u00a0", " ").strip(' "')


@dataclass
class _Decoder:
    cutter: LineCutter = field(default_factory=LineCutter)
    station: Station | None = None
    start: int | None = None
    """The start of the hour that is being read."""
    lines: int = LINES_AN_HOUR
    """How many lines that hour has had. Only their order tells their minutes."""
    described: Station | None = None
    last_record_offset: int = 0

    def __call__(self, chunk: Chunk) -> Decoded:
        text, tally = self.cutter.cut(chunk), Tally()
        found: list[Line] = []
        for number, written in enumerate(text.lines(), text.first_line):
            line = _plain(written)
            if header := _HEADER.match(line):
                self._open_hour(header, number, tally)
            elif line and (self.station or _VALUES.fullmatch(line)):  # Any other line is a title.
                cut = text.unterminated and len(written) < _LINE_WIDTH
                found += self._values("" if cut else line, number, tally)
        if found:
            self.last_record_offset = chunk.offset + text.used
        record_errors.limit_damage(self.last_record_offset, chunk.offset + text.used)
        if chunk.final and chunk.head and not self.station:
            tally.lose(_NO_HEADER, line=1)
        return Decoded(text.used, list(self._batches(found)), tally.problems())

    def _open_hour(self, header: re.Match[str], line: int, tally: Tally) -> None:
        if 0 < self.lines < LINES_AN_HOUR:
            cause = f"the hour before this header has {self.lines} lines of {LINES_AN_HOUR}"
            tally.lose(f"{cause}: values after a lost line are stamped too early", line=line)
        if not (hour := _hour(header, line, tally)):
            self.lines = LINES_AN_HOUR
            tally.lose(_NO_HEADER, line=line)
            return
        if hour[0] == self.station and self.start is not None and hour[1] <= self.start:
            tally.warn(record_errors.REPEATED, line=line)
        (self.station, self.start), self.lines = hour, 0

    def _values(self, line: str, number: int, tally: Tally) -> Iterator[Line]:
        if self.station is None or self.start is None or self.lines == LINES_AN_HOUR:
            tally.lose(_NO_HEADER, line=number)
            return
        if _VALUES.fullmatch(line):
            values = [int(word) for word in line.replace("-", " -").split()]
            yield Line(self.station, self.start + self.lines * 2 * MINUTE, values)
        else:
            tally.lose("expected eight whole numbers, for two minutes", line=number)
        self.lines += 1

    def _batches(self, found: list[Line]) -> Iterator[Batch]:
        for station, run in groupby(found, lambda line: line.station):
            _, starts, words = zip(*run, strict=True)
            if station != self.described:
                self.described = station
                tags = {"station": station.code}
                yield single("station_info", tags, starts[0] // DAY * DAY, dict(station.facts))
            values = np.array(words, np.float64).reshape(-1, 4).T
            values[np.isin(np.abs(values), (999999, 9999999, NOT_RECORDED))] = np.nan
            elements = {
                letter: column / (100 if letter in "DI" else 10)
                for letter, column in zip(station.elements, values, strict=False)
            }
            times = (np.array(starts)[:, None] + (0, MINUTE)).ravel()
            yield field_batch(
                station.code,
                station.kind,
                60,
                times,
                elements,
                None,
                dict(station.facts).get("lon"),
            )


def _recognises(source: Source) -> bool:
    return any(
        _HEADER.match(_plain(line[:200])) for line in head_lines(source.head)[:_DETECTION_LINES]
    )


FORMAT = Format(
    name="imf",
    recognises=_recognises,
    decoder=lambda source: _Decoder(),
)
