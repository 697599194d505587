"""Reads from InfluxDB what trackers lack: samples, windows' statistics and minute means."""

from collections.abc import Iterator, Sequence

from stationflow.store import summaries as stored_stats
from stationflow.store.series_state import SeriesState
from stationflow.health.memory.tracker import SeriesTracker
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.select import Span
from stationflow.store.influx.select import first_times
from stationflow.store.influx.select import read_spans
from stationflow.core.batch import LATEST

_TIMES_AHEAD = 100
# In an answer, a value takes about 100 bytes until it is in an array.
_CELLS_PER_ANSWER = 100_000


def look_ahead(influx: InfluxClient, trackers: Sequence[SeriesTracker]) -> None:
    """Finds how far their series are empty from each run of windows that they lack.

    InfluxDB 1 and 2 sort all of a series' cached points for any query of it. So it is slow to
    ask for each of a backfill's windows in turn, even if they hold nothing.
    """
    if influx.server.columnar:
        return
    asked = []
    for windows in (each.windows for each in trackers):
        windows.take_empty()
        for series, start, stop in windows.spans(windows.missing()):
            far = min(start + _TIMES_AHEAD * (stop - start), LATEST)
            asked.append((windows, Span(series, start, max(stop, far))))
    firsts = first_times(influx, [span for _, span in asked])
    for (windows, span), first in zip(asked, firsts, strict=True):
        windows.note_empty(range(span.start // windows.length, first // windows.length))


def read_samples(
    influx: InfluxClient, trackers: Sequence[SeriesTracker], *, with_tail: bool
) -> bool:
    """True if they lacked any."""
    missing = [(each, each.missing_samples(with_tail=with_tail)) for each in trackers]
    wanted = [(each, span) for each, numbers in missing for span in each.windows.spans(numbers)]
    by_series = {span.series: tracker.windows for tracker, span in wanted}
    for spans in _by_answer(wanted):
        for batch in read_spans(influx, spans):
            by_series[batch.series].add_stored(batch)
    for tracker, numbers in missing:
        tracker.windows.mark_filled(numbers)
    return bool(wanted)


def read_history(influx: InfluxClient, trackers: Sequence[SeriesTracker]) -> None:
    wanted = [(t, span) for t in trackers for span in t.windows.spans(t.missing_history())]
    spans = [(span, tracker.windows.length) for tracker, span in wanted]
    found = stored_stats.read_windows(influx, spans)
    for (tracker, span), stats in zip(wanted, found, strict=True):
        tracker.history.replace(_numbers(span, tracker), stats)


def read_minutes(influx: InfluxClient, trackers: Sequence[SeriesTracker]) -> None:
    wanted = [(t, span) for t in trackers for span in t.windows.spans(t.missing_minutes())]
    spans = [(span, tracker.magnetic_fields) for tracker, span in wanted]
    found = stored_stats.read_minute_means(influx, spans)
    for (tracker, span), means in zip(wanted, found, strict=True):
        if tracker.minutes:
            tracker.minutes.replace(_numbers(span, tracker), means)


def _by_answer(wanted: Sequence[tuple[SeriesTracker, Span]]) -> Iterator[list[Span]]:
    """As many spans at a time as are likely to fit into one answer, and at least one."""
    spans: list[Span] = []
    cells = 0
    for tracker, span in wanted:
        own = _likely_cells(tracker.state, span)
        if spans and cells + own > _CELLS_PER_ANSWER:
            yield spans
            spans, cells = [], 0
        spans.append(span)
        cells += own
    if spans:
        yield spans


def _likely_cells(state: SeriesState | None, span: Span) -> int:
    if not (state and state.interval):
        return 0
    stored = max(min(span.stop, state.newest) - max(span.start, state.oldest), 0)
    return stored // state.interval * max(len(state.recent.channels), 1)


def _numbers(span: Span, tracker: SeriesTracker) -> range:
    return range(span.start // tracker.windows.length, span.stop // tracker.windows.length)
