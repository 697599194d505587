"""University of Iowa archived waveforms: one minute of 8-bit samples, with a label beside it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from statistics import median

import numpy as np

from stationflow.core.batch import SECOND, Batch, Column, Times, single
from stationflow.core.profile import Channel, Profile
from stationflow.ingest.formats.common.interface import Chunk, Decoded, Format, FormatError, Source
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.iowa import summaries
from stationflow.ingest.formats.iowa.label import Label, Observed, disagreements, parse_label
from stationflow.ingest.formats.iowa.rows import ROW_HEADER, ROW_MS, SURPLUSES, ZERO, Row, RowCutter

UNKNOWN_STATION = "unknown"

_NAME = re.compile(r"(\d{3})(\d\d)(\d\d)\.(\d\d)w", re.IGNORECASE)
_MILLISECOND = SECOND // 1000
_DECIDING_ROWS = 5
# The archive's two bandwidths in Hz, with about 64 and 256 samples in a row.
_SAMPLES_BY_BAND = {1000: (48, 128), 10_000: (192, 384)}
_ARCHIVE_FOLDERS = {
    r"s_cubed_a|sss_\d": "EXPLORER_45",
    r"injun5(_\d)?": "INJUN_5",
    r"ampte/irm": "AMPTE_IRM",
}
_COUNTS = Channel("counts", rails=(-ZERO, ZERO), resolution=1)
_WAVEFORM_PROFILE = Profile(
    window_s=10,
    continuous=False,
    channels={"amplitude": _COUNTS, "time_flag": Channel(role="clock")},
    limits={"spikes": 0},
)
_ENVELOPE_PROFILE = Profile(
    interval_s=1,
    window_s=10,
    continuous=False,
    channels={"min": _COUNTS, "max": _COUNTS, "rms": Channel("counts")},
    limits={"spikes": 0},
)


@dataclass(frozen=True)
class Options:
    """The `[[files]]` keys of the Iowa format."""

    summaries_only: bool = False
    """Iowa waveforms: keep each second's envelope and spectrum, but not the samples."""


def _minute(name: str) -> datetime:
    """The minute in the file's name, from which the rows count."""
    if named := _NAME.fullmatch(name):
        day, hour, minute, year = map(int, named.groups())
        year += 1900 if year >= 57 else 2000
        start = datetime(year, 1, 1, tzinfo=UTC) + timedelta(day - 1, hours=hour, minutes=minute)
        if start.year == year and hour < 24 and minute < 60:
            return start
    raise FormatError("only its name dates an Iowa waveform: name it dddhhmm.yyw", offset=0)


def _station(label: Label, path: Path) -> str:
    if spacecraft := label.spacecraft_id or label.spacecraft_name:
        return "_".join(spacecraft.upper().split())
    folders = f"/{path.parent.as_posix().lower()}/"
    known = (name for part, name in _ARCHIVE_FOLDERS.items() if re.search(f"/({part})/", folders))
    return next(known, UNKNOWN_STATION)


def _bandwidth_hz(rows: Sequence[Row], label: Label) -> int:
    """The bandwidth. The data decide where they can, so that it stays when a label arrives."""
    samples = median(len(row.samples) for row in rows)
    for hertz, (fewest, most) in _SAMPLES_BY_BAND.items():
        if fewest <= samples <= most:
            return hertz
    return label.bandwidth or (1000 if samples < 160 else 10_000)


@lru_cache(maxsize=64)
def _sample_offsets(samples: int) -> Times:
    """The samples' offsets in a row. The rate drifts, so they are spread evenly over its 10 ms."""
    return np.arange(samples) * (ROW_MS * _MILLISECOND) // samples


def _waveform(rows: Sequence[Row], start: int, tags: Mapping[str, str]) -> Batch:
    counts = np.array([len(row.samples) for row in rows])
    times = np.concatenate([_sample_offsets(len(row.samples)) for row in rows])
    times += np.repeat([start + row.millisecond * _MILLISECOND for row in rows], counts)
    flags = np.full(len(times), np.nan)
    flags[counts.cumsum() - counts] = [row.flags or np.nan for row in rows]
    fields = {"amplitude": summaries.amplitudes(rows), "time_flag": flags}
    return Batch("waveform", tags, times, fields, _WAVEFORM_PROFILE)


def _columns(records: Sequence[Mapping[str, float]]) -> dict[str, Column]:
    return {name: np.array([record[name] for record in records]) for name in records[0]}


@dataclass
class _Decoder:
    options: Options
    label: Label
    station: str
    start: int
    observed: Observed
    bandwidth_hz: int = 0
    cutter: RowCutter = field(default_factory=RowCutter)
    first_rows: list[Row] = field(default_factory=list)
    """The first rows, held until there are enough of them to tell the band."""
    current_second: list[Row] = field(default_factory=list)
    """The rows of the open second. Its summaries are given again with each chunk that adds to
    it."""

    def __call__(self, chunk: Chunk) -> Decoded:
        tally, batches = Tally(), []
        rows, used = self.cutter.cut(chunk, tally)
        self._observe(rows, tally)
        rows = [row for row in rows if row.samples]
        if not self.bandwidth_hz:
            rows = self.first_rows + rows
            self.first_rows = rows[:_DECIDING_ROWS]
            if len(rows) >= _DECIDING_ROWS or (rows and chunk.final):
                self.bandwidth_hz = _bandwidth_hz(self.first_rows, self.label)
                batches.append(self._station_info())
        if rows and self.bandwidth_hz:
            batches += self._batches(rows)
        if chunk.final:
            self._check_label(chunk.offset + used, used < len(chunk.data), tally)
        return Decoded(used, batches, tally.problems())

    @property
    def _tags(self) -> dict[str, str]:
        return {"station": self.station, "band": f"{self.bandwidth_hz / 1000:g}kHz"}

    def _batches(self, rows: list[Row]) -> Iterator[Batch]:
        if not self.options.summaries_only:
            yield _waveform(rows, self.start, self._tags)
        by_second = groupby(self.current_second + rows, lambda row: row.millisecond // 1000)
        # A file that repeats one millisecond without end must not fill the memory.
        seconds = [list(group)[:1000] for _, group in by_second]
        self.current_second = seconds[-1]
        times = self.start + np.array([rows[0].millisecond // 1000 for rows in seconds]) * SECOND
        envelopes = _columns([summaries.envelope(rows) for rows in seconds])
        spectra = _columns([summaries.spectrum(rows, self.bandwidth_hz) for rows in seconds])
        profile = _ENVELOPE_PROFILE if self.options.summaries_only else None
        yield Batch("waveform_envelope", self._tags, times, envelopes, profile)
        yield Batch("waveform_spectrum", self._tags, times, spectra)

    def _station_info(self) -> Batch:
        facts = {
            "name": self.label.spacecraft_name,
            "ground_station": self.label.earth_base_id,
            "bandwidth_hz": self.label.bandwidth,
            "row_length_surplus": self.cutter.surplus,
        }
        return single("station_info", self._tags, self.start, facts)

    def _observe(self, rows: Sequence[Row], tally: Tally) -> None:
        observed, lengths = self.observed, [len(row.samples) for row in rows]
        observed.rows += len(rows)
        observed.samples += sum(lengths)
        longest = ROW_HEADER.size + max(lengths, default=0)
        observed.longest_row_bytes = max(observed.longest_row_bytes, longest)
        for row in rows:
            observed.second_offsets.setdefault(row.millisecond // 1000, row.offset)
            if row.flags > 1:
                tally.warn("FLAGS is neither 0 nor 1", offset=row.offset)

    def _check_label(self, end: int, ends_inside_a_row: bool, tally: Tally) -> None:
        found, stated = self.observed.rows, self.label.file_records or 0
        if found < stated:
            report = tally.warn if ends_inside_a_row else tally.lose
            report(f"the label's FILE_RECORDS is {stated}, but the file has {found}", offset=end)
        if found:
            for cause in disagreements(self.label, self.observed):
                tally.warn(cause)


def _decoder(source: Source) -> _Decoder:
    minute, label = _minute(source.name), parse_label(source.companion or b"")
    observed = Observed(source.name, (minute.timetuple().tm_yday, minute.hour, minute.minute))
    start = int(minute.timestamp()) * SECOND
    return _Decoder(source.options(Options), label, _station(label, source.path), start, observed)


def _recognises(source: Source) -> bool:
    """Recognises three consecutive rows, ten milliseconds apart."""
    at, first = 0, None
    for number in range(3):
        if len(source.head) < at + ROW_HEADER.size:
            return False
        remaining, millisecond, _, samples = ROW_HEADER.unpack_from(source.head, at)
        first = millisecond if first is None else first
        if remaining - samples not in SURPLUSES or millisecond != first + number * ROW_MS:
            return False
        at += ROW_HEADER.size + samples
    return True


FORMAT = Format(
    name="iowa",
    recognises=_recognises,
    decoder=_decoder,
    names=_NAME.pattern,
    options=Options,
    companion=lambda name: f"{name[:-1]}L",
    sidecars=r"\d{7}\.\d\dL",
)
