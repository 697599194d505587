"""Every station's verdict and the pipeline's own status, judged at the present time.

Grafana does not alert on a series that merely stops, so silence has to be stored as a value.
"""

import shlex
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from stationflow.core.batch import HOUR, MINUTE, SECOND, Series
from stationflow.core.clock import AHEAD
from stationflow.core.disks import HAS_ROOM
from stationflow.core.names import nearest
from stationflow.core.wording import duration, listing
from stationflow.health.policy import HealthPolicy
from stationflow.health.series.arrivals import on_clock
from stationflow.health.verdicts.judge import Case, judge
from stationflow.health.verdicts.pipeline_checks import PIPELINE_CHECKS, pipeline_failure
from stationflow.health.verdicts.sources import delayed, excused, outage
from stationflow.health.verdicts.unused_settings import unused_settings
from stationflow.health.verdicts.verdict import LEVELS, Failure, Verdict
from stationflow.store.catalog import each_state, read_positions
from stationflow.store.heartbeats import (
    STALLED_AFTER,
    Heartbeats,
    SourceReader,
    SourceReport,
    has_unstored_files,
    read_heartbeats,
)
from stationflow.store.influx.client import InfluxClient
from stationflow.store.series_state import Arrivals, SeriesState

_FULL_READ = MINUTE


@dataclass(frozen=True)
class NetworkStatus:
    """Every station's verdict and the pipeline's own status, at one time."""

    now: int
    verdicts: list[Verdict]
    """The verdicts, worst first."""
    pipeline: Mapping[str, float]
    """The flags `down` and `lagging`, `behind_s`, and the count of each other pipeline check."""
    details: Mapping[str, str] = field(default_factory=dict)
    """By pipeline check, the words that name the process or the disk at fault."""
    sources: Sequence[SourceReport] = ()

    @property
    def failures(self) -> list[Failure]:
        """The pipeline's own checks that fail."""
        behind_s = self.pipeline.get("behind_s", 0)
        parts = {"source_down": [each.name for each in self.sources if each.is_down]}
        return [
            pipeline_failure(name, count, behind_s, self.details.get(name, ""), parts.get(name, ()))
            for name in PIPELINE_CHECKS
            if (count := self.pipeline.get(name))
        ]


class StatusReader:
    """Judges all stations from their stored series states.

    Between full reads, it asks only for the states that were written lately.
    """

    def __init__(
        self,
        influx: InfluxClient,
        policy: HealthPolicy,
        clock: Callable[[], int] = time.time_ns,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        """`pause` is called after every few stations."""
        self._pause = pause
        self._influx, self._policy, self._clock = influx, policy, clock
        self._states: dict[Series, SeriesState] = {}
        self._sources = SourceReader(influx)
        self._read_at = self._full_read_at = 0
        self._positions: dict[str, tuple[float, float]] = {}
        self._positions_of: tuple[set[str], int] | None = None

    @property
    def positions(self) -> dict[str, tuple[float, float]]:
        """Latitude and longitude by station, from the settings or else from its files."""
        names = {*self._policy.stations, *(state.station for state in self._states.values())}
        return self._positions | {n: at for n in names if (at := self._policy.station(n).position)}

    def unused_settings(self) -> list[str]:
        """The settings that match no channel, as of the last `read`."""
        return unused_settings(self._policy, list(self._states.values()))

    def read(self, *, brief: bool = False) -> NetworkStatus:
        now = self._clock()
        # Heartbeats are read first, so that the states are at least as new as the heartbeats claim.
        heartbeats = read_heartbeats(self._influx, now)
        sources = self._sources.read(heartbeats)
        self._refresh()
        by_station: dict[str, list[SeriesState]] = {name: [] for name in self._policy.stations}
        for state in self._states.values():
            by_station.setdefault(state.station, []).append(_on_its_clock(state, heartbeats))
        expected = (own for name, own in by_station.items() if self._policy.station(name).start)
        is_awaited = not all(by_station.values()) or any(
            not any(s.arrivals.live for s in own) for own in expected
        )
        may_be_queued = is_awaited and has_unstored_files(self._influx, heartbeats)
        delays = delayed(sources, heartbeats, by_station)
        cases, latest = [], dict[str, Arrivals]()
        for station, states in by_station.items():
            if states:
                arrivals = (state.arrivals for state in states)
                latest[station] = max(arrivals, key=lambda each: (each.live, each.advanced))
                until = heartbeats.seen_until(latest[station])
                if station in delays:
                    until = min(until, delays[station].behind_since)
                cases.append(Case(station, states, until, "", may_be_queued))
            else:
                cases.append(Case(station, states, now, self._hint(station), may_be_queued))
        judged = (
            excused(each, delays, now) for each in judge(cases, self._policy, now, self._pause)
        )
        verdicts = [each.brief() if brief else each for each in judged]
        verdicts.sort(key=lambda verdict: (-LEVELS[verdict.state], verdict.station))
        awaited = (latest.get(each.station) for each in verdicts if each.state != "archive")
        facts, details = _pipeline(heartbeats, [*filter(None, awaited)])
        facts["source_down"] = sum(each.is_down for each in sources)
        facts["failed_files"] += sum(each.refused for each in sources)
        details["source_down"] = outage(sources, verdicts)
        return NetworkStatus(now, verdicts, facts, details, sources)

    def _hint(self, station: str) -> str:
        unlisted = {state.station for state in self._states.values()} - self._policy.stations.keys()
        return "".join(f"; did you mean {name}?" for name in nearest(station, unlisted, 1))

    def _refresh(self) -> None:
        now = time.time_ns()  # States are stamped by the wall clock.
        is_full = abs(now - self._full_read_at) >= _FULL_READ
        found = set()
        # States are replaced one at a time, so that old and new are not all in memory at once.
        for state in each_state(self._influx, since=None if is_full else self._read_at - MINUTE):
            self._states[state.series] = state
            found.add(state.series)
        if is_full:
            self._states = {key: state for key, state in self._states.items() if key in found}
            self._read_positions({state.station for state in self._states.values()}, now)
            self._full_read_at = now
        self._read_at = now

    def _read_positions(self, stations: set[str], now: int) -> None:
        """Reads the stations' coordinates. On InfluxDB 3 that opens many files, so it is hourly."""
        if self._influx.server.limits_files and self._positions_of == (stations, now // HOUR):
            return
        self._positions = read_positions(self._influx)
        self._positions_of = stations, now // HOUR


def _on_its_clock(state: SeriesState, heartbeats: Heartbeats) -> SeriesState:
    """The state with its arrival times shifted by the steps of its watcher's clock since then."""
    heard = heartbeats.watchers.get(state.arrivals.watcher)
    if not heard or heard.clock_steps_s in (None, state.arrivals.clock_steps_s):
        return state
    return replace(state, arrivals=on_clock(state.arrivals, heard.clock_steps_s or 0))


def _pipeline(
    heartbeats: Heartbeats, awaited: Sequence[Arrivals]
) -> tuple[dict[str, float], dict[str, str]]:
    """The pipeline's facts and details. `awaited` has the latest series of each live station."""
    now, consumers, watchers = heartbeats.now, heartbeats.present_consumers, heartbeats.watchers
    lag, waits = now - heartbeats.stored_until if consumers else 0, dict[str, int]()
    for each in awaited:
        wait = now - max(heartbeats.delivered_until(each), each.advanced)
        waits[each.watcher] = max(wait, waits.get(each.watcher, 0))
    newest = max(consumers.values(), key=lambda each: each.time, default=None)
    lagging = newest is not None and now - newest.time < STALLED_AFTER < lag
    lost = sorted(name for name, wait in waits.items() if wait > STALLED_AFTER >= lag)
    detail = ""
    if lost:
        detail = (
            f". The watcher {listing(lost)} is not heard; if it is gone for good, run: "
            f"stationflow forget --watcher={shlex.quote(lost[0])}"
        )
    for name in sorted(waits.keys() & watchers.keys() - heartbeats.retired.keys()):
        if (ahead := watchers[name].time - now) > AHEAD:
            detail = f", or the clock of the watcher {name} is {duration(ahead / SECOND)} ahead"
    processes = {**consumers, **heartbeats.running_watchers}
    disks = {each.disk: name for name, each in processes.items() if each.disk != HAS_ROOM}
    behind = max([lag, *waits.values()])
    facts = {
        "down": float(bool(detail) or (behind > STALLED_AFTER and not lagging)),
        "lagging": float(lagging),
        "behind_s": behind / SECOND,
        "disk": len(disks),
        "failed_files": sum(each.problems for each in heartbeats.running_watchers.values()),
        "dead_letters": newest.problems if newest else 0,
    }
    full = listing([f"{state} at {name}" for state, name in disks.items()], separator="; ")
    return facts, {"down": detail, "disk": full}
