"""`/station/NAME`: a station's checks, plots, incidents and files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, get_args

from stationflow.alerting.incident import Incident
from stationflow.core.batch import SECOND
from stationflow.core.calibration import scales_within
from stationflow.core.errors import ServiceError
from stationflow.core.profile import Scale
from stationflow.core.wording import listing
from stationflow.health.checks import clipping, out_of_range
from stationflow.health.checks.base import Result
from stationflow.health.series.station_view import ChannelView, Mode, SeriesView
from stationflow.health.verdicts import station_details as details
from stationflow.health.verdicts.interest import place
from stationflow.health.verdicts.verdict import Verdict
from stationflow.ingest.ledger.lookup import files_of
from stationflow.record.log import read_log
from stationflow.store.catalog import read_states
from stationflow.store.log import Quality, flagged_periods, read_entries
from stationflow.store.series_state import SeriesState
from stationflow.web.pages.incidents import chosen_incidents, most_urgent_first
from stationflow.web.pages.network import is_wanted
from stationflow.web.paging import page_of
from stationflow.web.plots.axes import time_ticks
from stationflow.web.plots.chart import Chart, draw_chart, shading
from stationflow.web.plots.ranges import PRESETS, TimeRange, chosen_range
from stationflow.web.plots.spectrogram import has_spectra, read_spectrogram
from stationflow.web.plots.traces import Trace, read_traces
from stationflow.web.source import REFRESH_S, Snapshot, Source

_PLOTS_PER_PAGE = 12
_MOST_SPECTROGRAMS = 4


@dataclass(frozen=True)
class Plot:
    """One channel over the chosen range."""

    channel: ChannelView
    results: Sequence[tuple[str, Result]]
    """Each check's name and result for the channel."""
    trace: Trace
    chart: Chart
    limits: Mapping[str, float]
    incidents: str
    """An SVG path over the times of the channel's incidents."""
    flagged: Mapping[str, str]
    """An SVG path over the times that are flagged, for each quality."""
    scales: Sequence[Scale]
    """What the values mean. The range may hold several calibrations, and so several units."""
    rescaled: str
    """An SVG path over the times at which the calibration changes."""

    @property
    def unit(self) -> str:
        """The unit of all values on view, or "" if they have several."""
        (first, *others) = dict.fromkeys(each.unit for each in self.scales)
        if others:
            return ""
        is_present = first == self.channel.policy.channel.unit
        return self.channel.policy.unit if is_present else first

    @property
    def unit_changes(self) -> list[Scale]:
        """The first scale of each unit, if there are several."""
        changes = [next(run) for _, run in groupby(self.scales, lambda each: each.unit)]
        return changes if len(changes) > 1 else []


def context(source: Source, snapshot: Snapshot, query: Mapping[str, str]) -> dict[str, Any]:
    name = query["name"]
    verdict = details.find_station(snapshot.verdicts, name)
    found: dict[str, Any] = {
        "verdict": verdict,
        "checks": {check: details.summary_rows(each) for check, each in verdict.results.items()},
        "quieting_rules": details.quieting_rules(verdict),
        "filters": {key: query.get(key, "") for key in ("range", "start", "end", "channel")},
        "history": source.histories().get(name),
    }
    try:
        incidents = chosen_incidents(source, snapshot, {"station": name})
        found["incidents"] = most_urgent_first(incidents)
        log = source.cache.get(("log", name), partial(read_log, source.influx, source.policy, name))
        found["log"] = [each for each in reversed(log) if each.kind not in ("incident", "ack")]
        if verdict.view:
            stored = source.cache.get(("states", name), partial(read_states, source.influx, name))
            stored = stored or [each.state for each in verdict.view.series]
            found |= _files(source, name, stored)
            found |= _plots(source, verdict, verdict.view.series, stored, incidents, query)
    except ServiceError as error:
        found["read_error"] = str(error)
    return found


def _files(source: Source, name: str, stored: Sequence[SeriesState]) -> dict[str, Any]:
    series = [state.series for state in stored]
    try:
        files = source.cache.get(("files", name), partial(files_of, source.home, series))
    except ServiceError as error:
        return {"files": [], "files_error": str(error)}
    return {"files": files, "watchers": sorted({each.arrivals.watcher for each in stored} - {""})}


def _plots(
    source: Source,
    verdict: Verdict,
    current: Sequence[SeriesView],
    stored: Sequence[SeriesState],
    incidents: Sequence[Incident],
    query: Mapping[str, str],
) -> dict[str, Any]:
    # A round time, so that all viewers share one read.
    now = (source.clock() // (REFRESH_S * SECOND) + 1) * REFRESH_S * SECOND
    states = [each.state for each in current]
    span = chosen_range(query, states, stored, None if verdict.state == "archive" else now)
    series = [*current, *_other_series(source, states, stored, span)]
    results = details.results_by_channel(verdict)

    def dullness(channel: ChannelView) -> tuple[bool, ...]:
        passes = all(result.outcome != "failed" for _, result in results.get(channel.key, ()))
        return passes, channel.key not in results, *place(channel.policy)

    named = (c for each in series for c in each.channels if c.latest)
    wanted = (channel for channel in named if is_wanted(channel.name, query.get("channel", "")))
    page = page_of(sorted(wanted, key=dullness), _PLOTS_PER_PAGE, query)
    fields = [(channel.series.state, channel.policy.field) for channel in page.items]
    traces = source.cache.get(
        ("traces", span, *((state.series, field) for state, field in fields)),
        partial(read_traces, source.influx, fields, span),
    )
    name = verdict.station
    entries = source.cache.get(("entries", name), partial(read_entries, source.influx, name))
    plots = []
    for channel, trace in zip(page.items, traces, strict=True):
        limits, due = _limits(channel), _due(channel.series, verdict, current)
        marks = shading((own for each in incidents for own in _periods(each, channel, now)), span)
        state, field = channel.series.state, channel.policy.field
        scales = scales_within(state.timeline(field), span.start, span.stop)
        if any(each.unit != channel.policy.channel.unit for each in scales):
            limits = {}  # They are in the present unit.
        flagged: dict[str, str] = {
            quality: shading(flagged_periods(entries, state, field, quality), span)
            for quality in get_args(Quality)
        }
        rescaled = shading(((each.since, each.since + 1) for each in scales[1:]), span)
        chart, own = draw_chart(trace, span, due, limits), results.get(channel.key, ())
        plots.append(Plot(channel, own, trace, chart, limits, marks, flagged, scales, rescaled))
    spectra = [each for each in series if has_spectra(each.state)][:_MOST_SPECTROGRAMS]
    return {
        "span": span,
        "presets": (*PRESETS, "all"),
        "time_ticks": time_ticks(span),
        "page": page,
        "plots": plots,
        "unfilled": listing([c.name for c in details.channels_of(verdict) if not c.latest], 20),
        "spectrograms": [
            (
                each.label,
                source.cache.get(
                    ("spectrogram", span, each.state.series),
                    partial(read_spectrogram, source.influx, each.state, span),
                ),
            )
            for each in (spectra if page.number == 1 else ())
        ],
    }


def _other_series(
    source: Source, current: Sequence[SeriesState], stored: Sequence[SeriesState], span: TimeRange
) -> list[SeriesView]:
    """The series with samples in the range that the checks leave out, such as an earlier flight."""
    known = {state.series for state in current}
    shared = set.intersection(*(set(series.tags) for series in known))
    views = []
    for state in sorted(stored, key=lambda each: each.series):
        if state.series not in known and state.oldest < span.stop and state.newest >= span.start:
            view = SeriesView(state, source.policy.of(state.series, state.profile), Mode.FINITE)
            tags = (value for key, value in state.series.tags if (key, value) not in shared)
            names = frozenset(view.policy(field).name for field in state.channels)
            label = " ".join(tags) or state.series.measurement
            views.append(replace(view, label=label, shared_names=names))
    return views


def _limits(channel: ChannelView) -> dict[str, float]:
    rails = channel.policy.limits(clipping.Settings).rails or channel.policy.channel.rails or ()
    return out_of_range.limits_of(channel) | dict(
        zip(("lower rail", "upper rail"), rails, strict=False)
    )


def _due(series: SeriesView, verdict: Verdict, current: Sequence[SeriesView]) -> TimeRange:
    state, is_current = series.state, any(series is each for each in current)
    if series.mode is Mode.TRIGGERED:
        return TimeRange(state.newest, state.newest)
    return TimeRange(
        state.oldest, details.expected_until(series, verdict) if is_current else state.newest
    )


def _periods(incident: Incident, channel: ChannelView, now: int) -> list[tuple[int, int]]:
    """When the channel's samples were at fault in an incident."""
    names = {channel.name, channel.series.whole.name, ""}
    if not incident.spans:
        is_own = not incident.channels or not names.isdisjoint(incident.channels)
        return [(incident.start, incident.end or now)] * is_own
    interval = channel.series.state.interval
    return [(each.start, each.end + interval) for each in incident.spans if each.name in names]
