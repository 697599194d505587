"""Gives each row its time."""

from dataclasses import dataclass, field

import numpy as np

from stationflow.core.batch import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND, Column, Mask, Times
from stationflow.ingest.formats.table.cells import Indexes, Report, Rows, shown
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.times.columns import TimeColumns
from stationflow.ingest.formats.table.times.epochs import UNIX_PLACES, epoch_of
from stationflow.ingest.formats.table.times.parsing import (
    NO_YEAR,
    NONE,
    PARTED_CLOCK,
    ParsedTimes,
    calendar_days,
    clock_times,
    frame_days,
    full_year,
    ordinal_days,
    parse_times,
    scaled,
)
from stationflow.ingest.formats.table.times.refusal import UndecidedError
from stationflow.ingest.formats.table.times.swap_check import SwapCheck
from stationflow.ingest.formats.table.times.weighing import COUNT_ROLES, DATE_ROLES
from stationflow.ingest.formats.table.times.zones import Zone, offset_of, zone_named
from stationflow.ingest.formats.table.words import holds_value

_ESTIMATE_STEP = 1000
_MIDNIGHT_STEP = 18 * HOUR
_LONGEST_CLOCK = 3660 * DAY
_MJD_OF_1970 = 40587
_AFTER_NO_YEAR = int(np.datetime64(str(NO_YEAR + 1), "ns").astype(np.int64))
# Rows that state their date are moved to the next only if the clock runs on through midnight.
_DATED_MIDNIGHT_STEP = DAY - 10 * MINUTE
_WRAPPED = "the clock passes midnight while the date stays, so the rows from here get the next day"


def _last_where(marked: Mask) -> Indexes:
    """For each row, the number from 1 of the last marked row up to it; 0 if there is none."""
    return np.maximum.accumulate(np.where(marked, np.arange(1, len(marked) + 1), 0))


@dataclass
class Midnights:
    """Counts the midnights at which the clock restarted while the date stayed the same.

    A step forwards of the same size counts back, so one damaged time shifts no other row.
    """

    day: int = NONE
    clock: int = 0
    counted_from: int = NONE
    passed: int = 0
    least_step: int = _MIDNIGHT_STEP

    def days(self, day: Times, clock: Times) -> Times:
        if not len(day):
            return day
        before, step = np.append(self.day, day[:-1]), clock - np.append(self.clock, clock[:-1])
        # Some writers move the date on and still count past 86400.
        twice = (day - DAY == before) & (clock >= DAY) & (np.abs(step) < DAY - _MIDNIGHT_STEP)
        fresh = (day != before) & ~twice
        since = _last_where(fresh)
        passed = np.cumsum((step < -self.least_step).astype(np.int64) - (step > self.least_step))
        passed -= np.append(-self.passed, passed)[since]
        counted_from = np.append(self.counted_from, day)[since]
        self.day, self.clock = int(day[-1]), int(clock[-1])
        self.counted_from, self.passed = int(counted_from[-1]), int(passed[-1])
        days: Times = counted_from + np.maximum(passed, 0) * DAY
        return days


@dataclass
class RowTimer:
    """Computes each row's UTC time from the time columns."""

    layout: Layout
    timing: TimeColumns
    zone: Zone = field(init=False)
    _swaps: SwapCheck = field(init=False)
    _midnights: Midnights = field(default_factory=Midnights)
    _start: int = NONE
    _day: int = NONE
    _clock: int = 0
    _latest: int = NONE
    _untimed: int = 0
    """How many rows have had no time since the `_latest` that had one."""
    _year: int = 0
    _month: float = np.nan
    """The year and the month of the last row, where rows state no year."""
    _has_wrapped: bool = False

    def __post_init__(self) -> None:
        if self.timing.dated:
            self._midnights.least_step = _DATED_MIDNIGHT_STEP
        self.zone, self._swaps = Zone(self.timing.zone), SwapCheck(self.layout, self.timing)
        if (start := self.layout.start) is not None:
            self._start, clock = start, start % DAY
            self._year = int(np.datetime64(start, "ns").astype("M8[Y]").astype(int)) + 1970
            if clock > _MIDNIGHT_STEP and not self.timing.columns.keys() & DATE_ROLES:
                self._midnights = Midnights(start - clock, clock, start - clock)

    def times(
        self, rows: Rows, absent: Mask, series: Indexes, report: Report
    ) -> tuple[Times, Mask, Times]:
        """Each row's time or `NONE`, which times are estimates, and each one's `repeats_after`."""
        columns = list(self.timing.columns.values())
        stamps = self._clocks(rows)
        own_day = np.where(stamps.day != NONE, stamps.day, self._days(rows))
        self._swaps.watch(rows, own_day)
        if "date" in self.timing.columns and not (self.layout.airborne or self.dates_only):
            own_day = self._carried(
                own_day, stamps.clock, rows.lengths[:, self.timing.columns["date"]] == 0
            )
        # A setting such as `missing = [0]` is about values, and must not affect the hour 0.
        numbers = rows.numbers[columns]
        lacking = absent[columns] & ~((numbers >= 0) & (numbers < 86400))
        flagged = (lacking & np.isfinite(numbers))[self._essential()].any(axis=0)
        local = self._local(own_day, np.where(flagged, NONE, stamps.clock))
        if self._midnights.passed > 0 and self.timing.dated and not self._has_wrapped:
            self._has_wrapped = True
            report.add(_WRAPPED, rows.lines[local >= own_day + DAY][:1], lost=False)
        times, repeats_after = self._utc(local, stamps.offset, series, rows)
        # A logger may well sample once a day, but an aircraft's rows then lack their time.
        timeless = self.layout.airborne and self.dates_only
        untimed = (times == NONE) & (lacking.any(axis=0) | timeless)
        # A row such as "Totals" has an unreadable time, and not a missing one.
        if untimed.any() and not self.layout.airborne:
            for row in np.flatnonzero(untimed & ~lacking.all(axis=0)).tolist():
                untimed[row] = all(holds_value(rows.cell(row, at)) for at in columns)
        if (unreadable := (times == NONE) & ~untimed).any():
            report.add(self._fault(rows, int(unreadable.argmax())), rows.lines[unreadable])
        if self._start == NONE:
            known = np.where(times != NONE, times, np.where(untimed, own_day, NONE))
            self._start = int(known[(known != NONE).argmax()])
            if self._start == NONE:
                cause = "no row has both a date and a time" if untimed[0] else self._fault(rows, 0)
                raise UndecidedError(cause, line=int(rows.lines[0]))
        self._estimate(times, untimed, own_day)
        return times, untimed, repeats_after

    @property
    def dates_only(self) -> bool:
        return self.timing.columns.keys() <= DATE_ROLES

    def _years(self, months: Column) -> Times:
        """The years of rows that state none. They start in the file's, and follow the months."""
        known = months > 0
        last = np.append(self._month, months)[np.append(0, _last_where(known))]
        steps = np.diff(last)
        years: Times = self._year + np.cumsum((steps < -9).astype(np.int64) - (steps > 9))
        self._year, self._month = int(years[-1]), float(last[-1])
        return years

    def _carried(self, days: Times, clock: Times, blank: Mask) -> Times:
        """Fills blank dates, which some tables write only where they change, or only once."""
        clock = np.append(self._clock, clock)[np.append(0, _last_where(clock != NONE))]
        midnights = np.cumsum(blank & (np.diff(clock) < -_MIDNIGHT_STEP))
        since = _last_where(~blank)
        days = np.append(self._day, days)[since]
        days += DAY * (midnights - np.append(0, midnights)[since]) * (days != NONE)
        self._day, self._clock = int(days[-1]), int(clock[-1])
        return days

    def _essential(self) -> list[int]:
        roles = enumerate(self.timing.columns)
        return [at for at, role in roles if role not in ("frame", "lvis_id")]

    def _local(self, own_day: Times, clock: Times) -> Times:
        day, start = own_day.copy(), self.layout.start
        if not self.timing.dated and start is not None:
            day[day == NONE] = start - start % DAY
        timed = (day != NONE) & (clock != NONE)
        in_flight = self.layout.airborne and "seconds_of_day" in self.timing.columns
        if in_flight or not self.timing.dated:
            day[timed] = self._midnights.days(day[timed], clock[timed])
        local = day + clock
        return np.where(timed & (local >= EARLIEST) & (local < LATEST), local, NONE)

    def _utc(self, local: Times, offset: Times, series: Indexes, rows: Rows) -> tuple[Times, Times]:
        if (at := self.timing.zone_column) is not None:
            words = np.strings.rpartition(rows.spelling(at), b" ")[2]
            zones, which = np.unique(words, return_inverse=True)
            own = np.array([offset_of(zone_named(zone.decode("latin-1"))) for zone in zones])
            offset = np.where(offset == NONE, own[which], offset)
            local = np.where(offset == NONE, NONE, local)
        times = np.where(local != NONE, local - offset, NONE)
        unzoned = (local != NONE) & (offset == NONE)
        repeats_after = np.zeros_like(times)
        times[unzoned], repeats_after[unzoned] = self.zone.to_utc(local[unzoned], series[unzoned])
        return times, repeats_after

    def _count(self, rows: Rows, role: str) -> Times:
        """A count since an epoch, as nanoseconds since 1970."""
        if role in UNIX_PLACES:
            times = self._exact(rows, role, UNIX_PLACES[role])
            if "nanosecond" in self.timing.columns:
                fine = self._whole(rows, "nanosecond")
                return np.where((times == NONE) | (fine < 0), NONE, times + fine)
            return times
        counts = rows.numbers[self.timing.columns[role]]
        step, epoch = epoch_of(role) or self.timing.epoch or (DAY, 0)
        if role == "gps_seconds":
            weeks = self._whole(rows, "gps_week") * ("gps_week" in self.timing.columns)
            valid = (counts >= 0) & (counts < 3e9) & (weeks >= 0) & (weeks < 5000)
            return np.where(valid, epoch + weeks * 7 * DAY + self._exact(rows, role), NONE)
        if role == "decimal_year":
            year, part = np.divmod(np.clip(np.nan_to_num(counts), 0, 9999), 1)
            years = (year + np.array([[-1970], [-1969]])).astype(np.int64).view("M8[Y]")
            start, end = years.astype("M8[D]").view(np.int64)
            counts = start + part * (end - start)
        # A float holds such a count to about a millisecond.
        milliseconds = np.clip(counts, -1e18, 1e18) * (step / 1e6) + epoch / 1e6
        if self.layout.airborne and step == DAY:  # NASA Ames has six decimals of a day.
            milliseconds = milliseconds.round(-3)
        valid = np.abs(milliseconds) < 9e12
        return np.where(
            valid, np.rint(np.where(valid, milliseconds, 0)).astype(np.int64) * 10**6, NONE
        )

    def _clocks(self, rows: Rows) -> ParsedTimes:
        columns, nothing = self.timing.columns, np.full(len(rows), NONE)
        for role in COUNT_ROLES.keys() & columns.keys():
            times = self._count(rows, role)
            clock = times % DAY
            day = np.where(times == NONE, NONE, times - clock)
            offset = np.zeros_like(times) if role in UNIX_PLACES else nothing
            return ParsedTimes(day, np.where(times == NONE, NONE, clock), offset)
        if "stamp" in columns:
            texts = rows.spelling(columns["stamp"])
            if "half" in columns:
                texts = np.strings.add(texts, rows.spelling(columns["half"]))
            stamps = parse_times(texts, self.timing.date_order)
            if (yearless := (stamps.day != NONE) & (stamps.day < _AFTER_NO_YEAR)).any():
                days = stamps.day[yearless].view("M8[ns]").astype("M8[D]")
                months = days.astype("M8[M]")
                month, day = months.astype(np.int64) % 12 + 1, (days - months).astype(np.int64) + 1
                stamps.day[yearless] = calendar_days(self._years(month), month, day)
            # Spreadsheets leave the time off at midnight.
            stamps.clock[(stamps.clock == NONE) & (stamps.day != NONE)] = 0
            return stamps
        return ParsedTimes(nothing, self._numeric_clock(rows), nothing)

    def _numeric_clock(self, rows: Rows) -> Times:
        roles, zero = self.timing.columns, np.zeros(len(rows), np.int64)
        if "seconds_of_day" in roles:
            clock = self._exact(rows, "seconds_of_day")
            return np.where((clock >= 0) & (clock < _LONGEST_CLOCK), clock, NONE)
        if "minutes_of_day" in roles:
            minutes = self._exact(rows, "minutes_of_day")
            return np.where((minutes >= 0) & (minutes <= 1440 * SECOND), minutes * 60, NONE)
        if "hhmmss" in roles:
            digits = rows.numerals.gather_every(rows.width, roles["hhmmss"])
            if np.isnan(rows.numbers[roles["hhmmss"]]).any():
                digits = digits.str.replace(f"^{PARTED_CLOCK}", "${1}${2}${3}")
            hhmm, second = np.divmod(scaled(digits), 100 * SECOND)
            return clock_times(hhmm // 100, hhmm % 100, second)
        second = self._exact(rows, "second") if "second" in roles else zero
        if "hhmm" in roles:
            hhmm = self._whole(rows, "hhmm")
            return clock_times(hhmm // 100, hhmm % 100, second)
        if "minute" in roles:
            return clock_times(self._whole(rows, "hour"), self._whole(rows, "minute"), second)
        if "hour" in roles:
            hours = self._exact(rows, "hour")
            return np.where((hours >= 0) & (hours <= 24 * SECOND), hours * 3600, NONE)
        if "day_of_year" in roles:
            fraction = self._exact(rows, "day_of_year") % SECOND * 86400
            return np.where(fraction == 0, NONE, fraction) if self.layout.airborne else fraction
        return np.full(len(rows), NONE) if self.layout.airborne else zero

    def _days(self, rows: Rows) -> Times:
        columns, start = self.timing.columns, self.layout.start
        if "date" in columns:
            return parse_times(rows.spelling(columns["date"]), self.timing.date_order).day
        if "frame" in columns:
            return frame_days(rows.spelling(columns["frame"]))
        if "lvis_id" in columns:  # Digits 3 to 7 of 10 are the Modified Julian Date.
            day = self._whole(rows, "lvis_id") // 1000 % 100_000
            return np.where((day > 50_000) & (day < 70_000), (day - _MJD_OF_1970) * DAY, NONE)
        if "year" in columns:
            year = self._whole(rows, "year")
            year = np.where((year >= 0) & (year < 100), full_year(year), year)
        elif start is not None and "day_of_year" in columns:
            year = self._years(rows.numbers[columns["day_of_year"]] / 30.5)
        elif start is not None and "month" in columns:
            year = self._years(self._whole(rows, "month"))
        else:
            return np.full(len(rows), NONE)
        if "day_of_year" in columns:
            return ordinal_days(year, self._exact(rows, "day_of_year") // SECOND)
        if "month" in columns:
            return calendar_days(year, self._whole(rows, "month"), self._whole(rows, "day"))
        return np.full(len(rows), NONE)

    def _fault(self, rows: Rows, row: int) -> str:
        columns = self.timing.columns
        text = " ".join(rows.cell(row, at) for at in sorted(columns.values()))
        expected = ", ".join(f"{self.layout.names[at]} as {role}" for role, at in columns.items())
        zone = f" in {self.timing.zone}" * (self.timing.zone != "UTC")
        advice = "fix the row, or set `time_columns`"
        return f"{shown(text)} is not a valid time{zone} (reading {expected}): {advice}"

    def _estimate(self, times: Times, untimed: Mask, own_day: Times) -> None:
        """Puts each untimed row a microsecond after the row before it."""
        since = _last_where(times != NONE)
        anchors = np.append(self._latest, times)[since]
        counts = np.cumsum(untimed, dtype=np.int64)
        counts -= np.append(-self._untimed, counts)[since]
        self._latest, self._untimed = int(anchors[-1]), int(counts[-1])
        if untimed.any():
            anchors[anchors == NONE] = self._start
            astray = (own_day != NONE) & ((anchors < own_day) | (anchors > own_day + 2 * DAY))
            times[untimed] = (np.where(astray, own_day, anchors) + counts * _ESTIMATE_STEP)[untimed]

    def _exact(self, rows: Rows, role: str, places: int = 9) -> Times:
        return scaled(rows.numerals.gather_every(rows.width, self.timing.columns[role]), places)

    def _whole(self, rows: Rows, role: str) -> Times:
        """A column of small whole numbers, with -1 for anything else and 1 if there is none."""
        if role not in self.timing.columns:
            return np.ones(len(rows), np.int64)
        values = rows.numbers[self.timing.columns[role]]
        whole = (np.abs(values) < 1e12) & (values == np.floor(values))
        return np.where(whole, values, -1).astype(np.int64)
