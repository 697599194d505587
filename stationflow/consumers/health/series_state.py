"""What is known of each series now. It lives in InfluxDB, so any process can judge a station."""

import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from statistics import median_low
from typing import Any

import xxhash

from stationflow.consumers.influx.client import InfluxClient, ResultSeries
from stationflow.consumers.influx.influxql import where
from stationflow.core.batch import DAY, HOUR, SECOND, Batch, Series, single
from stationflow.core.message import Message
from stationflow.core.profile import Profile, parse_profile

MEASUREMENT = "series_state"

_DELIVERIES_KEPT = 5
_LONGEST_FIRST_DELIVERY = DAY
_LONGEST_DELIVERY = 31 * DAY


@dataclass(frozen=True)
class RecentStats:
    """Statistics of a series' recent samples. Each mapping is by channel, without zeros."""

    span_s: float = 0.0
    interval_s: float = 0.0
    availability: dict[str, float] = field(default_factory=dict)
    spikes: dict[str, float] = field(default_factory=dict)
    clipped: dict[str, float] = field(default_factory=dict)
    flat_s: dict[str, float] = field(default_factory=dict)
    timing_faults: float = 0.0
    magnetism: dict[str, float] = field(default_factory=dict)
    traces: dict[str, str] = field(default_factory=dict)
    """Sparklines, as digits from 0 to 7 and a blank for no data."""


@dataclass(frozen=True)
class SeriesState:
    """What health knows of one series. Times are nanoseconds since 1970."""

    series: Series
    profile: Profile
    oldest: int
    newest: int
    arrived: int
    """When its last message was sent."""
    transit: int
    """How old the newest sample was when it was sent. Negative for a stamp in the future."""
    watcher: str
    live: bool
    """Whether it ever had samples that were recent when they came."""
    deliveries: tuple[int, ...]
    """How far each of the last few deliveries took the newest sample."""
    recent: RecentStats = field(default_factory=RecentStats)

    @property
    def station(self) -> str:
        return dict(self.series.tags).get("station", "")

    @property
    def cadence(self) -> int:
        """The usual time between deliveries."""
        return max(median_low(self.deliveries), round(self.recent.interval_s * SECOND))


def after_arrival(state: SeriesState | None, message: Message, archive_after: float) -> SeriesState:
    """The state once a message, whose times rise, has come."""
    batch, sent = message.batch, message.sent
    first, last = int(batch.times[0]), int(batch.times[-1])
    profile, live = batch.profile or Profile(), abs(sent - last) < archive_after
    if state is None:
        deliveries = (min(last - first, _LONGEST_FIRST_DELIVERY),)
        return SeriesState(
            batch.series, profile, first, last, sent, sent - last, message.watcher, live, deliveries
        )
    news: dict[str, Any] = {"oldest": min(state.oldest, first), "arrived": max(state.arrived, sent)}
    # A stamp in the future must not hide the samples that follow once the clock is fixed.
    if last >= state.newest or state.newest > sent >= state.arrived:
        news |= {"newest": last, "transit": sent - last, "profile": profile}
        news |= {"live": live or state.live, "watcher": message.watcher}
        if last > state.newest:
            news["deliveries"] = _deliveries(state, last - state.newest, sent - state.arrived)
    return replace(state, **news)


def _deliveries(state: SeriesState, advance: int, elapsed: int) -> tuple[int, ...]:
    *earlier, latest = state.deliveries
    # Samples that come much faster than time passes are more of the same delivery.
    if advance > 2 * elapsed + 5 * SECOND:
        longest = _LONGEST_DELIVERY if earlier else _LONGEST_FIRST_DELIVERY
        return (*earlier, min(latest + advance, longest))
    return (*earlier, latest, min(advance, _LONGEST_DELIVERY))[-_DELIVERIES_KEPT:]


@lru_cache(maxsize=65536)
def state_series(series: Series) -> Series:
    key = xxhash.xxh3_64_hexdigest(json.dumps(series).encode())
    return Series(MEASUREMENT, (("key", key), ("station", dict(series.tags).get("station", ""))))


def to_batch(state: SeriesState, influx: InfluxClient) -> Batch:
    facts = vars(state) | {"profile": state.profile.json}
    facts["findings"] = vars(facts.pop("recent"))
    # Overwriting one point for an hour keeps this small. InfluxDB 3 may keep the older write.
    now = time.time_ns()
    stamp = now if influx.major == 3 else now // HOUR * HOUR
    text = json.dumps(facts, separators=(",", ":"))
    return single(MEASUREMENT, dict(state_series(state.series).tags), stamp, {"state": text})


def read_states(
    influx: InfluxClient, station: str | None = None, since: int | None = None
) -> list[SeriesState]:
    tags = [] if station is None else [("station", station)]
    return _parse(influx.query(_select(tags, since)))


def read_states_of(influx: InfluxClient, series: Sequence[Series]) -> list[SeriesState]:
    results = influx.query_many([_select(state_series(each).tags) for each in series])
    return _parse(table for tables in results for table in tables)


def _select(tags: Iterable[tuple[str, str]], since: int | None = None) -> str:
    return f'SELECT last("state") FROM {MEASUREMENT} {where(tags, since)} GROUP BY "key"'


def _parse(tables: Iterable[ResultSeries]) -> list[SeriesState]:
    states = []
    for table in tables:
        facts = json.loads(table.rows[0][1])
        measurement, tags = facts["series"]
        facts["series"] = Series(measurement, tuple((key, value) for key, value in tags))
        facts["profile"] = parse_profile(facts["profile"])
        facts["deliveries"] = tuple(facts["deliveries"])
        facts["recent"] = RecentStats(**facts.pop("findings"))
        states.append(SeriesState(**facts))
    return states
