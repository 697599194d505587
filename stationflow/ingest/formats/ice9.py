"""Ice-9 raw files of PBO laser strainmeters: a little-endian header, then big-endian records."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import SECOND, Batch, Mask, Times, single
from stationflow.core.profile import Channel, Profile
from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.interface import (
    Chunk,
    Decoded,
    Format,
    FormatError,
    Problem,
    Source,
)
from stationflow.ingest.formats.common.intervals import interval_tag
from stationflow.ingest.formats.common.record_errors import Damage, Tally


class Header(NamedTuple):
    """The fields of an Ice-9 file header."""

    version: int
    header_size: int
    end_marker: int
    last_sample_marker: int
    system_id: bytes
    sample_interval: int


class Latest(NamedTuple):
    """The record last decoded."""

    end: int = 0
    channels: int = 0
    unix_time: int = -(2**40)
    time: int | None = None


HEADER = struct.Struct("<4I4sI")
RECORD_HEADER = np.dtype(
    [
        ("unix_time", ">u4"),
        ("year", ">u2"),
        ("day_of_year", ">u2"),
        ("hour_minute_second", ">u2", 3),
        ("channels", ">u2"),
    ]
)
VOLTS_PER_COUNT = 20 / 65536
MAX_CHANNELS = 4096

_NAME = re.compile(r"\d{7}\.(?P<station>\w{1,8})\.(?P<interval>1s|5m)", re.IGNORECASE)
_NAMED_INTERVALS_S = {"1s": 1, "5m": 300}
_MAX_HEADER_BYTES = 64 << 10
_RECORDS_AT_ONCE = 4096
_DAY_S = 86400
_CLOCK_S = np.array([3600, 60, 1])
_YEAR_STARTS_S = np.arange("0000", "2201", dtype="M8[Y]").astype("M8[s]").astype(np.int64)
# Bytes 5 to 14 of a record: a year from 1792 to 2303, a day, an hour, a minute and a second.
_CALENDAR = re.compile(rb"[\x07\x08].[\0\1].\0[\0-\x18]\0[\0-\x3b]\0[\0-\x3c]", re.DOTALL)


@lru_cache(maxsize=64)
def record_type(channels: int) -> np.dtype[np.void]:
    return np.dtype([*RECORD_HEADER.descr, ("counts", ">i2", (channels,))])


@lru_cache(maxsize=64)
def _profile(interval_s: int, channels: int) -> Profile:
    rails = -32768 * VOLTS_PER_COUNT, 32767 * VOLTS_PER_COUNT
    volts = Channel("V", rails=rails, resolution=VOLTS_PER_COUNT)
    signals = {f"ch{number:02}": volts for number in range(1, channels + 1)}
    return Profile(interval_s, channels=signals | {"clock_error_s": Channel("s", "clock")})


def _header(head: bytes) -> Header:
    header = Header(*HEADER.unpack_from(head))
    if not HEADER.size <= header.header_size <= _MAX_HEADER_BYTES:
        cause = f"not Ice-9: expected a header size such as 128, found {header.header_size}"
        raise FormatError(cause, offset=4)
    return header


def _position(marker: int, header: Header) -> int:
    """A marker as an offset. It may count from 0 or 1, and records' even size tells which."""
    return marker - (marker - header.header_size) % 2


def _past_last_sample(header: Header, offset: int) -> bool:
    """Whether the end marker counts bytes here that the last-sample marker does not."""
    end = _position(header.end_marker, header)
    return header.header_size <= header.last_sample_marker < offset < end


def _clocks(records: NDArray[Any]) -> tuple[Times, Times]:
    """Each record's Unix time and calendar time, in seconds."""
    # For the single record of an append, numpy's calls cost more than the arithmetic.
    if len(records) == 1:
        unix, year, day, clock, *_ = records[0].item()
        hour, minute, second = clock.tolist()
        start = int(_YEAR_STARTS_S[min(year, len(_YEAR_STARTS_S) - 1)]) + (day - 1) * _DAY_S
        return np.array([_signed(unix)]), np.array([start + hour * 3600 + minute * 60 + second])
    calendar = _YEAR_STARTS_S.take(records["year"], mode="clip")
    calendar += (records["day_of_year"].astype(np.int64) - 1) * _DAY_S
    calendar += records["hour_minute_second"] @ _CLOCK_S
    return _signed(records["unix_time"].astype(np.int64)), calendar


def _signed(unix_time: Any) -> Any:
    """Reads the time word so that it covers 1961 to 2097. Its sign is not specified."""
    return (unix_time + 2**28) % 2**32 - 2**28


def _channels_at(data: bytes, at: int) -> int:
    end = at + RECORD_HEADER.itemsize
    channels = int.from_bytes(data[end - 2 : end])
    return channels if channels <= MAX_CHANNELS and end <= len(data) else 0


def _find_record(data: bytes, start: int, stop: int) -> int | None:
    """The first offset in the range where a record's two clocks are within a day of each other."""
    while found := _CALENDAR.search(data, start + 4, stop + 13):
        at = found.start() - 4
        if _channels_at(data, at):
            unix, calendar = _clocks(np.frombuffer(data, RECORD_HEADER, 1, at))
            if abs(unix - calendar)[0] <= _DAY_S:
                return at
        start = at + 1
    return None


def _identity(name: str, header: Header, tally: Tally) -> tuple[str, int]:
    """The station and the interval in seconds, from the name checked against the header."""
    system_id = header.system_id.decode("latin-1").strip(" \0").upper()
    stated_s = header.sample_interval if header.sample_interval <= _DAY_S else 0
    if not (named := _NAME.match(name)):
        if not stated_s:
            cause = f"expected a sample interval of 1 s to a day, found {header.sample_interval}"
            raise FormatError(cause, offset=20)
        return system_id, stated_s
    station, named_s = named["station"].upper(), _NAMED_INTERVALS_S[named["interval"].lower()]
    if station not in (system_id, system_id[::-1]):
        cause = f"the system ID is {system_id!r}; stored under {station}, as the name says"
        tally.warn(cause, offset=16)
    # A five-minute file is "recorded at 1-second intervals", so its header may say either.
    interval_s = max(named_s, stated_s)
    if stated_s not in (1, named_s):
        cause = f"the header's interval is {header.sample_interval} s and the name's {named_s} s"
        tally.warn(f"{cause}; stored as {interval_s} s", offset=20)
    return station, interval_s


def _check_markers(header: Header, reached: int, size: int, latest: Latest) -> Iterator[Problem]:
    """Checks the markers. Call it only at the file's end, since a logger updates them after the
    data."""
    end, last = _position(header.end_marker, header), _position(header.last_sample_marker, header)
    record_size = record_type(latest.channels).itemsize
    if end < header.header_size:
        yield Problem(f"the end marker, {header.end_marker}, lies inside the header", offset=8)
    elif size < end and not _past_last_sample(header, reached):
        yield Problem(f"the file is cut short: its end marker is at {end}", offset=reached)
    elif reached < end or (latest.end == end and last != end - record_size):
        cause = (
            f"the markers (end {end}, last sample {last}) do not fit the records, which end here"
        )
        yield Problem(cause, offset=reached, lost=end - reached >= record_size)
    if size == end + header.header_size:
        cause = "as many bytes follow the end marker as the header has: it may not count those"
        yield Problem(cause, offset=reached, lost=False)


@dataclass
class _Decoder:
    name: str
    tags: dict[str, str] = field(default_factory=dict)
    interval_s: int = 0
    damage: Damage = field(default_factory=Damage)
    size: int = 0
    latest: Latest = field(default_factory=Latest)

    def __call__(self, chunk: Chunk) -> Decoded:
        if len(chunk.head) < HEADER.size:
            return Decoded(0)
        header, tally, size = _header(chunk.head), Tally(), chunk.offset + len(chunk.data)
        if size < header.header_size:
            return Decoded(0)
        if not self.tags:
            station, self.interval_s = _identity(self.name, header, tally)
            self.tags = {"station": station, "interval": interval_tag(self.interval_s)}
        first_chunk = self.latest.time is None
        used, batches = self._walk(chunk, header, tally)
        if batches and first_chunk:
            batches.insert(0, self._station_info(header, int(batches[0].times[0])))
        problems = tally.problems()
        if chunk.final:
            problems += _check_markers(header, chunk.offset + used, self.size, self.latest)
        self.size = size
        # A header's length past the marker is still wanted: see `_check_markers`.
        ended = chunk.final or size > header.end_marker + header.header_size
        ended |= _past_last_sample(header, chunk.offset + used)
        return Decoded(used, batches, problems, ended)

    def _walk(self, chunk: Chunk, header: Header, tally: Tally) -> tuple[int, list[Batch]]:
        end = _position(header.end_marker, header) - chunk.offset
        last = header.last_sample_marker - chunk.offset
        if header.last_sample_marker < header.header_size:
            last = end
        data, batches = chunk.data[: max(end, 0)], []
        whole = chunk.final or len(data) == end
        at = max(header.header_size - chunk.offset, 0)
        while at <= last and len(data) - at >= RECORD_HEADER.itemsize:
            run = self._run(data, at, last, whole)
            if run is None:
                break
            if len(run[0]):
                batches.append(self._batch(*run, chunk.offset + at, tally))
                self.damage.since = None
                at += run[0].nbytes
                continue
            found = _find_record(data, at + 1, len(data))
            stop = len(data) - (not whole) * (RECORD_HEADER.itemsize - 1)
            stop = stop if found is None else found
            cause = "expected a whole record whose Unix time matches its calendar fields"
            self.damage.skip(chunk.offset + at, chunk.offset + stop, cause, tally)
            at = stop
        return at, batches

    def _run(
        self, data: bytes, at: int, last: int, whole: bool
    ) -> tuple[NDArray[Any], Times, Times] | None:
        """The valid records of one size at `at`, with their clocks.

        None if more data are needed.
        """
        channels = _channels_at(data, at)
        layout = record_type(channels)
        size = layout.itemsize
        # A new channel count may be a damaged one, which only the bytes behind it can show.
        wanted = size + RECORD_HEADER.itemsize * (channels != self.latest.channels and not whole)
        if len(data) - at < wanted and _find_record(data, at + 1, at + size) is None:
            return None
        count = min((len(data) - at) // size, (last - at) // size + 1, _RECORDS_AT_ONCE)
        records = np.frombuffer(data, layout, count if channels else 0, at)
        unix, calendar = _clocks(records)
        if np.count_nonzero((unix != calendar) | (records["channels"] != channels)):
            sound = self._sound(unix, calendar) & (records["channels"] == channels)
            count = int(np.append(sound, False).argmin())
        stop = at + count * size
        if count and stop < len(data) and _find_record(data, stop - size + 1, stop) is not None:
            count -= 1  # The next record starts inside this one.
        return records[:count], unix[:count], calendar[:count]

    def _due(self, unix: Times) -> Times:
        before: Times = np.append(self.latest.unix_time, unix[:-1])
        return before + self.interval_s

    def _sound(self, unix: Times, calendar: Times) -> Mask:
        """Which records have two clocks that agree, or one that follows on from the record
        before."""
        due = self._due(unix)
        sound: Mask = (abs(unix - calendar) <= _DAY_S) | (unix == due) | (calendar == due)
        return sound

    def _batch(
        self, records: NDArray[Any], unix: Times, calendar: Times, offset: int, tally: Tally
    ) -> Batch:
        def warn(cause: str, rows: list[int]) -> None:
            if rows:
                tally.warn(cause, offset=offset + rows[0] * records.itemsize, count=len(rows))

        times, errors = unix * SECOND, np.full(len(records), np.nan)
        leap = records["hour_minute_second"][:, 2] == 60
        if np.count_nonzero((unix != calendar) | leap):
            leap &= (calendar % _DAY_S == 0) & (abs(unix - calendar) <= 1)
            wrong = (unix != calendar) & ~leap
            errors[wrong] = (calendar - unix)[wrong]
            times = np.where(calendar == self._due(unix), calendar, unix) * SECOND
            times[leap] = calendar[leap] * SECOND - record_errors.LEAP_SECOND_NS
            warn("the Unix time and the calendar fields disagree", wrong.nonzero()[0].tolist())
            warn(record_errors.LEAP_SECOND, leap.nonzero()[0].tolist())
        warn(record_errors.REPEATED, record_errors.setbacks(times, self.latest.time))
        volts = np.multiply(records["counts"].T, VOLTS_PER_COUNT, order="C")
        self.latest = Latest(offset + records.nbytes, len(volts), int(unix[-1]), int(times[-1]))
        profile = _profile(self.interval_s, len(volts))
        fields = dict(zip(profile.channels, (*volts, errors), strict=True))
        return Batch("strain", self.tags, times, fields, profile)

    def _station_info(self, header: Header, time: int) -> Batch:
        system_id = header.system_id.decode("latin-1").strip(" \0")
        facts = {"version": str(header.version), "system_id": system_id}
        return single("station_info", {"station": self.tags["station"]}, time, facts)


def _recognises(source: Source) -> bool:
    if len(source.head) < HEADER.size:
        return False
    start = Header(*HEADER.unpack_from(source.head)).header_size
    fits = HEADER.size <= start <= _MAX_HEADER_BYTES
    return fits and _find_record(source.head, start, start + 1) is not None


FORMAT = Format(
    name="ice9",
    recognises=_recognises,
    decoder=lambda source: _Decoder(source.name),
    names=_NAME.pattern,
    volatile=range(8, 16),
)
