"""Every station's verdict, and the pipeline's own, written on the wall clock.

Grafana does not alert on a series that merely stops, so silence has to be a value.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from stationflow.consumers.health.policy import HealthPolicy
from stationflow.consumers.health.series_state import SeriesState
from stationflow.consumers.health.state_store import each_state
from stationflow.consumers.health.unused_settings import unused_settings
from stationflow.consumers.health.verdict import LEVELS, STALLED_AFTER, Case, Verdict, judge
from stationflow.consumers.influx.client import InfluxClient
from stationflow.consumers.influx.read import Select, read_whole, select, select_many
from stationflow.consumers.influx.results import ResultSeries
from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND, Series
from stationflow.core.names import nearest

_FULL_READ = MINUTE
_STATIONS_AT_ONCE = 50
# A consumer that has not spoken for this long has left, and others have its partitions.
_CONSUMER_GONE = 30 * SECOND


@dataclass(frozen=True)
class Heartbeat:
    """The latest report of a watcher or consumer about itself."""

    time: int
    caught_up: int
    problems: float
    """Failed files, or dead letters."""


@dataclass(frozen=True)
class NetworkStatus:
    """Every station's verdict and the pipeline's own status, at one time."""

    now: int
    verdicts: list[Verdict]
    """Worst first."""
    pipeline: Mapping[str, float]
    """The flags `down` and `lagging`, `behind_s`, `failed_files` and `dead_letters`."""

    def __del__(self) -> None:
        for verdict in self.verdicts:
            for series in verdict.view.series if verdict.view else ():
                series.release()


class StatusReader:
    """Judges all stations from their stored series state.

    Reads the stored states. Between full reads, it asks only for the ones written lately.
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
        self._read_at = self._full_read_at = 0
        self._positions: dict[str, tuple[float, float]] = {}
        self._positions_of: tuple[set[str], int] | None = None

    @property
    def positions(self) -> dict[str, tuple[float, float]]:
        """Latitude and longitude by station, from the settings or else from its files."""
        return self._positions | {
            name: (each.lat, each.lon - 360 * (each.lon > 180))
            for name, each in self._policy.stations.items()
            if each.lat is not None and each.lon is not None
        }

    def unused_settings(self) -> list[str]:
        """As of the last `read`."""
        return unused_settings(self._policy, list(self._states.values()))

    def read(self, *, brief: bool = False) -> NetworkStatus:
        now = self._clock()
        # Heartbeats first: the states are then at least as new as they claim.
        watchers, consumers = self._heartbeats(now)
        self._refresh()
        newest = max((heartbeat.time for heartbeat in consumers.values()), default=0)
        present = [
            heartbeat
            for heartbeat in consumers.values()
            if heartbeat.time >= newest - _CONSUMER_GONE
        ]
        stored_until = min((heartbeat.caught_up for heartbeat in present), default=0)
        by_station: dict[str, list[SeriesState]] = {name: [] for name in self._policy.stations}
        for state in self._states.values():
            by_station.setdefault(state.station, []).append(state)
        cases, known_until = [], {}
        for station, states in by_station.items():
            arrivals = (state.arrivals for state in states)
            latest = max(arrivals, key=lambda each: (each.live, each.advanced), default=None)
            seen_until, hint = now, "" if states else self._hint(station)
            if latest and latest.watcher:
                heartbeat = watchers.get(latest.watcher)
                seen_until = min(heartbeat.caught_up if heartbeat else 0, stored_until)
            cases.append(Case(station, states, seen_until, hint))
            known_until[station] = max(seen_until, latest.advanced if latest else 0)
        verdicts = [each.brief() if brief else each for each in self._judged(cases, now)]
        waits = (now - known_until[each.station] for each in verdicts if each.state != "archive")
        behind = max([now - stored_until if consumers else 0, *waits])
        verdicts.sort(key=lambda verdict: (-LEVELS[verdict.state], verdict.station))
        lagging = now - newest < STALLED_AFTER < now - stored_until
        running = [
            heartbeat for heartbeat in watchers.values() if now - heartbeat.time < STALLED_AFTER
        ]
        pipeline = {
            "down": float(behind > STALLED_AFTER and not lagging),
            "lagging": float(lagging),
            "behind_s": behind / SECOND,
            "failed_files": sum(heartbeat.problems for heartbeat in running),
            "dead_letters": max(present, key=lambda heartbeat: heartbeat.time).problems
            if present
            else 0,
        }
        return NetworkStatus(now, verdicts, pipeline)

    def _judged(self, cases: Sequence[Case], now: int) -> Iterator[Verdict]:
        for start in range(0, len(cases), _STATIONS_AT_ONCE):
            if start:
                self._pause()
            yield from judge(cases[start : start + _STATIONS_AT_ONCE], self._policy, now)

    def _hint(self, station: str) -> str:
        unlisted = {state.station for state in self._states.values()} - self._policy.stations.keys()
        return "".join(f"; did you mean {name}?" for name in nearest(station, unlisted, 1))

    def _heartbeats(self, now: int) -> list[dict[str, Heartbeat]]:
        statements = [
            Select(f"last(caught_up_s), {problems}", "pipeline", [("role", role)], now - DAY)
            for role, problems in (("watcher", "failed_files"), ("consumer", "dead_letters"))
        ]
        by_role = read_whole(
            lambda: select_many(self._influx, statements),
            lambda tables: all(map(_is_whole, tables)),
        )
        return [
            {
                table.tags["process"]: Heartbeat(at, round(caught_up_s * SECOND), problems or 0)
                for table in tables
                for at, caught_up_s, problems in table.rows
            }
            for tables in by_role
        ]

    def _refresh(self) -> None:
        now = time.time_ns()  # States are stamped by the wall clock.
        is_full = now - self._full_read_at >= _FULL_READ
        found = set()
        # One by one, so that each frees the memory of the one before it.
        for state in each_state(self._influx, since=None if is_full else self._read_at - MINUTE):
            self._states[state.series] = state
            found.add(state.series)
        if is_full:
            self._states = {key: state for key, state in self._states.items() if key in found}
            self._read_positions({state.station for state in self._states.values()}, now)
            self._full_read_at = now
        self._read_at = now

    def _read_positions(self, stations: set[str], now: int) -> None:
        """They are stamped with their files' times, so InfluxDB 3 opens a file for each."""
        if self._influx.server.limits_files and self._positions_of == (stations, now // HOUR):
            return
        latest = Select("last(lat), lon", "station_info", clauses="GROUP BY station")
        tables = filter(_is_whole, read_whole(lambda: select(self._influx, latest), _is_whole))
        self._positions = {t.tags["station"]: (t.rows[-1][1], t.rows[-1][2]) for t in tables}
        self._positions_of = stations, now // HOUR


def _is_whole(table: ResultSeries) -> bool:
    return None not in table.rows[-1]
