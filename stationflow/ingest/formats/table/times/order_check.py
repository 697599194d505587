"""Warns of times that are unlikely to be right, however they were read."""

import time
from dataclasses import dataclass, field

import numpy as np

from stationflow.core.batch import DAY, HOUR, MINUTE, Mask, Times
from stationflow.core.toml import setting
from stationflow.core.wording import stamp
from stationflow.ingest.formats.table.cells import Indexes, Report, Rows, shown
from stationflow.ingest.formats.table.layout import Layout
from stationflow.ingest.formats.table.rows.series import groups
from stationflow.ingest.formats.table.times.columns import TimeColumns
from stationflow.ingest.formats.table.times.epochs import FAR_AHEAD, UNIX_PLACES
from stationflow.ingest.formats.table.times.parsing import NONE, parse_times
from stationflow.ingest.formats.table.times.zones import LOCAL

_LONG_STEP = 18 * HOUR
_WIDEST_ZONE, _ZONE_STEP = 14 * HOUR, 15 * MINUTE


@dataclass
class OrderCheck:
    """Finds times that lie far ahead, step far back, or disagree with another column."""

    layout: Layout
    timing: TimeColumns
    _latest: dict[int, int] = field(default_factory=dict)
    """By series, the time of its last row."""
    _trend: int = 0
    """How many more steps have gone forward in time than back."""
    _warned: set[str] = field(default_factory=set)

    def watch(self, rows: Rows, times: Times, series: Indexes, report: Report) -> None:
        def warn(kind: str, marked: Mask, cause: str, *settings: str) -> None:
            if kind not in self._warned and marked.any():
                self._warned.add(kind)
                text = f"the time {stamp(int(times[marked.argmax()]))} {cause}"
                report.add(text, rows.lines[marked][:1], lost=False, settings=settings)

        advice = "check the clock that wrote it, and how `inspect` says that it was read"
        warn("ahead", times > time.time_ns() + FAR_AHEAD, f"lies over a year ahead: {advice}")
        warn("back", self._steps_back(times, series), f"lies far before the row above: {advice}")
        if self.timing.second_time:
            role, at = self.timing.second_time
            if (differs := self._differs(rows, times, role, at)).any():
                name, cell = self.layout.names[at], shown(rows.cell(int(differs.argmax()), at))
                cause = f"disagrees with {cell} in {name}: if that is right, set `time_columns`"
                rule = [setting("time_columns", {name: role})] * (role != "date")
                warn("other", differs, cause, *rule)

    def _steps_back(self, times: Times, series: Indexes) -> Mask:
        """The rows that lie far before the last of their series, unless the file runs backwards."""
        steps = np.empty(len(times))
        for key, own in groups(series):
            seen = times[own].astype(float)
            steps[own] = seen - np.append(self._latest.get(key, seen[0]), seen[:-1])
            self._latest[key] = int(seen[-1])
        self._trend += int(np.sign(steps).sum())
        return (steps < -_LONG_STEP) & (self._trend >= 0)

    def _differs(self, rows: Rows, times: Times, role: str, at: int) -> Mask:
        """Where a second column is off by more than a minute, and its zone cannot explain that."""
        if role in UNIX_PLACES:
            others, has_zone = np.clip(rows.numbers[at], 0, 1e19) * 10 ** UNIX_PLACES[role], True
        else:
            read = parse_times(rows.spelling(at), self.timing.date_order)
            if role == "date":
                days = np.where(read.day == NONE, np.nan, read.day)
                return np.asarray(np.abs(days - times) > 2 * DAY)
            has_zone = bool((read.offset != NONE).any())
            others = read.day + read.clock - np.where(read.offset == NONE, 0, read.offset)
            others = np.where((read.day == NONE) | (read.clock == NONE), np.nan, others)
        apart = np.abs(np.where(others == 0, np.nan, others) - times)
        if not has_zone or LOCAL.search(self.layout.names[at]):
            apart -= np.minimum(np.rint(apart / _ZONE_STEP) * _ZONE_STEP, _WIDEST_ZONE)
        differs: Mask = np.abs(apart) > MINUTE
        return differs
