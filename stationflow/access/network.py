"""`Network`, which `stationflow.connect` returns."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import partial
from typing import Self

import numpy as np
import polars as pl

from stationflow.access.columns import choose_columns, holding, passed_over
from stationflow.access.frames import Frame, frames, whole
from stationflow.access.request import Flagged, Request, parse_step
from stationflow.alerting.store import read_incidents
from stationflow.core.batch import EARLIEST, LATEST, SECOND, Span, channel_names
from stationflow.core.frames import TIME
from stationflow.core.times import parse_time, parse_time_or_age
from stationflow.health.policy import HealthPolicy
from stationflow.health.verdicts.status import StatusReader
from stationflow.record.report import chosen_stations
from stationflow.store.catalog import (
    by_station,
    find_series,
    read_positions,
    read_states,
    stored_fields,
)
from stationflow.store.influx.client import InfluxClient
from stationflow.store.log import read_flags
from stationflow.store.series_state import SeriesState
from stationflow.store.steps import Statistic

Names = str | Sequence[str]
"""A name or a shell pattern in any letter case, or a list of those."""
Time = str | date | np.datetime64
"""A time in ISO 8601 or as an object. It is UTC unless it has a zone."""

_TEXT: pl.DataType = pl.String()
_NUMBER, _TEXTS = pl.Float64(), pl.List(pl.String)

log = logging.getLogger("stationflow")


class Network:
    """The stations of one database. Each method returns a polars DataFrame, and changes nothing.

    An unknown name raises `UserError` with the nearest ones. A database that cannot be reached
    raises `ServiceError`. Use it in a `with` block, or call `close`.
    """

    def __init__(self, influx: InfluxClient, policy: HealthPolicy) -> None:
        self._influx, self._policy = influx, policy

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._influx.close()

    def stations(self, station: Names = "*") -> pl.DataFrame:
        """A row for each station: its full name, groups, position, and first and last sample."""
        states, positions = by_station(read_states(self._influx)), read_positions(self._influx)
        rows = []
        for name in self._chosen(station, [*states, *self._policy.unheard(states)]):
            own, series = self._policy.station(name), states.get(name, [])
            position = own.position or positions.get(name) or (None, None)
            first = min((each.oldest for each in series), default=None)
            last = max((each.newest for each in series), default=None)
            rows.append((name, own.name, own.group, *position, own.elevation, first, last))
        texts = {"station": _TEXT, "name": _TEXT, "groups": _TEXTS}
        numbers = dict.fromkeys(("lat", "lon", "elevation"), _NUMBER)
        return _frame(rows, texts | numbers | {"start": TIME, "end": TIME})

    def channels(self, station: Names = "*") -> pl.DataFrame:
        """A row for each channel of each series: its unit, interval, first and last sample, and the
        `tags` by which `read` can choose that series."""
        states = [each for own in self._states(station).values() for each in own]
        keys = sorted({key for each in states for key, _ in each.series.tags} - {"station"})
        rows = [
            (
                *(each.station, channel_names(each.series, field)[0]),
                *(each.profile.channel(field).unit or None, each.interval / SECOND or None),
                *(each.oldest, each.newest, each.series.measurement),
                {key: each.tag(key) or None for key in keys},
            )
            for each in states
            for field in each.channels
            if field in each.recent.channels
        ]
        schema = dict.fromkeys(("station", "channel", "unit"), _TEXT) | {"interval_s": _NUMBER}
        tags = pl.Struct(dict.fromkeys(keys or ["format"], _TEXT))
        return _frame(
            rows, schema | {"start": TIME, "end": TIME, "measurement": _TEXT, "tags": tags}
        )

    def read(
        self,
        station: Names,
        channels: Names = (),
        start: Time | None = None,
        end: Time | None = None,
        *,
        every: str | timedelta | None = None,
        how: Statistic = "mean",
        flagged: Flagged = "drop",
        tags: Mapping[str, str] | None = None,
    ) -> Frame:
        """The samples in `start <= time < end`, station by station, with a column for each channel.

        With `every`, such as "1h", a row has `how` of the samples in its interval, and is stamped
        at that interval's start. Samples flagged as bad are null, unless `flagged` is "keep".
        Where a station has a channel at several intervals, the finest is read, unless `tags` such
        as `{"interval": "1h"}` choose another.
        """
        return whole(self._frames(station, channels, start, end, every, how, flagged, tags))

    def pieces(
        self,
        station: Names,
        channels: Names = (),
        start: Time | None = None,
        end: Time | None = None,
        *,
        every: str | timedelta | None = None,
        how: Statistic = "mean",
        flagged: Flagged = "drop",
        tags: Mapping[str, str] | None = None,
    ) -> Iterator[Frame]:
        """The rows of `read` in frames of a few hundred thousand values, in bounded memory."""
        found = self._frames(station, channels, start, end, every, how, flagged, tags)
        next(found)  # The empty frame, after which a wrong name has been refused.
        return found

    def status(self, station: Names = "*") -> pl.DataFrame:
        """Each station's present state, with its reasons and the checks that fail. Worst first."""
        verdicts = StatusReader(self._influx, self._policy).read(brief=True).verdicts
        names = self._chosen(station, [each.station for each in verdicts])
        schema = {"station": _TEXT, "state": _TEXT, "reasons": _TEXTS, "faults": _TEXTS}
        schema |= {"newest": TIME, "data_age_s": _NUMBER, "availability": _NUMBER}
        rows = ([getattr(e, key) for key in schema] for e in verdicts if e.station in names)
        return _frame([*rows], schema)

    def incidents(self, station: Names = "*", since: Time | None = None) -> pl.DataFrame:
        """The incidents, oldest first.

        `since` leaves out those that ended before a time, or as in "7d" before a week ago.
        `start` and `end` are when each was raised and cleared. `fault_start` and `fault_end` are
        the times of the samples at fault.
        """
        now, reported = time.time_ns(), {each.station for each in read_states(self._influx)}
        names = self._chosen(station, [*reported, *self._policy.unheard(reported)])
        first = None if since is None else parse_time_or_age("since", str(since), now)
        schema = dict.fromkeys(("station", "check", "severity", "reason"), _TEXT)
        schema |= {"channels": _TEXTS, "notes": _TEXTS, "start": TIME, "end": TIME}
        rows = [
            [*(getattr(each, key) for key in schema), *each.period(now)]
            for each in read_incidents(self._influx, since=first)
            if each.station in names
        ]
        return _frame(rows, schema | {"fault_start": TIME, "fault_end": TIME})

    def _frames(
        self,
        station: Names,
        channels: Names,
        start: Time | None,
        end: Time | None,
        every: str | timedelta | None,
        how: Statistic,
        flagged: Flagged,
        tags: Mapping[str, str] | None,
    ) -> Iterator[Frame]:
        first = EARLIEST if start is None else parse_time("start", str(start))
        stop = LATEST if end is None else parse_time("end", str(end))
        text = f"{every.total_seconds():f}s" if isinstance(every, timedelta) else every
        step = 0 if text is None else parse_step("every", str(text))
        request = Request(first, stop, step, how, flagged, read_flags(self._influx))

        def in_range(state: SeriesState) -> SeriesState:
            return holding(state, stored_fields(self._influx, Span(state.series, first, stop)))

        held = {name: [*map(in_range, own)] for name, own in self._states(station).items()}
        columns = choose_columns(held, listed(channels), tags or {}, first, stop)
        states = {state.series: state for each in columns for state, _ in each.sources}
        unread = passed_over(held, columns, tags or {}, first, stop)
        for notice in (*request.notices(self._influx, [*states.values()]), *unread):
            log.warning("%s", notice)
        return frames(columns, request, partial(request.read, self._influx))

    def _states(self, station: Names) -> dict[str, list[SeriesState]]:
        found = (each for name in listed(station) for each in find_series(self._influx, name))
        return by_station({each.series: each for each in found}.values())

    def _chosen(self, station: Names, known: Sequence[str]) -> list[str]:
        patterns = listed(station) if known or station != "*" else []
        found = (chosen_stations(known, self._policy, each, None) for each in patterns)
        return [*dict.fromkeys(name for names in found for name in names)]


def listed(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else [*(names or ())]


def _frame(rows: Sequence[Sequence[object]], schema: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Times come as nanoseconds."""
    plain = {key: pl.Int64() if kind == TIME else kind for key, kind in schema.items()}
    columns = [
        pl.Series(key, [row[n] for row in rows], kind)
        for n, (key, kind) in enumerate(plain.items())
    ]
    return pl.DataFrame(columns).cast({key: TIME for key in schema if schema[key] == TIME})
