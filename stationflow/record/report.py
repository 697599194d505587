"""The report of a month or another range: totals for stations, groups and the network."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from stationflow.alerting.incident import Incident, stamp
from stationflow.alerting.store import read_incidents
from stationflow.core.batch import DAY, SECOND, Times
from stationflow.core.errors import UserError
from stationflow.core.names import is_among, matches, suggestion
from stationflow.core.periods import length, within
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import StationSettings
from stationflow.record.availability import Days, day_edges, read_days
from stationflow.record.due import due_of, due_of_unheard
from stationflow.record.log import LogItem, calibrations_of, item_of_entry
from stationflow.store.catalog import by_station, read_states
from stationflow.store.influx.client import InfluxClient
from stationflow.store.log import Entry, read_entries
from stationflow.store.series_state import SeriesState

MOST_DAYS = 3660


@dataclass(frozen=True)
class Total:
    """One station, one group or the whole network."""

    level: Literal["network", "group", "station"]
    name: str
    days: Days
    stations: int
    incidents: int
    bad_s: float
    """The time in which any channel is flagged as bad, added up over the stations."""
    suspect_s: float
    own: StationSettings | None = None
    remark: str = ""

    @property
    def availability(self) -> float | None:
        return self.days.percent(self.days.covered)

    @property
    def usable(self) -> float | None:
        """The availability of the samples that are not flagged as bad."""
        return self.days.percent(self.days.covered - self.days.bad)

    def as_row(self) -> dict[str, Any]:
        return {
            "level": self.level,
            "name": self.name,
            "availability": self.availability,
            "usable": self.usable,
            "due_s": round(float(self.days.due.sum()) / SECOND, 3),
            **{key: getattr(self, key) for key in ("bad_s", "suspect_s", "incidents", "stations")},
            "full_name": self.own and self.own.name,
            "groups": self.own.group if self.own else [],
            "remark": self.remark,
        }


@dataclass(frozen=True)
class Report:
    """The totals of whole UTC days, with the incidents and the log of that time."""

    edges: Times
    """The start of each day, and the end of the last."""
    made: int
    choice: str
    """The group or pattern to which the report is limited, or ""."""
    network: Total
    groups: Sequence[Total]
    stations: Sequence[Total]
    incidents: Sequence[Incident]
    log: Sequence[LogItem]

    @property
    def totals(self) -> list[Total]:
        return [self.network, *self.groups, *self.stations]

    def as_json(self) -> dict[str, Any]:
        dates = [stamp(each)[:10] for each in self.edges[:-1].tolist()]

        def described(total: Total) -> dict[str, Any]:
            days = dict(zip(dates, total.days.daily, strict=True))
            named = {} if total.level == "network" else {total.level: total.name}
            return named | total.as_row() | {"days": days}

        return {
            "start": stamp(int(self.edges[0])),
            "end": stamp(int(self.edges[-1])),
            "network": described(self.network),
            "groups": [*map(described, self.groups)],
            "stations": [*map(described, self.stations)],
            "incidents": [each.as_json() for each in self.incidents],
            "log": [each.as_json() for each in self.log],
        }


def read_report(
    influx: InfluxClient,
    policy: HealthPolicy,
    start: int,
    stop: int,
    now: int,
    pattern: str = "*",
    group: str | None = None,
) -> Report:
    """The report of the UTC days that a range touches."""
    if start >= now:
        raise UserError("this range has not begun yet")
    if stop - start > MOST_DAYS * DAY:
        raise UserError(f"a report with totals covers at most {MOST_DAYS:,} days")
    edges, states = day_edges(start, stop), by_station(read_states(influx))
    start, stop = int(edges[0]), int(edges[-1])
    names = chosen_stations([*states, *policy.unheard(states)], policy, pattern, group)
    entries: dict[str, list[Entry]] = defaultdict(list)
    for entry in read_entries(influx):
        if entry.start < stop and (entry.end > start or entry.start == start):
            entries[entry.station].append(entry)
    due = {name: due_of(states[name], policy, now, start) for name in names if name in states}
    days = read_days(influx, due, edges, entries)
    incidents: dict[str, list[Incident]] = defaultdict(list)
    for incident in read_incidents(influx, since=start):
        first, last = incident.period(now)
        if first < stop and (last >= start or incident.is_open):
            incidents[incident.station].append(incident)
    stations = []
    for name in names:
        own = policy.station(name)
        found = days.get(name) or Days.without_samples(
            due_of_unheard(own, states.values(), now), edges
        )
        flagged = (
            length(within(((e.start, e.end) for e in entries[name] if e.quality == q), start, stop))
            for q in ("bad", "suspect")
        )
        bad_s, suspect_s = (each / SECOND for each in flagged)
        remark = _remark(states.get(name, ()), own, found, start, stop)
        count = len(incidents[name])
        stations.append(Total("station", name, found, 1, count, bad_s, suspect_s, own, remark))
    log = [item_of_entry(each) for name in names for each in entries[name]]
    log += [
        item
        for name in names
        for state in states.get(name, ())
        for item in calibrations_of(state)
        if start <= item.start < stop and item.start > state.oldest
    ]
    return Report(
        edges,
        now,
        ", ".join(filter(None, [group, pattern * (pattern != "*")])),
        _sum("network", "all stations", stations, edges),
        [_sum("group", name, own, edges) for name, own in _by_group(stations).items()],
        stations,
        sorted((e for name in names for e in incidents[name]), key=lambda each: each.period(now)),
        sorted(log, key=lambda each: each.start),
    )


def chosen_stations(
    known: Sequence[str], policy: HealthPolicy, pattern: str, group: str | None
) -> list[str]:
    """The station of this name or those that match it, if they are in the group."""
    names = [pattern] if pattern in known else sorted(n for n in known if matches(n, pattern))
    if not names:
        advice = suggestion(pattern, sorted(known)) if known else "none has reported yet"
        raise UserError(f"there is no station {pattern}; {advice}")
    chosen = [name for name in names if not group or is_among(policy.station(name).group, group)]
    if group and not chosen:
        groups = sorted({each for name in known for each in policy.station(name).group})
        if is_among(groups, group):
            raise UserError(f"no station of the group {group} matches {pattern}")
        raise UserError(f"no station is in the group {group}; {suggestion(group, groups)}")
    return chosen


def _by_group(stations: Sequence[Total]) -> Mapping[str, list[Total]]:
    """Groups whose names differ only in letter case are one."""
    spellings, found = dict[str, str](), defaultdict[str, dict[str, Total]](dict)
    for total in stations:
        for name in total.own.group if total.own else ():
            found[spellings.setdefault(name.lower(), name)][total.name] = total
    return {name: [*found[name].values()] for name in sorted(found, key=str.lower)}


def _sum(
    level: Literal["network", "group"], name: str, parts: Sequence[Total], edges: Times
) -> Total:
    days = Days.total([each.days for each in parts], len(edges) - 1)
    counts = sum(bool(each.days.due.any()) for each in parts), sum(e.incidents for e in parts)
    flagged = sum(each.bad_s for each in parts), sum(each.suspect_s for each in parts)
    return Total(level, name, days, *counts, *flagged)


def _remark(
    states: Sequence[SeriesState], own: StationSettings, days: Days, start: int, stop: int
) -> str:
    """Why a station counts for only part of the range, or for none of it."""
    service = within(own.service, start, stop)
    if not service or (own.state == "retired" and not days.due.any()):
        return "not in service"
    if not states:
        return "has never reported"
    oldest, newest = min(each.oldest for each in states), max(each.newest for each in states)
    if not days.due.any() and oldest < stop:
        return (
            f"an archive that ends on {stamp(newest)[:10]}"
            if newest < start
            else "no regular samples"
        )
    dates = (
        " ".join(
            [f"from {stamp(first)[:10]}"] * (first > start)
            + [f"to {stamp(last - 1)[:10]}"] * (last < stop)
        )
        for first, last in service
    )
    remarks = [f"first sample on {stamp(oldest)[:10]}"] * (oldest >= start + DAY and not own.start)
    return ", ".join(remarks + [f"in service {' and '.join(dates)}"] * (service != [(start, stop)]))
