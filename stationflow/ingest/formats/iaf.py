"""INTERMAGNET archive format (IAF), versions 1.00 to 2.11: one record of 5,888 words a day."""

import calendar
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from itertools import groupby
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import DAY, HOUR, SECOND, Batch, Column, Mask, Times, single
from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.geomagnetic import field_batch, k_batch, position
from stationflow.ingest.formats.common.interface import Chunk, Decoded, Format, FormatError, Source
from stationflow.ingest.formats.common.record_errors import Damage, Tally

HEADER = np.dtype(
    [
        ("station", "S4"),
        ("year_and_day", "<i4"),
        ("colatitude", "<i4"),
        ("longitude", "<i4"),
        ("elevation", "<i4"),
        ("elements", "S4"),
        ("origin", "S4"),
        ("d_conversion", "<i4"),
        ("quality", "S4"),
        ("instrument", "S4"),
        ("k9", "<i4"),
        ("sampling_ms", "<i4"),
        ("sensor_orientation", "S4"),
        ("publication_date", "S4"),
        ("version", "u1"),
        ("data_type", "u1"),
        ("reserved", "V6"),
    ]
)
RECORD = np.dtype(
    [
        ("header", HEADER),
        ("minutes", "<i4", (4, 1440)),
        ("hours", "<i4", (4, 24)),
        ("day", "<i4", (4, 1)),
        ("k", "<i4", 8),
        ("institute", "V16"),
    ]
)

NOT_RECORDED = 888888  # 999999 is "missing", and real files also hold -2147483648.
UNKNOWN = -99999  # In a header word.
VERSIONS = {0: "1.00", 1: "1.10", 2: "2.00", 3: "2.10", 4: "2.11"}

_ELEMENTS = re.compile(rb"(?:XYZ|HDZ)[FG \0]|[ \0](?:XYZ|HDZ)")
_ELEMENTS_EITHER_WAY = re.compile(rb"XYZ|HDZ|ZYX|ZDH")
_TEXT_WORDS = (0, 5, 6, 8, 9, 12, 13, 14)
_STATION = re.compile(r"[A-Z0-9]{3,4}")
_ELEMENTS_AT = 20
_EXPECTED = "expected a station code, a date, and elements such as XYZF or HDZF"
_BYTE_ORDERS: tuple[Literal["<", ">"], ...] = ("<", ">")
# No field at the Earth's surface comes near this, so a G below it is minus F, not a difference.
_MINUS_F_BELOW_NT = -10_000


@dataclass(frozen=True)
class Layout:
    """What consecutive records share when they can be decoded together."""

    byte_order: Literal["<", ">"]
    station: str
    elements: str
    kind: str
    facts: tuple[tuple[str, float | str | None], ...]


@dataclass(frozen=True)
class Day:
    """The position, date and layout of one day record."""

    offset: int
    start: int
    layout: Layout


def _text(word: bytes) -> str:
    return word.decode("latin-1").strip(" \0")


def _day_start(year_and_day: int) -> int | None:
    year, day = divmod(year_and_day, 1000)
    if not (1800 <= year <= 2200 and 1 <= day <= 365 + calendar.isleap(year)):
        return None
    return ((date(year, 1, 1) - date(1970, 1, 1)).days + day - 1) * DAY


def _in_reading_order(header: bytes) -> bytes:
    """The header with its text words in reading order. Some writers store them backwards."""
    if _ELEMENTS.match(header, _ELEMENTS_AT):
        return header
    words = [header[at : at + 4] for at in range(0, len(header), 4)]
    return b"".join(word[::-1] if n in _TEXT_WORDS else word for n, word in enumerate(words))


def _day_at(data: bytes, offset: int) -> Day | None:
    """The record whose header is at `offset`, if that is a header."""
    if not 0 <= offset <= len(data) - HEADER.itemsize:
        return None
    header = data[offset : offset + HEADER.itemsize]
    for byte_order in _BYTE_ORDERS:
        start = _day_start(*struct.unpack_from(f"{byte_order}i", header, 4))
        # Only the date changes from day to day.
        if start is not None and (
            layout := _layout(header[:4] + bytes(4) + header[8:], byte_order)
        ):
            return Day(offset, start, layout)
    return None


@lru_cache(maxsize=256)
def _layout(undated_header: bytes, byte_order: Literal["<", ">"]) -> Layout | None:
    words = _in_reading_order(undated_header)
    header = np.frombuffer(words, HEADER.newbyteorder(byte_order))[0]
    station = _text(header["station"]).upper()
    if not (_ELEMENTS.match(words, _ELEMENTS_AT) and _STATION.fullmatch(station)):
        return None
    quasi = header["version"] == 4 and header["data_type"] == 1
    kind = "quasi-definitive" if quasi else "definitive"
    facts = tuple({**_facts(header), "kind": kind}.items())
    return Layout(byte_order, station, _text(header["elements"]), kind, facts)


def _facts(header: np.void) -> dict[str, float | str | None]:
    def number(word: str) -> int | None:
        value = int(header[word])
        return None if value == UNKNOWN or abs(value) >= NOT_RECORDED else value

    colatitude, longitude = number("colatitude"), number("longitude")
    place = {}
    # A colatitude of zero is a blank word, and not the North Pole.
    if colatitude and longitude is not None:
        place = position((90_000 - colatitude) / 1000, longitude / 1000)
    texts = (
        "elements",
        "origin",
        "quality",
        "instrument",
        "sensor_orientation",
        "publication_date",
    )
    return {
        **place,
        "elevation_m": number("elevation"),
        "d_conversion": number("d_conversion"),
        "k9_nt": number("k9"),
        "sampling_ms": number("sampling_ms"),
        "version": VERSIONS.get(int(header["version"])),
        **{word: _text(header[word]) for word in texts},
    }


def _elements(letters: str, words: NDArray[np.int32]) -> dict[str, Column]:
    """The elements by letter. `words` is indexed by day, element and time, in tenths of a unit."""
    values = words.transpose(1, 0, 2).astype(np.float64, order="C").reshape(4, -1)
    values[(values >= NOT_RECORDED) | (values <= -NOT_RECORDED)] = np.nan
    values /= 10
    elements = dict(zip(letters, values, strict=False))
    if "G" in elements:
        minus_f = elements["G"] < _MINUS_F_BELOW_NT
        elements["F"] = np.where(minus_f, -elements["G"], np.nan)
        elements["G"][minus_f] = np.nan
    return elements


def _shows_factor(k_words: NDArray[np.int32]) -> Mask:
    """For each day, whether a word can only be K times ten."""
    return np.asarray(((k_words >= 10) & (k_words < 100)).any(axis=1))


def _batches(layout: Layout, records: NDArray[Any], starts: Times, k: Column) -> Iterator[Batch]:
    def times(step: int) -> Times:
        return (starts[:, None] + np.arange(0, DAY, step)).ravel()

    k9 = dict(layout.facts)["k9_nt"]
    k9_nt = k9 if isinstance(k9, int) and k9 > 0 else None
    for block, interval_s in (("minutes", 60), ("hours", 3600), ("day", 86400)):
        elements = _elements(layout.elements, records[block])
        stamps = times(interval_s * SECOND)
        yield field_batch(
            layout.station,
            layout.kind,
            interval_s,
            stamps,
            elements,
            k9_nt,
            dict(layout.facts).get("lon"),
        )
    yield k_batch(layout.station, times(3 * HOUR), k)


def _next_header(data: bytes, after: int) -> int | None:
    for found in _ELEMENTS_EITHER_WAY.finditer(data, after + _ELEMENTS_AT + 1):
        for offset in (found.start() - _ELEMENTS_AT - 1, found.start() - _ELEMENTS_AT):
            if offset > after and _day_at(data, offset):
                return offset
    return None


def _is_unwritten(data: bytes) -> bool:
    """Whether zeros start inside this record, as in a copy that was laid out in advance.

    K may be 0 all day, and the last element absent, but no day's Z is 0. Some writers leave all
    means at 0, so there the last minute decides.
    """
    record, behind = np.frombuffer(data, RECORD, 1)[0], data[RECORD.itemsize :]
    if behind == bytes(HEADER.itemsize) and not record["k"][-1]:
        return True
    if record["day"][2:].any() or record["k"].any():
        return False
    return bool(record["hours"].any() or not record["minutes"][2:, -1].all())


def _runs(days: list[Day]) -> Iterator[tuple[Layout, list[Day]]]:
    """Groups the days into runs of adjacent records with one layout."""
    keyed = (((day.layout, day.offset - n * RECORD.itemsize), day) for n, day in enumerate(days))
    for (layout, _), run in groupby(keyed, lambda pair: pair[0]):
        yield layout, [day for _, day in run]


@dataclass
class _Decoder:
    k_has_factor: bool
    layout: Layout | None = None
    latest: int | None = None
    damage: Damage = field(default_factory=Damage)

    def __call__(self, chunk: Chunk) -> Decoded:
        tally = Tally()
        days, used = self._find_days(chunk, tally)
        if chunk.final and chunk.offset == 0 and chunk.data and not _day_at(chunk.data, 0):
            raise FormatError(f"not IAF, or cut inside its header: {_EXPECTED}", offset=0)
        batches: list[Batch] = []
        for layout, run in _runs(days):
            if layout != self.layout:
                tags = {"station": layout.station}
                batches.append(single("station_info", tags, run[0].start, dict(layout.facts)))
                self.layout = layout
            record = RECORD.newbyteorder(layout.byte_order)
            records = np.frombuffer(chunk.data, record, len(run), run[0].offset)
            k = self._k(records, chunk.offset + run[0].offset, tally)
            batches += _batches(layout, records, np.array([day.start for day in run]), k)
        return Decoded(used, batches, tally.problems())

    def _k(self, records: NDArray[Any], offset: int, tally: Tally) -> Column:
        """The K indices. They are stored times ten, with a finer digit before 1994, but not in all
        files."""
        words, early = records["k"], records["header"]["year_and_day"] < 1994_000
        with_factor = np.logical_or.accumulate(_shows_factor(words)) | self.k_has_factor
        self.k_has_factor = bool(with_factor[-1])
        if ((words > 0) & (words < 10))[early & ~with_factor].any():
            tally.warn(
                "no K word reaches 10, so K is read without its factor of ten", offset=offset
            )
        k = np.where((words >= 10) | (early & with_factor)[:, None], words // 10, words)
        return np.where((words >= 0) & (k <= 9), k, np.nan).ravel()

    def _find_days(self, chunk: Chunk, tally: Tally) -> tuple[list[Day], int]:
        data, at, days = chunk.data, 0, []
        while len(data) - at >= RECORD.itemsize:
            day, end = _day_at(data, at), at + RECORD.itemsize
            following = end if day and _day_at(data, end) else _next_header(data, at)
            if day:
                self.damage.since = None
            unwritten = day is not None and _is_unwritten(data[at : end + HEADER.itemsize])
            if unwritten and following is None:
                if chunk.final:
                    cause = "the day record ends in zeros, as if its copy broke off"
                    raise FormatError(cause, offset=chunk.offset + at)
                break
            if day and not unwritten and (following is None or following >= end):
                if self.latest is not None and day.start <= self.latest:
                    tally.warn(record_errors.REPEATED, offset=chunk.offset + at)
                days.append(day)
                at, self.latest = end, day.start
                continue
            resume = len(data) - HEADER.itemsize if following is None else following
            cause = "the day record is cut short" if day else f"no day record here: {_EXPECTED}"
            self.damage.skip(chunk.offset + at, chunk.offset + resume, cause, tally)
            at = resume
        reported = chunk.final and self.damage.since is not None and not _day_at(data, at)
        return days, len(data) if reported else at


def _decoder(source: Source) -> _Decoder:
    """Makes a decoder. It looks at all the first days for K's factor, since one may have only K
    0."""
    day = _day_at(source.head, 0)
    layout = RECORD.newbyteorder(day.layout.byte_order if day else "<")
    records = np.frombuffer(source.head, layout, len(source.head) // RECORD.itemsize)
    return _Decoder(bool(_shows_factor(records["k"]).any()))


def _recognises(source: Source) -> bool:
    return _day_at(source.head, 0) is not None


FORMAT = Format(
    name="iaf",
    recognises=_recognises,
    decoder=_decoder,
    names=r"[a-z0-9]{3}\d\d(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\.bin",
)
