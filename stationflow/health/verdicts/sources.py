"""What a source's state means for the stations behind it.

While a source is down or has a backlog, nothing is known of their deliveries. So their silence
stops counting, and the checks on deliveries raise nothing new.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from stationflow.core.batch import SECOND
from stationflow.core.names import matches
from stationflow.core.wording import listing
from stationflow.health.checks.base import skipped
from stationflow.health.verdicts.verdict import Verdict
from stationflow.store.heartbeats import STALLED_AFTER, Heartbeats, SourceReport

_OF_DELIVERIES = ("silent", "late", "low_availability")
# The watcher takes a moment to notice the last files of a backlog, and health to measure them.
_SETTLES_WITHIN = 15 * SECOND
_STATIONS_NAMED, _SOURCES_EXPLAINED, _SOURCES_NAMED = 10, 3, 30


def delayed(
    sources: Sequence[SourceReport], heartbeats: Heartbeats, stations: Iterable[str]
) -> dict[str, SourceReport]:
    """The source that is furthest behind, for each station whose data are not all stored yet."""
    names, found = list(stations), dict[str, SourceReport]()
    for source in sorted(sources, key=lambda each: -each.behind_since):
        stored = min(heartbeats.watchers[source.watcher].caught_up, heartbeats.stored_until)
        is_over = source.recovered and stored > source.recovered + _SETTLES_WITHIN
        if source.behind_since and not is_over:
            found |= dict.fromkeys(behind(source, names), source)
    return found


def behind(source: SourceReport, stations: Iterable[str]) -> list[str]:
    if not source.patterns:
        return sorted({*stations} & {*source.stations})
    return sorted(s for s in stations if any(matches(s, each) for each in source.patterns))


def excused(verdict: Verdict, delays: Mapping[str, SourceReport], now: int) -> Verdict:
    """The verdict without the failures that its station's source explains."""
    if not (source := delays.get(verdict.station)) or not verdict.raises_alerts:
        return verdict
    is_brief = (source.recovered or now) - source.behind_since <= STALLED_AFTER
    if is_brief and not source.is_down and verdict.view:
        return verdict
    # A failure is older than the delay if nothing has arrived since that began.
    arrivals = (
        [each.state.arrivals.advanced for each in verdict.view.series] if verdict.view else []
    )
    is_old = max(arrivals, default=now) <= source.behind_since
    failures = [each for each in verdict.failures if is_old or each.check not in _OF_DELIVERIES]
    trouble = "cannot be reached" if source.error else "is still being fetched"
    cause = f"the source {source.name} {trouble}"
    dropped = {*verdict.faults} - {each.check for each in failures}
    waived = {
        check: [skipped(each.subject, cause) for each in verdict.results[check]]
        for check in dropped
    }
    return replace(
        verdict,
        state=failures[0].severity if failures else "warning",
        reasons=[*(each.reason for each in failures), f"state unknown: {cause}"],
        failures=failures,
        results={**verdict.results, **waived},
        is_stalled=True,
    )


def outage(sources: Sequence[SourceReport], verdicts: Sequence[Verdict]) -> str:
    """The reason of `source_down`. The source that failed last comes first."""
    live = [verdict.station for verdict in verdicts if verdict.state != "archive"]
    down = sorted((each for each in sources if each.is_down), key=lambda s: -s.behind_since)
    parts = []
    for source in down[:_SOURCES_EXPLAINED]:
        stations = listing(behind(source, live), _STATIONS_NAMED)
        behind_it = f", with {stations} behind it," * bool(stations)
        parts.append(f"the source {source.name} ({source.url}){behind_it} is down: {source.error}")
    if others := [each.name for each in down[_SOURCES_EXPLAINED:]]:
        parts.append(f"also down: {listing(others, _SOURCES_NAMED)}")
    return "; ".join(parts)
