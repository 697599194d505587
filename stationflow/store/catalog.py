"""Series state in InfluxDB, as one JSON text for each series."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import xxhash
from pydantic import TypeAdapter

from stationflow.health.series.arrivals import Arrivals
from stationflow.store.series_state import ChannelStats
from stationflow.store.series_state import RateChange
from stationflow.store.series_state import RecentStats
from stationflow.store.series_state import SeriesState
from stationflow.store.influx.client import InfluxClient
from stationflow.store.notes import Note
from stationflow.store.notes import note_point
from stationflow.store.notes import read_notes
from stationflow.store.notes import read_notes_of
from stationflow.core.batch import HOUR, SECOND, Batch, Series
from stationflow.core.errors import UserError
from stationflow.core.profile import parse_profile

MEASUREMENT = "series_state"
VERSION = 2


@dataclass(frozen=True)
class _Stored:
    version: int
    series: Series
    profile: str
    arrivals: Arrivals
    recent: RecentStats
    text_fields: tuple[str, ...] = ()
    rate_change: RateChange | None = None
    is_migrated: bool = False


@lru_cache(maxsize=65536)
def state_series(series: Series) -> Series:
    key = xxhash.xxh3_64_hexdigest(json.dumps(series).encode())
    return Series(MEASUREMENT, (("key", key), ("station", dict(series.tags).get("station", ""))))


def to_batch(state: SeriesState, influx: InfluxClient) -> Batch:
    facts: dict[str, Any] = vars(state) | {"profile": state.profile.json}
    text = _adapter().dump_json(_Stored(VERSION, **facts), exclude_none=True).decode()
    return note_point(influx, state_series(state.series), {"state": text}, HOUR)


def read_states(influx: InfluxClient, station: str | None = None) -> list[SeriesState]:
    return [*each_state(influx, station)]


def each_state(
    influx: InfluxClient, station: str | None = None, since: int | None = None
) -> Iterator[SeriesState]:
    tags = [] if station is None else [("station", station)]
    if since is not None and influx.server.overwrites:  # The states of an hour share its start.
        since = since // HOUR * HOUR
    return map(_parse_note, read_notes(influx, MEASUREMENT, tags, since))


def read_states_of(influx: InfluxClient, series: Sequence[Series]) -> list[SeriesState]:
    filters = [state_series(each).tags for each in series]
    return [*map(_parse_note, read_notes_of(influx, MEASUREMENT, filters))]


def _parse_note(note: Note) -> SeriesState:
    return parse_state(str(note.fields["state"]))


def parse_state(text: str) -> SeriesState:
    if not text.startswith(f'{{"version":{VERSION},'):
        return _from_version_1(json.loads(text))
    stored = _adapter().validate_json(text)
    facts: dict[str, Any] = vars(stored) | {"profile": parse_profile(stored.profile)}
    del facts["version"]
    return SeriesState(**facts)


@cache
def _adapter() -> TypeAdapter[_Stored]:
    return TypeAdapter(_Stored)


def _from_version_1(facts: dict[str, Any]) -> SeriesState:
    """Its checks keep what they had measured until the series' next delivery."""
    if "version" in facts:
        raise UserError(
            f"InfluxDB has series state of version {facts['version']}: upgrade stationflow"
        )
    measurement, tags = facts["series"]
    profile, found, newest = parse_profile(facts["profile"]), facts["findings"], facts["newest"]
    arrivals = Arrivals(
        facts["oldest"],
        newest,
        facts["arrived"],
        facts["watcher"],
        facts["live"],
        tuple(facts["deliveries"]),
        (facts["transit"],),
    )
    interval_s = found["interval_s"]
    channels = {
        name: ChannelStats(newest, None, interval_s or None, found["traces"].get(name, ""))
        for name in found["availability"]
    }
    # Version 1 took the first interval of slow tables for a gap.
    is_sound = profile.interval_s or interval_s <= 60
    magnetism = found["magnetism"]
    checks = {
        "low_availability": {
            name: {"percent": share, "worst": share if is_sound else 100}
            for name, share in found["availability"].items()
        },
        "clipping": {name: {"samples": count} for name, count in found["clipped"].items()},
        "spikes": {name: {"count": count} for name, count in found["spikes"].items()},
        "flat": {
            name: {
                "start_s": newest / SECOND - length_s,
                "end_s": newest / SECOND,
                "samples": length_s / interval_s + 1 if interval_s else 2,
            }
            for name, length_s in found["flat_s"].items()
        },
        "clock_fault": {"": {"doubtful": found["timing_faults"]}},
        "delta_f_drift": {"": _renamed(magnetism, delta_f="delta_f", drift="delta_f_drift")},
        # Its K, from the plain range, read high.
        "storm": {"": _renamed(magnetism, dbdt="dbdt")},
    }
    recent = RecentStats(found["span_s"], interval_s, channels, checks)
    series = Series(measurement, tuple((key, value) for key, value in tags))
    return SeriesState(series, profile, arrivals, recent, is_migrated=True)


def _renamed(values: dict[str, float], **names: str) -> dict[str, float]:
    return {new: values[old] for new, old in names.items() if old in values}
