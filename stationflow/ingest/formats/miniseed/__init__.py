"""miniSEED 2 and 3, in which seismometers and many other instruments record."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache

import numpy as np

from stationflow.core.batch import DAY, EARLIEST, LATEST, SECOND, Batch, Times, single
from stationflow.core.profile import Channel, Profile
from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.interface import Chunk, Decoded, Format, Source
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.miniseed.records import (
    VOLUME,
    Record,
    RecordCutter,
    record_starts,
    require_pymseed,
)

_RATES_HZ = (1e-8, 1e9)
_OVERLAP = "records of one channel overlap; of two samples with one time, the later is kept"
_SPANS_REMEMBERED = 1000


@lru_cache(maxsize=1024)
def _period(rate: float) -> tuple[int, float] | None:
    """The time between samples in whole nanoseconds, and the fraction of one that is left."""
    if not _RATES_HZ[0] <= abs(rate) <= _RATES_HZ[1] or rate < -1 / _RATES_HZ[0]:
        return None
    # A rate of 0.1 means a tenth, which no float is.
    exact = Fraction(abs(rate)).limit_denominator(10**9)
    whole, part = divmod(SECOND / exact if rate > 0 else SECOND * exact, 1)
    return whole, float(part)


@lru_cache(maxsize=1024)
def _profile(rate: float, whole_counts: bool) -> Profile:
    channels = {
        "counts": Channel("counts", resolution=float(whole_counts)),
        "timing_quality": Channel("%", "clock", healthy=(60, 100)),
        "clipping_flag": Channel(role="auxiliary", flags_clipping=True),
    }
    if _period(rate) is None:
        return Profile(channels=channels)
    # Some digitizers state their measured rate, such as 19.99998, anew in each record.
    hertz = rate if rate > 0 else -1 / rate
    interval_s = 1 / float(f"{hertz:.4g}") if hertz >= 1 else float(f"{1 / hertz:.4g}")
    return Profile(interval_s, channels=channels)


@lru_cache(maxsize=1024)
def _tags(source_id: str) -> dict[str, str]:
    """The tags in an identifier such as `FDSN:network_station_location_band_source_subsource`."""
    codes = source_id.removeprefix("FDSN:").split("_")
    if not source_id.startswith("FDSN:") or len(codes) != 6:
        return {"station": source_id}
    network, station, location, *parts = codes
    channel = ("" if max(map(len, parts)) <= 1 else "_").join(parts)
    return {"network": network, "station": station, "location": location, "channel": channel}


@lru_cache(maxsize=8192)
def _empty_batch(source_id: str, rate: float, whole_counts: bool, is_clipped: bool) -> Batch:
    names = ("counts", "timing_quality", "clipping_flag")[: 2 + is_clipped]
    fields, profile = dict.fromkeys(names, np.empty(0)), _profile(rate, whole_counts)
    return Batch("seismic", _tags(source_id), np.empty(0, np.int64), fields, profile)


def _samples(records: Sequence[Record], tally: Tally) -> Batch:
    times = np.concatenate([_times(record, tally) for record in records])
    with np.errstate(invalid="ignore"):  # A signalling NaN is a missing value like any other.
        values = np.concatenate([record.samples for record in records], dtype=np.float64)
    is_clipped = any(record.is_clipped for record in records)
    quality, *flags = (np.full(len(times), np.nan) for _ in range(1 + is_clipped))
    at, first = 0, records[0]
    for record in records:
        quality[at] = record.timing_quality
        if record.is_clipped:
            flags[0][at] = 1
        at += len(record.samples)
    model = _empty_batch(first.source_id, first.rate, first.samples.dtype.kind == "i", is_clipped)
    return model.with_records(times, [values, quality, *flags])


def _times(record: Record, tally: Tally) -> Times:
    count, (whole, part) = len(record.samples), _period(record.rate) or (1, 0.0)
    times = np.arange(record.start, record.start + count * whole, whole, dtype=np.int64)
    if part:
        times += np.rint(np.arange(count) * part).astype(np.int64)
    if record.has_leap_second:
        _fold_leap_second(times, record.offset, tally)
    return times


def _fold_leap_second(times: Times, offset: int, tally: Tally) -> None:
    """Squeezes a leap second in before midnight, or the times would run into the next record."""
    midnight = (int(times[0]) - SECOND) // DAY * DAY + DAY
    inside = (times >= midnight) & (times < midnight + SECOND)
    times[times >= midnight + SECOND] -= SECOND
    times[inside] = (
        midnight - record_errors.LEAP_SECOND_NS + (times[inside] - midnight) // 1_000_000
    )
    if inside.any():
        tally.warn(record_errors.LEAP_SECOND, offset=offset, count=int(inside.sum()))


def _cover(edges: list[int], start: int, end: int, period: int) -> bool:
    """Adds a span to sorted pairs of edges. Returns whether it overlaps one by half a sample."""
    inner_start, inner_end = start + period // 2, end - period // 2
    before = bisect_right(edges, inner_start)
    overlaps = before % 2 == 1 or bisect_left(edges, inner_end) > before
    low, high = bisect_left(edges, start - period // 2), bisect_right(edges, end + period // 2)
    joined_start = min(start, edges[low - 1]) if low % 2 else min([start, *edges[low:high][:1]])
    joined_end = max(end, edges[high]) if high % 2 else max([end, *edges[low:high][-1:]])
    edges[low - low % 2 : high + high % 2] = joined_start, joined_end
    del edges[: -2 * _SPANS_REMEMBERED]
    return overlaps


@dataclass
class _Decoder:
    cutter: RecordCutter = field(default_factory=RecordCutter)
    covered: dict[str, list[int]] = field(default_factory=dict)
    """By source, the spans of time already covered, since records may come in any order."""
    last_log: dict[str, tuple[int, int]] = field(default_factory=dict)
    """By source: the last log record's own time, and the one that it was given."""

    def __call__(self, chunk: Chunk) -> Decoded:
        tally, batches = Tally(), []
        records, used = self.cutter.cut(chunk, tally)
        channels: dict[tuple[str, float | None], list[Record]] = {}
        for record in records:
            if record.samples.dtype.kind == "S":
                batches.append(self._log(record))
            elif self._is_timed(record, tally):
                key = record.source_id, _profile(record.rate, True).interval_s
                channels.setdefault(key, []).append(record)
        batches += [_samples(run, tally) for run in channels.values()]
        if chunk.final and self.cutter.control_bytes and not self.cutter.record_bytes:
            tally.warn("the SEED volume is dataless", offset=0)
        return Decoded(used, batches, tally.problems())

    def _is_timed(self, record: Record, tally: Tally) -> bool:
        count, period = len(record.samples), _period(record.rate)
        whole, part = period or (1, 0.0)
        end = record.start + count * whole + round(count * part)
        if (period is None and count > 1) or record.start < EARLIEST or end > LATEST:
            tally.lose("the record has no usable sample rate or time", offset=record.offset)
            return False
        edges = self.covered.setdefault(record.source_id, [])
        if not record.has_leap_second and _cover(edges, record.start, end, whole):
            tally.warn(_OVERLAP, offset=record.offset)
        return True

    def _log(self, record: Record) -> Batch:
        """A log record. A long message fills several with one time, so each is moved by a
        nanosecond."""
        start, given = self.last_log.get(record.source_id, (None, 0))
        time = given + 1 if record.start == start else record.start
        self.last_log[record.source_id] = record.start, time
        text = record.samples.tobytes().decode(errors="replace").strip("\0\r\n ")
        return single("seismic_log", _tags(record.source_id), time, {"text": text})


def _decoder(source: Source) -> _Decoder:
    require_pymseed()
    return _Decoder()


def _recognises(source: Source) -> bool:
    return next(record_starts(source.head[:64]), None) == 0 or bool(VOLUME.match(source.head))


FORMAT = Format(
    name="miniseed",
    recognises=_recognises,
    decoder=_decoder,
    # The second form is that of the day files in an SDS archive.
    names=r".*\.(mseed[23]?|miniseed)|\w{1,2}\.\w{1,5}\.\w{0,2}\.\w{3}\.[A-Z]\.\d{4}\.\d{3}",
)
