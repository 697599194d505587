"""Plays samples on their own clock through health's trackers, the checks and the incidents."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from stationflow.alerting.incident import Incident, Key
from stationflow.alerting.tracking import of_stations
from stationflow.cli.backtest.memory_store import MemoryStore
from stationflow.core.batch import DAY, SECOND, Batch, Series, Times, is_increasing, overlay
from stationflow.core.message import Message
from stationflow.health.checks import silent
from stationflow.health.memory.read_back import run_with
from stationflow.health.memory.tracker import SeriesTracker
from stationflow.health.policy import HealthPolicy
from stationflow.health.verdicts.judge import Case, judge
from stationflow.health.verdicts.verdict import Verdict
from stationflow.store.series_state import SeriesState


class Replay:
    """Delivers the samples of each period at its end, and then judges every station."""

    def __init__(self, batches: Iterable[Batch], every: int, policy: HealthPolicy) -> None:
        self._every, self._policy, self._store = every, policy, MemoryStore()
        self._deliveries: dict[int, dict[Series, list[Batch]]] = defaultdict(dict)
        self._ends: dict[Series, int] = {}
        """The time of each series' last delivery, which is a moment after its last record."""
        self._trackers: dict[Series, SeriesTracker] = {}
        self._latest: dict[Key, Incident] = {}
        self._incidents: dict[tuple[Key, int], Incident] = {}
        self.verdicts: list[Verdict] = []
        self.strays: list[tuple[Series, int]] = []
        """The records that were left out, since their times can only be wrong."""
        by_series: dict[Series, list[Batch]] = defaultdict(list)
        for batch in (each for each in batches if each.profile and each.cells):
            by_series[batch.series].append(
                batch if is_increasing(batch.times) else overlay([batch])
            )
        for series, own in by_series.items():
            strays = _stray_times(own)
            self.strays += [(series, time) for time in strays.tolist()]
            kept = (each.take(~np.isin(each.times, strays)) for each in own) if len(strays) else own
            for batch in filter(len, kept):
                self._add(batch)
        self.end = max(self._ends.values(), default=0)
        self._now = 0

    @property
    def periods(self) -> list[int]:
        """The numbers of the periods that have records. Give each to `play`, in order."""
        return sorted(self._deliveries)

    @property
    def incidents(self) -> list[Incident]:
        return sorted(self._incidents.values(), key=lambda each: each.start)

    def play(self, period: int) -> None:
        now = (period + 1) * self._every
        while (silence := self._next_silence()) and silence < now:
            self._judge(silence)
        for series, parts in self._deliveries.pop(period).items():
            self._deliver(series, parts, min(now, self._ends[series]))
        self._judge(min(now, self.end))

    def _add(self, batch: Batch) -> None:
        periods, firsts = np.unique(batch.times // self._every, return_index=True)
        for period, first, stop in zip(periods.tolist(), firsts, [*firsts[1:], None], strict=True):
            part = batch.take(slice(first, stop))
            self._deliveries[period].setdefault(batch.series, []).append(part)
        end = int(batch.times[-1]) + SECOND
        self._ends[batch.series] = max(end, self._ends.get(batch.series, end))

    def _next_silence(self) -> int | None:
        """The end of the first later period in which a series becomes overdue."""
        times = (
            (each.state.arrivals.advanced + round(limit)) // self._every * self._every + self._every
            for verdict in self.verdicts
            for each in (verdict.view.series if verdict.view else ())
            if (limit := silent.limit_of(each))
        )
        return min((time for time in times if time > self._now), default=None)

    def _deliver(self, series: Series, parts: Sequence[Batch], sent: int) -> None:
        whole = overlay(parts)
        if series not in self._trackers:
            assert whole.profile
            self._trackers[series] = SeriesTracker(series, whole.profile, None, self._policy)
        tracker = self._trackers[series]
        messages = [Message(each, sent=sent) for each in sorted(parts, key=lambda b: b.times[0])]
        run_with(self._store.ask, {series: tracker.write(whole, messages, looks_ahead=False)})
        self._store.write_samples(whole)
        run_with(self._store.ask, {series: tracker.measure()})
        self._store.write_summaries(series, tracker.result[0])
        tracker.note_stored(packs=False)

    def _judge(self, now: int) -> None:
        by_station: dict[str, list[SeriesState]] = defaultdict(list)
        for state in filter(None, (each.state for each in self._trackers.values())):
            by_station[state.station].append(state)
        cases = [Case(station, states, now) for station, states in by_station.items()]
        self._now, self.verdicts = now, [*judge(cases, self._policy, now)]
        for incident in [*of_stations(self._latest, self.verdicts, now)]:
            self._latest[incident.key] = self._incidents[incident.key, incident.start] = incident


def _stray_times(batches: Sequence[Batch]) -> Times:
    """The times of single records that lie over a month, and many intervals, from all others."""
    times = np.unique(np.concatenate([each.times for each in batches]))
    if len(times) < 10:
        return times[:0]
    pauses = np.diff(times)
    is_far = np.r_[True, pauses > max(31 * DAY, 100 * np.median(pauses)), True]
    return np.asarray(times[is_far[:-1] & is_far[1:]])
