"""Bottle files of GTSM borehole strainmeters: a 40-byte header, then one channel's samples."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from stationflow.core.batch import EARLIEST, LATEST, SECOND, Batch
from stationflow.core.profile import Channel, Profile
from stationflow.ingest.formats.common.interface import (
    Chunk,
    Decoded,
    Format,
    FormatError,
    Problem,
    Source,
)
from stationflow.ingest.formats.common.intervals import interval_tag

HEADER = np.dtype(
    [
        ("magic", "<i2"),
        ("unused", "<i2"),
        ("header_size", "<i4"),
        ("start", "<f8"),
        ("interval", "<f4"),
        ("num_pts", "<i4"),
        ("data_type", "<i4"),
        ("invalid", "<i4"),
        ("usage", "<i4"),
        ("id", "<i4"),
    ]
)
MAGIC = 0x15D
DATA_TYPES = ("i2", "i4", "f4")

_COUNT_BYTES = range(20, 24)
# The station, the year and its day, the hour and minute of a shorter file, then the channel.
_NAME = re.compile(r"([a-z0-9]{3,4})\d{5}(?:\d\d){0,2}([a-z][a-z0-9]*)", re.IGNORECASE)
_GAUGE = Channel("counts", resolution=1)
_CHANNELS = {
    **dict.fromkeys(("CH0", "CH1", "CH2", "CH3"), _GAUGE),
    "BatteryVolts": Channel("V"),
    "SystemAmps": Channel("A"),
    "SolarAmps": Channel("A", steady=True),
    "DownholeDegC": Channel("degC", steady=True),
    "LoggerDegC": Channel("degC"),
    "PowerBoxDegC": Channel("degC"),
    "PressureKPa": Channel("kPa"),
    "Rainfallmm": Channel("mm", steady=True),
}
_HEADERS = {"<": HEADER.newbyteorder("<"), ">": HEADER.newbyteorder(">")}
_SPELLINGS = {name.lower(): name for name in _CHANNELS}


def _header(head: bytes) -> tuple[Any, str] | None:
    """The header and its byte order, which is that of the machine that wrote it."""
    for order, layout in _HEADERS.items() if len(head) >= HEADER.itemsize else ():
        header = np.frombuffer(head, layout, 1)[0]
        if header["magic"] == MAGIC and header["header_size"] == HEADER.itemsize:
            return header, order
    return None


@lru_cache(maxsize=256)
def _profile(name: str, interval_s: float) -> Profile:
    """A channel's profile. Unknown channels are the logger's record of its calibration and
    settings."""
    channel = _CHANNELS.get(name, Channel(role="auxiliary"))
    # Rain and sunshine come in bursts, and in slow samples an earthquake is one outlying value.
    limits = {"spikes": 0} if interval_s > 1 else {}
    return Profile(interval_s, channels={name: channel}, limits=limits)


@dataclass(frozen=True)
class _Decoder:
    station: str
    channel: str

    def __call__(self, chunk: Chunk) -> Decoded:
        if len(chunk.head) < HEADER.itemsize:
            return Decoded(0)
        if not (found := _header(chunk.head)):
            raise FormatError("not a GTSM bottle: expected the magic number 349", offset=0)
        header, order = found
        start, interval_s, sample = _sampling(header, order)
        skipped = max(HEADER.itemsize - chunk.offset, 0)
        if len(chunk.data) < skipped:
            return Decoded(0)
        first, stated = (
            (chunk.offset + skipped - HEADER.itemsize) // sample.itemsize,
            header["num_pts"],
        )
        count = max(min((len(chunk.data) - skipped) // sample.itemsize, int(stated) - first), 0)
        used = skipped + count * sample.itemsize
        if chunk.final and (first + count != stated or used < len(chunk.data)):
            held = first + (len(chunk.data) - skipped) // sample.itemsize
            cause = f"the header counts {stated} samples, but the file holds {held}"
            return Decoded(len(chunk.data), problems=[Problem(cause, chunk.offset + used)])
        with np.errstate(invalid="ignore"):  # A signalling NaN is a missing value like any other.
            values = np.frombuffer(chunk.data, sample, count, skipped).astype(np.float64)
        # Two bytes cannot hold the usual mark, 999999, so a writer leaves its lower half.
        values[values == header["invalid"].astype(sample)] = np.nan
        times = start + (first + np.arange(count)) * round(interval_s * SECOND)
        tags = {"station": self.station, "interval": interval_tag(interval_s)}
        tags["channel"] = self.channel
        profile = _profile(self.channel, interval_s)
        return Decoded(used, [Batch("borehole", tags, times, {self.channel: values}, profile)])


def _sampling(header: Any, order: str) -> tuple[int, float, np.dtype[Any]]:
    """The first sample's time, the interval, and the type of a sample."""
    start_s, interval_s = float(header["start"]), float(f"{header['interval']:.6g}")
    end_s = start_s + interval_s * int(header["num_pts"])
    if not (1e-6 <= interval_s <= 1e9 and EARLIEST < start_s * SECOND <= end_s * SECOND < LATEST):
        raise FormatError("the header has no usable start, interval or count", offset=8)
    if not 0 <= header["data_type"] < len(DATA_TYPES):
        raise FormatError(f"data type {header['data_type']} is not 0, 1 or 2", offset=24)
    return (
        round(start_s * 1e6) * 1000,
        interval_s,
        np.dtype(order + DATA_TYPES[header["data_type"]]),
    )


def _decoder(source: Source) -> _Decoder:
    if not (named := _NAME.search(source.name)):
        cause = "only its name tells a bottle's channel: expected one such as B0241923600CH0"
        raise FormatError(cause, offset=0)
    return _Decoder(named[1].upper(), _SPELLINGS.get(named[2].lower(), named[2]))


FORMAT = Format(
    name="gtsm",
    recognises=lambda source: _header(source.head) is not None,
    decoder=_decoder,
    names=rf"[a-z0-9]{{4}}\d{{5}}(?:\d\d){{0,2}}(?:{'|'.join(_CHANNELS)})(?:_20)?",
    volatile=_COUNT_BYTES,
)
