"""Cuts a miniSEED file into records, which pymseed unpacks."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from math import nan
from typing import TYPE_CHECKING, NamedTuple

from stationflow.core.batch import Column
from stationflow.ingest.formats.common.interface import Chunk, FormatError
from stationflow.ingest.formats.common.record_errors import Damage, Tally
from stationflow.ingest.formats.miniseed.quirks import mended

if TYPE_CHECKING:
    from pymseed import MS3Record

_YEAR_AND_DAY = rb"(?:[\x07\x08].[\0\1].|.[\x07\x08].[\0\1])"
_CLOCK = rb"[\0-\x17][\0-\x3b][\0-\x3c]"
# Each pattern starts at a letter, which makes searching fast. In version 2 that is byte 6, the
# quality code.
_VERSION_2 = rb"(?<=[\d \0]{6}[DRQM])[ \0][ -\xff][ -\xff\0]{6}[ -\xff][ -\xff\0]{4}"
_VERSION_2 += _YEAR_AND_DAY + _CLOCK
_VERSION_3 = rb"(?<=M)(S)\x03.{5}" + _YEAR_AND_DAY + _CLOCK
_HEADER = re.compile(rb"[DRQM](?:" + _VERSION_2 + b"|" + _VERSION_3 + b")", re.DOTALL)
_HEADER_BYTES = 27
_SECOND_AT = {2: 26, 3: 14}
# Some writers fill a block with "noise records": a sequence number and blanks.
_FILLER = re.compile(rb"[\d ]{6} {122}")
_FILLER_BYTES = 128
# A full SEED volume opens with control records, whose length its first blockette gives.
VOLUME = re.compile(rb"\d{6}V (?:0(?:11|12)[ -~]+?)??0(?:05|08|10)[ \d]{4}[ \d.]{4}([ 01]\d)")
_CONTROL = re.compile(rb"\d{6}[VAST][ *]")


class Record(NamedTuple):
    """One unpacked miniSEED record."""

    offset: int
    source_id: str
    start: int
    rate: float
    """Samples per second or, if negative, minus the seconds per sample."""
    samples: Column
    timing_quality: float
    has_leap_second: bool
    is_clipped: bool
    """The logger flagged that its digitizer clipped or its amplifier saturated."""


def record_starts(data: bytes) -> Iterator[int]:
    """Every offset at which a record's fixed header stands."""
    return (found.start() - (0 if found[1] else 6) for found in _HEADER.finditer(data))


def require_pymseed() -> None:
    try:
        import pymseed  # noqa: F401
    except ImportError:
        cause = "miniSEED needs the extra `miniseed`: pip install 'stationflow[miniseed]'"
        raise FormatError(cause, offset=0) from None


@dataclass
class RecordCutter:
    """Splits chunks into records, and resynchronises after damage."""

    damage: Damage = field(default_factory=Damage)
    control_bytes: int = 0
    """The length of a control record, in a full SEED volume."""
    record_bytes: int = 0
    """The length of the last data record."""

    def cut(self, chunk: Chunk, tally: Tally) -> tuple[list[Record], int]:
        """The chunk's valid records, and how many bytes were consumed."""
        from pymseed import MiniSEEDError, MS3Record

        data, parser, headers = chunk.data, MS3Record(), record_starts(chunk.data)
        at, following = 0, next(headers, None)
        records: list[Record] = []
        while at < len(data):
            at_header = following == at
            while following is not None and following <= at:
                following = next(headers, None)
            if _FILLER.match(data, at):
                at += _FILLER_BYTES
                continue
            if not at_header and (volume := VOLUME.match(data, at)):
                self.control_bytes = 1 << min(max(int(volume[1]), 8), 16)
            if self.control_bytes and _CONTROL.match(data, at):
                if at + self.control_bytes > len(data):
                    break
                at += self.control_bytes
                continue
            cause = "no miniSEED record starts here"
            try:
                if at_header or self.damage.since is None:
                    # A record that was cut must not borrow the next one's bytes.
                    record, late = memoryview(data)[at:following], 0
                    if at_header and record[6] in b"DRQM":
                        closed = following is not None or chunk.final
                        record, late = mended(record, closed or len(record) == self.record_bytes)
                    parser.parse_into(record, unpack_data=True)
                    records += _checked(parser, chunk.offset + at, late, tally)
                    self.record_bytes, self.damage.since = parser.reclen, None
                    at += parser.reclen
                    continue
            except MiniSEEDError as error:
                incomplete = error.status_code > 0 or len(data) - at < _FILLER_BYTES
                if incomplete and following is None:
                    break
                if at_header:
                    cause = (
                        "the record is cut short"
                        if incomplete
                        else f"the record is damaged ({error})"
                    )
            resume = following or len(data) - (0 if chunk.final else _HEADER_BYTES)
            if resume <= at:
                break
            self.damage.skip(chunk.offset + at, chunk.offset + resume, cause, tally)
            at = resume
        return records, at


def _checked(parsed: "MS3Record", offset: int, late: int, tally: Tally) -> Iterator[Record]:
    from pymseed import get_error_messages

    # libmseed only logs a failed Steim check, and still returns the samples.
    if any("integrity" in message for message in get_error_messages()):
        tally.lose("the record's samples fail the Steim integrity check", offset=offset)
    elif parsed.numsamples != parsed.samplecnt:
        tally.lose("the record holds fewer samples than its header says", offset=offset)
    elif parsed.numsamples:
        try:
            source_id, (quality, leap, clipped) = parsed.sourceid, _flags(parsed.extra)
        except UnicodeDecodeError:
            tally.lose("the record's source or extra headers are not text", offset=offset)
            return
        leap |= parsed.record_mv[_SECOND_AT[parsed.formatversion]] == 60
        samples = parsed.np_datasamples.copy()
        yield Record(
            offset,
            source_id,
            parsed.starttime + late,
            parsed.samprate_raw,
            samples,
            quality,
            leap,
            clipped,
        )


@lru_cache(maxsize=256)
def _flags(extra_headers: str) -> tuple[float, bool, bool]:
    """The timing quality in percent, whether a leap second was inserted, and whether it clipped.

    libmseed gives version 2's flags as the extra headers of version 3.
    """
    try:
        fdsn = json.loads(extra_headers)["FDSN"]
        time, flags = fdsn.get("Time", {}), fdsn.get("Flags", {})
        clipped = bool(flags.get("DigitizerClipping") or flags.get("AmplifierSaturation"))
        return float(time.get("Quality", nan)), time.get("LeapSecond") == 1, clipped
    except (ValueError, LookupError, TypeError, AttributeError):
        return nan, False, False
