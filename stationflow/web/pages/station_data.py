"""The part of a station's page that shows its samples: the range, the plots and the track."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any

from stationflow.access.request import is_direction
from stationflow.alerting.incident import Incident
from stationflow.core.batch import LATEST, SECOND, Span
from stationflow.core.errors import UserError
from stationflow.core.names import matches, suggestion
from stationflow.core.wording import listing
from stationflow.health.verdicts import station_details as details
from stationflow.health.verdicts.verdict import Verdict
from stationflow.store.catalog import fields_within, read_states
from stationflow.store.log import Entry, read_entries
from stationflow.store.series_state import SeriesState
from stationflow.web.maps.track import draw_track
from stationflow.web.paging import page_of
from stationflow.web.plots.axes import time_ticks
from stationflow.web.plots.marks import Mark, fault_periods, marks_of
from stationflow.web.plots.plot import Line, Plot, unit_of
from stationflow.web.plots.ranges import (
    PRESETS,
    TimeRange,
    asked_range,
    end_of,
    flights,
    usual_range,
)
from stationflow.web.plots.reading import read_traces
from stationflow.web.plots.spectrogram import Spectrogram, has_spectra, read_spectrogram
from stationflow.web.plots.subjects import Part, Subject, flag_pattern, series_on_view, subjects_of
from stationflow.web.plots.traces import Trace, joined
from stationflow.web.source import REFRESH_S, Snapshot, Source

_PLOTS_PER_PAGE, _MOST_SPECTROGRAMS = 12, 4
# As `.hue0` to `.hue7` of the style sheet.
_MOST_LINES = 8


@dataclass(frozen=True)
class Choice:
    """The range, the channels and the other stations that an address asks for."""

    source: Source
    snapshot: Snapshot
    verdict: Verdict
    query: Mapping[str, str]

    def stored(self, verdict: Verdict) -> Sequence[SeriesState]:
        read = partial(read_states, self.source.influx, verdict.station)
        current = verdict.view.series if verdict.view else ()
        return self.source.cache.get(("states", verdict.station), read) or [
            each.state for each in current
        ]

    def entries(self, station: str) -> Sequence[Entry]:
        read = partial(read_entries, self.source.influx, station)
        return self.source.cache.get(("entries", station), read)

    @cached_property
    def now(self) -> int:
        """A round time, so that all viewers share one read."""
        return (self.source.clock() // (REFRESH_S * SECOND) + 1) * REFRESH_S * SECOND

    @cached_property
    def span(self) -> TimeRange:
        verdict, stored = self.verdict, self.stored(self.verdict)
        if not verdict.view:
            raise UserError(f"{verdict.station} has never reported.")
        current, now = [e.state for e in verdict.view.series], self.now
        is_archive, since = verdict.state == "archive", self.snapshot.overview.since(verdict)
        asked = asked_range(self.query, stored, end_of(current) if is_archive else now)
        return asked or usual_range(current, stored, None if is_archive else now, since or LATEST)

    @cached_property
    def offered(self) -> list[Subject]:
        return self._subjects(self.verdict)

    @cached_property
    def subjects(self) -> list[Subject]:
        """A whole name chooses that channel alone."""
        if not (wanted := self.query.get("channel", "").strip()):
            return [each for each in self.offered if each.is_usual]
        exact = [each for each in self.offered if wanted == each.title]
        return exact or [each for each in self.offered if each.is_named(wanted)]

    @cached_property
    def others(self) -> dict[str, list[Subject]]:
        """The stations to compare with, which `with` gives by names or patterns."""
        text, known, found = self.query.get("with", "").strip(), self.snapshot.verdicts, []
        for each in [text] if text in known else filter(None, map(str.strip, text.split(","))):
            if not (named := [each] if each in known else [n for n in known if matches(n, each)]):
                raise UserError(f"No station matches {each}; {suggestion(each, sorted(known), 3)}")
            found += sorted(named)
        names = [name for name in dict.fromkeys(found) if name != self.verdict.station]
        if len(names) >= _MOST_LINES:
            raise UserError(f"Compare with at most {_MOST_LINES - 1} stations, not {len(names)}.")
        return {name: self._subjects(known[name]) for name in names}

    def alike(self, subject: Subject) -> dict[str, Subject | None]:
        """Each other station's channel of the same name. One of the same title is preferred."""
        found = {}
        for station, own in self.others.items():
            named = (each for each in own if each.name.lower() == subject.name.lower())
            found[station] = min(named, key=lambda e: e.title != subject.title, default=None)
        return found

    def _subjects(self, verdict: Verdict) -> list[Subject]:
        views = series_on_view(verdict, self.stored(verdict), self.source.policy, self.span)
        spans = [Span(each.state.series, *self.span.ends) for each in views]
        read = partial(fields_within, self.source.influx, spans)
        return subjects_of(verdict, views, self.source.cache.get(("columns", *spans), read))


def data_context(choice: Choice, incidents: Sequence[Incident]) -> dict[str, Any]:
    verdict, span = choice.verdict, choice.span
    name, results = verdict.station, details.results_by_channel(verdict)
    entries = choice.entries(name)
    recent = [e for e in incidents if e.period(choice.now)[1] >= span.start - SECOND or e.is_open]

    def marks(parts: Sequence[Part]) -> list[Mark]:
        return [mark for e in parts for mark in marks_of(e, recent, entries, span, choice.now)]

    # The order does not depend on the range, so that a plot stays in place as it is zoomed.
    named = [e for e in incidents if str(e.start // SECOND) == choice.query.get("incident")]

    def is_calm(subject: Subject) -> tuple[bool, bool]:
        faults = (any(fault_periods(e, part, choice.now)) for e in named for part in subject.parts)
        own = results.get(subject.latest.channel.key, ())
        return not any(faults), all(each.outcome != "failed" for _, each in own)

    page = page_of(sorted(choice.subjects, key=is_calm), _PLOTS_PER_PAGE, choice.query)
    drawn = [_lines(choice, each) for each in page.items]
    traces = iter(_read(choice, [parts for lines, _ in drawn for _, parts, _ in lines]))
    plots = []
    for subject, (lines, remarks) in zip(page.items, drawn, strict=True):
        own = [Line(label, next(traces), marks(p) if mine else None) for label, p, mine in lines]
        checks = results.get(subject.latest.channel.key, ())
        has_level = not is_direction(subject.latest.state, subject.latest.field)
        is_centred = bool(choice.query.get("centred")) and len(own) > 1 and has_level
        plots.append(Plot(subject, span, own, checks, is_centred, remarks))
    return {
        "span": span,
        "presets": (*PRESETS, "all"),
        "moves": {
            "Earlier": span.moved(-1, -1),
            "Zoom in": span.zoomed(0.5, choice.now),
            "Zoom out": span.zoomed(2, choice.now),
            "Later": span.moved(1, 1),
        },
        "flights": flights(choice.stored(verdict)),
        "time_ticks": time_ticks(span),
        "page": page,
        "plots": plots,
        "offered": choice.offered,
        "flag_names": [
            "" if e.subject.is_estimate else flag_pattern(e.subject, choice.offered) for e in plots
        ],
        "unfilled": listing([c.name for c in details.channels_of(verdict) if not c.latest], 20),
        "spectrograms": _spectrograms(choice) if page.number == 1 else [],
        **_track(choice, page.items),
    }


def _lines(
    choice: Choice, subject: Subject
) -> tuple[list[tuple[str, list[Part], bool]], list[str]]:
    """Each line's label, its parts and whether it is the station's own; and what is left out."""
    station = choice.verdict.station * bool(choice.others)
    lines = [(f"{station} {key}".strip(), parts, True) for key, parts in subject.lines.items()]
    remarks, unit = [], unit_of(subject.parts, choice.span)
    for station, other in choice.alike(subject).items():
        if other is None:
            remarks.append(f"{station} has no {subject.name} in this range")
        elif (own := unit_of(other.parts, choice.span)) != unit and "" not in (own, unit):
            remarks.append(
                f"{station} is left out, since its unit is {own or 'not always the same'}"
            )
        else:
            label, parts = next(iter(other.lines.items()))
            table = other.title.removesuffix(other.name) * (other.title != subject.title)
            lines.append((f"{station} {table}{label}".strip(), parts, False))
            entries = choice.entries(station)
            kinds = {
                m.kind for e in parts for m in marks_of(e, (), entries, choice.span, choice.now)
            }
            for quality in sorted(kinds & {"bad", "suspect"}):
                remarks.append(f"the line of {station} has samples that are flagged {quality}")
    if len(lines) > _MOST_LINES:
        remarks.append(f"the first {_MOST_LINES} of {len(lines)} lines are drawn")
    return lines[:_MOST_LINES], remarks


def _read(choice: Choice, lines: Sequence[Sequence[Part]]) -> list[Trace]:
    wanted = [part.wanted for line in lines for part in line]
    key = "traces", choice.span, *((each.state.series, each.field) for each in wanted)
    read = partial(read_traces, choice.source.influx, wanted, choice.span)
    traces = iter(choice.source.cache.get(key, read))
    return [joined([*islice(traces, len(line))]) for line in lines]


def _spectrograms(choice: Choice) -> list[tuple[str, Spectrogram]]:
    views = {part.state.series: part.channel.series for e in choice.subjects for part in e.parts}
    found = []
    for view in [each for each in views.values() if has_spectra(each.state)][:_MOST_SPECTROGRAMS]:
        read = partial(read_spectrogram, choice.source.influx, view.state, choice.span)
        key = "spectrogram", choice.span, view.state.series
        found.append((view.label, choice.source.cache.get(key, read)))
    return found


def _track(choice: Choice, shown: Sequence[Subject]) -> dict[str, Any]:
    by_field = {each.latest.field: each for each in reversed(choice.offered)}
    if not {"lat", "lon"} <= by_field.keys():
        return {}
    lat, lon, wanted = by_field["lat"], by_field["lon"], choice.query.get("colour")
    colour = next((e for e in choice.offered if e.title == wanted), shown[0] if shown else lat)
    labels = [label for label in lat.lines if label in lon.lines][:_MOST_LINES]
    lines = [each.lines[key] for key in labels for each in (lat, lon, colour) if key in each.lines]
    traces = iter(_read(choice, lines))
    triples = [
        (next(traces), next(traces), next(traces) if label in colour.lines else None)
        for label in labels
    ]
    unit = unit_of(colour.parts, choice.span) or ""
    track = draw_track(triples, choice.span, unit, bool(choice.source.tiles))
    return {"track": track, "colour": colour.title} if track else {}
