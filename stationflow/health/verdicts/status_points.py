"""The status as points in InfluxDB, for Grafana's panels and rules.

Only what a query may want at once is written each time. The rest is written when it changes, and
then again just often enough to be found.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

from stationflow.core.batch import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND, Batch, single
from stationflow.core.names import legal_tags
from stationflow.health.checks import CHECKS
from stationflow.health.series.station_view import ChannelView
from stationflow.health.verdicts.dashboard_links import link_fields
from stationflow.health.verdicts.pipeline_checks import PIPELINE_CHECKS
from stationflow.health.verdicts.verdict import LEVELS, Failure, Verdict
from stationflow.store.windows import health_tags

if TYPE_CHECKING:
    from stationflow.health.verdicts.status import NetworkStatus

PERIOD_S = 10
WHOLE_EVERY = MINUTE
"""A healthy station's flags, links and group are written this often."""
ARCHIVE_EVERY = HOUR
NO_GROUP = "(none)"
SEVERITY_LABELS = {"alarm": "critical", "warning": "warning"}

# A change is written again for this long, so that one failed write does not lose it.
_REPEAT = MINUTE

Fields = dict[str, float | str | None]
Position = tuple[float | None, float | None]
IsMuted = Callable[[Verdict | None, Failure], bool]
"""Whether a mute covers a failure of a station, or with None of the pipeline."""


@dataclass
class _Schedule:
    """When one thing is written: for a while after each change, and then once in each period."""

    value: object = None
    changed_at: int = 0
    written_at: int = 0

    def is_due(self, value: object, period: int, now: int) -> bool:
        if value != self.value:
            self.value, self.changed_at = value, now
        is_due = now - self.changed_at < _REPEAT or now // period != self.written_at // period
        if is_due:
            self.written_at = now
        return is_due


@dataclass
class _Written:
    """What has been written of one station."""

    whole: _Schedule = field(default_factory=_Schedule)
    units: _Schedule = field(default_factory=_Schedule)
    severities: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each check that fails, each severity that it has had, with its `reason` tag then."""


class StatusPoints:
    """Turns each status into the points that Grafana reads. Use one instance for all statuses."""

    def __init__(self) -> None:
        self._stations: dict[str, _Written] = {}

    def batches(
        self,
        network: "NetworkStatus",
        positions: Mapping[str, tuple[float, float]],
        is_muted: IsMuted = lambda *_: False,
    ) -> Iterator[Batch]:
        # A round time, so that two consumers that both act as leader write one point.
        stamp = network.now // (PERIOD_S * SECOND) * PERIOD_S * SECOND
        muted = {each.check for each in network.failures if is_muted(None, each)}
        facts = {**network.pipeline} | {
            f"alert_{name}": network.pipeline.get(name, 0) * (name not in muted)
            for name in PIPELINE_CHECKS
        }
        yield single("pipeline", {"role": "status"}, stamp, facts)
        # With this, a rule's query tells "nothing fails" from "nobody is judging".
        yield single("station_failures", {"check": "none"}, stamp, {"failing": 0, "alert": 0})
        before, self._stations = self._stations, {}
        for verdict in network.verdicts:
            written = self._stations[verdict.station] = before.get(verdict.station) or _Written()
            position = positions.get(verdict.station, (None, None))
            yield from _station(verdict, position, written, stamp)
            yield from _failures(verdict, written, stamp, is_muted)


def _station(
    verdict: Verdict, position: Position, written: _Written, stamp: int
) -> Iterator[Batch]:
    is_archive, tags = verdict.state == "archive", {"station": verdict.station}
    news = verdict.state, verdict.faults, verdict.group, position, is_archive and verdict.newest
    is_due = written.whole.is_due(news, ARCHIVE_EVERY if is_archive else WHOLE_EVERY, stamp)
    if is_due or verdict.faults:
        fields = _summary(verdict, position) | _details(verdict, stamp)
        yield single("station_status", tags, stamp, fields)
        yield from _channels(verdict, written, stamp)
    elif not is_archive:
        yield single("station_status", tags, stamp, _summary(verdict, position))


def _channels(verdict: Verdict, written: _Written, stamp: int) -> Iterator[Batch]:
    """Each current channel's unit. The point is stamped with the day, so a repeat overwrites it."""
    live = {} if verdict.state == "archive" else {"live_station": verdict.station}
    units = {
        (series.state.series, each.policy.field): (each.policy.unit, _unit_since(each))
        for series in (verdict.view.series if verdict.view else ())
        for each in series.channels
        if each.latest
    }
    if written.units.is_due((units, live), DAY, stamp):
        for (series, name), (unit, since) in units.items():
            # Without `suffix:`, Grafana would take m for minutes.
            fields: Fields = {"unit": unit, "axis_unit": f"suffix:{unit}" if unit else "none"}
            fields["unit_since_ms"] = since // 1_000_000
            tags = health_tags(series) | live | {"field": name}
            yield single("channel_info", tags, stamp // DAY * DAY, fields)


def _unit_since(channel: ChannelView) -> int:
    """The time from which all the channel's stored values are in its present unit."""
    timeline, unit = (
        channel.series.state.timeline(channel.policy.field),
        channel.policy.channel.unit,
    )
    ends = (
        new.since if new else LATEST
        for old, new in pairwise([*timeline, None])
        if old and old.unit != unit
    )
    return max(ends, default=EARLIEST)


def _summary(verdict: Verdict, position: Position) -> Fields:
    return {
        "state": verdict.state,
        "level": LEVELS[verdict.state],
        "reason": "; ".join(verdict.reasons) or "ok",
        "data_format": verdict.format,
        "data_measurement": verdict.measurement,
        "newest_ms": None if verdict.newest is None else verdict.newest // 1_000_000,
        "data_age_s": verdict.data_age_s,
        "silence_s": verdict.silence_s,
        "transit_s": verdict.transit_s,
        "availability": verdict.availability,
        "lat": position[0],
        "lon": position[1],
    }


def _details(verdict: Verdict, now: int) -> Fields:
    faults = verdict.faults
    return {
        **{check: float(check in faults) for check in CHECKS},
        **link_fields(verdict, now),
        "station_name": verdict.station,  # A variable can list only a field's values.
        "station_group": verdict.group or NO_GROUP,
    }


def _failures(
    verdict: Verdict, written: _Written, stamp: int, is_muted: IsMuted
) -> Iterator[Batch]:
    """A point for each failure, and for each other severity that it has had.

    Grafana tells alerts apart by their severity, and calls one resolved when its points stop.
    """
    before, written.severities = written.severities, {}
    for failure in verdict.failures:
        had = written.severities[failure.check] = before.get(failure.check, {})
        had.setdefault(failure.severity, _short_reason(failure))
        alert: Fields = {"alert": float(not is_muted(verdict, failure))}
        for severity, reason in had.items():
            tags = {"station": verdict.station, "check": failure.check, "reason": reason}
            tags["severity"] = SEVERITY_LABELS[severity]
            own: Fields = (
                {"failing": 1, "detail": failure.reason} if severity == failure.severity else {}
            )
            yield single("station_failures", dict(legal_tags((*tags.items(),))), stamp, alert | own)


def _short_reason(failure: Failure) -> str:
    """The first channel and the check. A rule can quote only tags, and each text is a series."""
    title = CHECKS[failure.check].title.lower() if failure.check in CHECKS else failure.check
    if not failure.channels:
        return title
    return f"{failure.channels[0]}{' and others' * (len(failure.channels) > 1)}, {title}"
