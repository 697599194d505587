"""What a station's plots are of, and in which order they come."""

import glob
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import xxhash

from stationflow.access.columns import fields_of
from stationflow.core.batch import HOUR, MINUTE, SECOND, Series
from stationflow.core.names import is_pattern, matches
from stationflow.core.periods import Period
from stationflow.core.profile import Channel, Profile
from stationflow.health.policy import HealthPolicy
from stationflow.health.series.station_view import ChannelView, Mode, SeriesView
from stationflow.health.summaries import geomagnetic
from stationflow.health.verdicts.interest import place
from stationflow.health.verdicts.station_details import expected_until
from stationflow.health.verdicts.verdict import Verdict
from stationflow.store.log import Entry
from stationflow.store.series_state import RecentStats, SeriesState
from stationflow.store.steps import is_held
from stationflow.store.windows import K_ESTIMATE
from stationflow.web.plots.ranges import TimeRange
from stationflow.web.plots.reading import Wanted

_K_PERIOD = 3 * HOUR


@dataclass(frozen=True)
class Part:
    """One field of one series."""

    channel: ChannelView
    due: Period
    is_current: bool
    """Whether the checks judge its series."""

    @property
    def state(self) -> SeriesState:
        return self.channel.series.state

    @property
    def field(self) -> str:
        return self.channel.policy.field

    @property
    def wanted(self) -> Wanted:
        return Wanted(self.state, self.field, self.due)


@dataclass(frozen=True)
class Subject:
    """The channel of one plot."""

    title: str
    name: str
    """The channel's own name, by which other stations have it too."""
    lines: dict[str, list[Part]]
    """The parts of each labelled line. They follow each other, as a flight's granules do."""

    @property
    def parts(self) -> list[Part]:
        return [part for line in self.lines.values() for part in line]

    @property
    def latest(self) -> Part:
        return max(self.parts, key=lambda each: (each.is_current, each.state.newest))

    @property
    def key(self) -> str:
        """A text by which a page knows the plot again."""
        return xxhash.xxh32_hexdigest(ascii((self.title, self.parts[0].state.series)).encode())

    @property
    def is_estimate(self) -> bool:
        return self.latest.state.series.measurement == K_ESTIMATE

    @property
    def is_usual(self) -> bool:
        """False for a position, a counter or a flag. Those are plotted when they are asked for."""
        return self.is_estimate or any(each.channel.latest for each in self.parts)

    def is_named(self, wanted: str) -> bool:
        return is_wanted(self.title, wanted) or matches(self.name, wanted.strip())


def is_wanted(name: str, wanted: str) -> bool:
    """Whether a name matches a filter, which is a part of it or a shell pattern, in any case."""
    return wanted.strip().lower() in name.lower() or matches(name, wanted.strip())


def subjects_of(
    verdict: Verdict, views: Sequence[SeriesView], stored: Sequence[Mapping[str, bool]]
) -> list[Subject]:
    """Every numeric column of these series. What the station measures comes first.

    `stored` has each series' fields in the range, each with whether it is text.
    """
    current = {each.state.series for each in (verdict.view.series if verdict.view else ())}
    columns = [_channels(*each) for each in zip(views, stored, strict=True)]
    pairs = {(_family(each.series), _name(each)) for each in chain(*columns)}
    names = Counter(name for _, name in pairs)
    found: dict[tuple[object, str], Subject] = {}
    for view, channels in zip(views, columns, strict=True):
        state, is_current = view.state, view.state.series in current
        until = expected_until(view, verdict) if is_current else state.newest + state.interval
        due = (0, 0) if view.mode is Mode.TRIGGERED else (state.oldest, until)
        is_shared = any(names[_name(each)] > 1 for each in channels if each.latest)
        for channel, name in zip(channels, map(_name, channels), strict=True):
            subject = Subject(_title(view, name, is_shared or names[name] > 1), name, {})
            subject = found.setdefault((_family(view), channel.policy.field), subject)
            subject.lines.setdefault(_line_label(state), []).append(Part(channel, due, is_current))
    return sorted(found.values(), key=_dullness)


def flag_pattern(subject: Subject, offered: Sequence[Subject]) -> str:
    """The pattern that flags all of a plot's samples, and the fewest of other plots."""
    part = subject.latest
    name = part.channel.policy.name if subject.is_usual else part.field
    labelled = (f"{value} {name}" for _, value in part.state.series.tags)
    alike = (each for each in offered if matches(each.name, name) or each.name == subject.name)
    rivals = [e for other in alike for e in other.parts]

    def reach(pattern: str) -> tuple[bool, int]:
        flag = Entry("", part.state.station, 0, 0, "", "", 0, "bad", (pattern,))
        is_whole = all(flag.marks(each.state, each.field) for each in subject.parts)
        return not is_whole, sum(flag.marks(each.state, each.field) for each in rivals)

    names = (subject.title, name, *labelled)
    forms = (form for each in names for form in (each, glob.escape(each))[is_pattern(each) :])
    return min(forms, key=reach)


def _channels(view: SeriesView, stored: Mapping[str, bool]) -> list[ChannelView]:
    state = view.state
    present = {old: name for name, former in state.former.items() for old in former}
    filled = {present.get(name, name) for name, is_text in stored.items() if not is_text}
    filled |= state.recent.channels.keys()
    if state.series.measurement == K_ESTIMATE:
        filled &= {"K"}
    fields = (
        each for each in dict.fromkeys([*fields_of(state), *sorted(filled)]) if each in filled
    )
    return [ChannelView(view, view.policy(e), state.recent.channels.get(e)) for e in fields]


def series_on_view(
    verdict: Verdict, stored: Sequence[SeriesState], policy: HealthPolicy, span: TimeRange
) -> list[SeriesView]:
    """The series with samples in the range, and those that ought to have some."""
    current = {each.state.series: each for each in (verdict.view.series if verdict.view else ())}
    is_live = verdict.state != "archive"
    states = {e.series: e for e in (*stored, *(each.state for each in current.values()))}
    shown = [each for each in states.values() if _overlaps(each, span)]
    for view in (each for each in current.values() if not _overlaps(each.state, span)):
        is_missed = is_live and view.mode is Mode.CONTINUOUS and view.state.oldest < span.stop
        if is_missed or not any(_overlaps(each, span) for each in shown):
            shown.append(view.state)
    shown += _estimates(shown)
    views = []
    for state in sorted(shown, key=lambda each: (each.series not in current, each.series)):
        alike = (set(each.series.tags) for each in shown if each.series[0] == state.series[0])
        shared = set.intersection(*alike)
        label = " ".join(value for key, value in state.series.tags if (key, value) not in shared)
        policies = policy.of(state.series, state.profile)
        other = SeriesView(state, policies, Mode.FINITE, label or state.series.measurement)
        views.append(current.get(state.series, other))
    return views


def _estimates(states: Sequence[SeriesState]) -> Iterator[SeriesState]:
    """The K that health estimates, for an observatory whose files give none."""
    if not any(is_held(each.series) for each in states):
        magnetic = (each for each in states if geomagnetic.applies(each.series, each.profile))
        if state := max(magnetic, key=lambda each: each.newest, default=None):
            profile = Profile(_K_PERIOD / SECOND, channels={"K": Channel()})
            arrivals = replace(state.arrivals, oldest=state.newest + _K_PERIOD)  # None is due.
            series = Series(K_ESTIMATE, state.series.tags)
            yield SeriesState(series, profile, arrivals, RecentStats())


def _overlaps(state: SeriesState, span: TimeRange) -> bool:
    return state.oldest < span.stop and state.newest + max(state.interval, 1) > span.start


def _family(view: SeriesView) -> object:
    """A flight's granules and tracks share their plots."""
    return view.state.series.measurement if view.state.tag("granule") else view.state.series


def _line_label(state: SeriesState) -> str:
    tags = (tag for tag in state.series.tags if tag[0] not in ("station", "format", "granule"))
    return ", ".join(map(" ".join, tags)) if state.tag("granule") else ""


def _name(channel: ChannelView) -> str:
    name, field = channel.policy.name, channel.policy.field
    if channel.series.state.series.measurement == K_ESTIMATE:
        return "K, estimated"
    return name if channel.latest or name == field else f"{name} {field}"


def _title(view: SeriesView, name: str, is_shared: bool) -> str:
    """If a series shares any name with another, all its channels get its label."""
    if not is_shared or view.state.tag("granule"):
        return name
    return view.label if view.label.endswith(name) else f"{view.label} {name}".strip()


def _dullness(subject: Subject) -> tuple[int, ...]:
    state = subject.latest.state
    is_mean = state.series.measurement == "geomag" and state.interval > MINUTE
    is_index = is_held(state.series)
    return (
        not subject.is_usual,
        state.interval * is_mean,
        is_index,
        *place(subject.latest.channel.policy),
    )
