"""Chooses the series behind each column of a station's table, and names the columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from stationflow.core.batch import channel_names
from stationflow.core.errors import UserError
from stationflow.core.names import is_among, is_pattern, matches, suggestion
from stationflow.store.lineage import family_of, successors
from stationflow.store.series_state import SeriesState

_POSITIONS = ("lat", "lon")

Source = tuple[SeriesState, str]
"""A series and one of its fields."""


@dataclass(frozen=True)
class Column:
    """A column of the result, which holds one channel of one station."""

    station: str
    name: str
    sources: Sequence[Source]
    """The series that hold it, one after the other in time."""

    @property
    def is_text(self) -> bool:
        return any(field in state.text_fields for state, field in self.sources)


def choose_columns(
    states: Mapping[str, Sequence[SeriesState]],
    patterns: Sequence[str],
    tags: Mapping[str, str],
    start: int,
    stop: int,
) -> list[Column]:
    """The columns that the patterns name at these stations. Without a pattern, all channels.

    A counter, a flag or a text is read only if it is named in full.
    """
    offered = [
        column
        for own in _with_tags(states, tags).values()
        for column in _of_station(own, start, stop)
    ]
    if not patterns:
        # Health watches no field of repeated or occasional rows, so those have no usual channel.
        return [*filter(_is_usual, offered)] or [e for e in offered if tags and not e.is_text]
    chosen: dict[int, Column] = {}
    for pattern in patterns:
        if not (found := [each for each in offered if _is_named(each, pattern)]):
            names = sorted({each.name for each in offered})
            raise UserError(f"no channel matches {pattern}; {suggestion(pattern, names, 3)}")
        chosen |= {id(each): each for each in found}
    return [*chosen.values()]


def passed_over(
    states: Mapping[str, Sequence[SeriesState]],
    columns: Sequence[Column],
    tags: Mapping[str, str],
    start: int,
    stop: int,
) -> Iterator[str]:
    """A sentence for each series that is not read, and has a column's samples at other times."""
    read = {state.series for each in columns for state, _ in each.sources}
    for state in (each for own in _with_tags(states, tags).values() for each in own):
        first, last = max(state.oldest, start), min(state.newest, stop - 1)
        if state.series in read or first > last:
            continue
        kin = [
            source
            for each in columns
            for source, field in each.sources
            if (each.station, source.series[0]) == (state.station, state.series[0])
            and channel_names(source.series, field)[0] in _offered_names(state)
        ]
        slack = 2 * state.interval
        if kin and (
            state.tag("repeat")
            or first + slack < min(each.oldest for each in kin)
            or last - slack > max(each.newest for each in kin)
        ):
            own = dict(sorted({*state.series.tags} - {*kin[0].series.tags}))
            yield f"{state.station} has further samples in this range, under the tags {own}"


def _offered_names(state: SeriesState) -> set[str]:
    return {channel_names(state.series, field)[0] for field in fields_of(state)}


def holding(state: SeriesState, stored: Mapping[str, bool]) -> SeriesState:
    """The state with these stored fields, each with whether it is text.

    A channel that its files list but never fill is then read only if it is named.
    """
    filled = {*stored, *state.recent.channels}
    filled |= {name for name, former in state.former.items() if not filled.isdisjoint(former)}
    channels = {name: state.profile.channel(name) for name in (*fields_of(state), *stored)}
    quiet = {n: replace(each, role="auxiliary") for n, each in channels.items() if n not in filled}
    texts = dict.fromkeys([*state.text_fields, *(name for name in stored if stored[name])])
    profile = replace(state.profile, channels=channels | quiet)
    return replace(state, profile=profile, text_fields=(*texts,))


def fields_of(state: SeriesState) -> list[str]:
    """Every field that a series is known to have, or to have had, under its present name."""
    formers = {old for names in state.former.values() for old in names}
    known = (*state.profile.channels, *state.channels, *state.scales, *state.text_fields)
    return [name for name in dict.fromkeys(known) if name not in formers]


def _with_tags(
    states: Mapping[str, Sequence[SeriesState]], tags: Mapping[str, str]
) -> Mapping[str, Sequence[SeriesState]]:
    def value(state: SeriesState, key: str) -> str:
        return state.series.measurement if key == "measurement" else state.tag(key)

    for key, pattern in tags.items():
        every = [state for own in states.values() for state in own]
        if not (known := sorted({value(each, key) for each in every} - {""})):
            keys = sorted({"measurement", *(key for each in every for key, _ in each.series.tags)})
            raise UserError(f"no series has the tag {key}; {suggestion(key, keys, 3)}")
        if not is_among(known, pattern):
            raise UserError(f"no series has the {key} {pattern}; known are {', '.join(known[:40])}")
        states = {
            name: [each for each in own if matches(value(each, key), pattern)]
            for name, own in states.items()
        }
    return states


def _of_station(states: Sequence[SeriesState], start: int, stop: int) -> Iterator[Column]:
    by_name: dict[str, list[Source]] = {}
    for state in states:
        for field in fields_of(state):
            name = channel_names(state.series, field)[0]
            if name != field and not _is_signal(state, field):
                name = f"{name} {field}"
            by_name.setdefault(name, []).append((state, field))
    for name, sources in by_name.items():
        in_range = [
            (s, f) for s, f in sources if s.oldest < stop and s.newest + s.interval >= start
        ]
        lines = _lines(in_range or sources)
        firsts = [line[0][0] for line in lines]
        for line, first in zip(lines, firsts, strict=True):
            yield Column(first.station, _labelled(name, first, firsts), line[::-1])


def _lines(sources: Sequence[Source]) -> list[list[Source]]:
    """Joins series that follow each other. Of two that run together, the coarser is left out."""
    following, lines = successors([state for state, _ in sources]), list[list[Source]]()

    def overlap(one: SeriesState, other: SeriesState) -> bool:
        is_taken_over = following.get(one.series) is other or following.get(other.series) is one
        return one.oldest <= other.newest and other.oldest <= one.newest and not is_taken_over

    for state, field in sorted(sources, key=lambda each: (each[0].interval, -each[0].newest)):
        kin = [each for each in lines if family_of(each[0][0].series) == family_of(state.series)]
        rivals = [[other for other, _ in line if overlap(state, other)] for line in kin]
        if [] in rivals:
            kin[rivals.index([])].append((state, field))
        elif not any(1.4 * other.interval < state.interval for own in rivals for other in own):
            lines.append([(state, field)])
    return lines


def _labelled(name: str, own: SeriesState, rivals: Sequence[SeriesState]) -> str:
    """A column's name. If several would share it, the tags in which they differ come before it."""
    if len(rivals) == 1:
        return name
    shared = set.intersection(*(set(each.series.tags) for each in rivals))
    words = [value for key, value in own.series.tags if (key, value) not in shared]
    if len({each.series.measurement for each in rivals}) > 1:
        words = [own.series.measurement, *words]
    if own.series.measurement == "seismic":
        words = [e for key in ("network", "location") if (e := own.tag(key)) in words] or words
        return (
            ".".join([*words, name]) if own.tag("location") or own.tag("network") in words else name
        )
    return " ".join([*words, name])


def _is_signal(state: SeriesState, field: str) -> bool:
    return state.profile.channel(field).role == "signal" and field not in state.text_fields


def _is_usual(column: Column) -> bool:
    return any(
        _is_signal(state, field) or (field in _POSITIONS and not column.is_text)
        for state, field in column.sources
    )


def _is_named(column: Column, pattern: str) -> bool:
    if not _is_usual(column):
        own = {column.name, *(field for _, field in column.sources)}
        return not is_pattern(pattern) and pattern.lower() in map(str.lower, own)
    return is_among(_names(column), pattern)


def _names(column: Column) -> Iterable[str]:
    yield column.name
    for state, field in column.sources:
        yield from (*channel_names(state.series, field), *state.former.get(field, ()))
