"""The subheaders and records under one ICE plasma wave header, as points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from stationflow.core.batch import Batch, Column, Mask, Times
from stationflow.core.profile import Channel, Profile
from stationflow.ingest.formats.common import record_errors
from stationflow.ingest.formats.common.record_errors import Tally
from stationflow.ingest.formats.common.spectra import frequency_field
from stationflow.ingest.formats.ice_plasma.header import DAY_MS, Calendar
from stationflow.ingest.formats.ice_plasma.lines import SUBHEADER_FLAG, Lines


@dataclass(frozen=True)
class Sensor:
    """The E or the B sensor: its channels, unit and subheader layout."""

    name: str
    channels: int
    unit: str
    calibration_flags: int
    """Subheader words before the bit rate."""
    one_at_a_time: bool


E = Sensor("E", 16, "V/(m √Hz)", calibration_flags=0, one_at_a_time=False)
B = Sensor("B", 8, "nT/√Hz", calibration_flags=4, one_at_a_time=True)

STATION = "ICE"
FREQUENCIES_HZ = (
    *(17.8, 31.6, 56.2, 100),
    *(178, 316, 562, 1000),
    *(1780, 3160, 5620, 10000),
    *(17800, 31600, 56200, 100000),
)
INTERVALS_S: dict[float, float] = {1: 1.0, 2: 0.5, 3: 2.0, 4: 8.0}
ANTENNAS: dict[float, str] = {1: "u", 2: "v", 0: "bad"}

_LATEST_MS = 10 * DAY_MS
_SLACK_MS = 60_000

Mode = tuple[float, str | None]
"""What a subheader sets: the sample interval in seconds, and the antennas."""


@cache
def _profile(sensor: Sensor) -> Profile:
    density = Channel(sensor.unit, sparse=sensor.one_at_a_time)
    channels = {frequency_field(hertz): density for hertz in FREQUENCIES_HZ[: sensor.channels]}
    channels["interval_s"] = Channel("s", "interval")
    return Profile(window_s=3600, channels=channels, limits={"spikes": 0})


@lru_cache(maxsize=256)
def _mode(codes: tuple[float, ...]) -> Mode:
    rate, *antennas = codes or (0,)
    names = [ANTENNAS.get(code, f"{code:g}") for code in antennas]
    return INTERVALS_S.get(rate, np.nan), ",".join(names) or None


@dataclass
class Section:
    """The lines under one header."""

    sensor: Sensor
    calendar: Calendar
    mode: Mode = (np.nan, None)
    latest: int | None = None

    def read(self, lines: Lines, first_line: int, tally: Tally) -> Iterator[Batch]:
        def report(cause: str, chosen: Lines, lost: bool = False) -> None:
            if count := len(chosen.indices):
                line = first_line + int(chosen.indices[0])
                (tally.lose if lost else tally.warn)(cause, line=line, count=count)

        sensor, flagged = self.sensor, lines.firsts == SUBHEADER_FLAG
        subheaders, records = lines.take(flagged), lines.take(~flagged)
        table = records.table(1 + sensor.channels)
        sound = self._sound(records, table)
        expected = f"expected a time in milliseconds and {sensor.channels} values"
        report(expected, records.take(~sound), lost=True)
        filled = np.count_nonzero(table[1:], axis=0)
        report("a frame is zeroed out, so it holds no values", records.take(sound & (filled == 0)))
        if sensor.one_at_a_time:
            report("several values, where one is expected", records.take(sound & (filled > 1)))
        # The time may have been zeroed with the rest.
        kept = sound & table.any(axis=0)
        records, table, filled = records.take(kept), table[:, kept], filled[kept]
        modes = self._modes(subheaders, records, filled > 0)
        if not len(filled):
            return
        unknown = (filled > 0) & np.isnan(modes["interval_s"])
        report("no subheader gives this record a bit rate of 1 to 4", records.take(unknown))
        times, outside = self._times(table[0])
        report("the time lies outside the header's span", records.take(outside))
        if back := record_errors.setbacks(times, self.latest):
            tally.warn(
                record_errors.REPEATED,
                line=first_line + int(records.indices[back[0]]),
                count=len(back),
            )
        self.latest = int(times[-1])
        profile, tags = _profile(sensor), {"station": STATION, "sensor": sensor.name}
        spectra = dict(
            zip(profile.channels, np.where(table[1:] == 0, np.nan, table[1:]), strict=False)
        )
        yield Batch("plasma_wave", tags, times, spectra | modes, profile)

    def ends_early(self) -> bool:
        header = self.calendar.header
        end = header.midnight + (header.elapsed_end_ms - _SLACK_MS) * 1e6
        return self.latest is not None and self.latest < end

    def _sound(self, records: Lines, table: NDArray[np.float64]) -> Mask:
        time, width = table[0], len(table)
        sound: Mask = records.counts >= (2 if self.sensor.one_at_a_time else width)
        sound &= ((time == 0) | (time >= 1)) & (time < _LATEST_MS) & ~np.isnan(table).any(axis=0)
        return sound & ~records.nonzero_from(width) if (records.counts > width).any() else sound

    def _modes(self, subheaders: Lines, records: Lines, measured: Mask) -> dict[str, Column]:
        modes, skipped = [self.mode], 1 + self.sensor.calibration_flags
        for start, count in zip(
            subheaders.starts.tolist(), subheaders.counts.tolist(), strict=True
        ):
            modes.append(_mode(tuple(subheaders.numbers[start + skipped : start + count].tolist())))
        self.mode = modes[-1]
        intervals, antennas = zip(*modes, (np.nan, None), strict=True)
        current = np.where(measured, np.searchsorted(subheaders.indices, records.indices), -1)
        return {
            "interval_s": np.array(intervals)[current],
            "antenna": np.array(antennas, object)[current],
        }

    def _times(self, milliseconds: NDArray[np.float64]) -> tuple[Times, Mask]:
        """The records' times, and which of them lie outside the header's range."""
        header = self.calendar.header
        elapsed = self.calendar.since_first_midnight(milliseconds)
        outside = elapsed < header.start_ms - _SLACK_MS
        outside |= elapsed > header.elapsed_end_ms + _SLACK_MS
        return header.midnight + np.rint(elapsed * 1e6).astype(np.int64), outside
