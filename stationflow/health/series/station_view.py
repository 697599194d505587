"""A station as the checks evaluate it: the series that say how it is now, and their channels."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import cached_property

from stationflow.core.batch import HOUR, MINUTE, SECOND, Series
from stationflow.health.series.channel import ChannelPolicy, Policies
from stationflow.health.series.kinds import Kind
from stationflow.store.lineage import successors
from stationflow.store.series_state import ChannelStats, Measured, SeriesState

# A flight's granule or a triggered record describes its instrument for this long after its end.
ENDED_AFTER = HOUR
_ARCHIVE_HORIZON = 72 * HOUR


ChannelKey = tuple[Series, str]
"""A series and one of its fields."""


class Mode(StrEnum):
    """Whether a series is expected to go on."""

    CONTINUOUS = auto()
    TRIGGERED = auto()
    FINITE = auto()
    """The series ends by design, as a flight does."""


@dataclass(frozen=True)
class SeriesView:
    """One series of a station."""

    state: SeriesState
    policy: Policies
    mode: Mode
    label: str = ""
    """The words that distinguish it from the station's other series."""
    shared_names: frozenset[str] = frozenset()
    """The channel names that occur in more than one of the station's series."""
    predecessor: SeriesState | None = None
    """The series that it has replaced."""
    memo: dict[str, float | None] = field(default_factory=dict, init=False, compare=False)
    """Caches a limit that several checks ask for."""

    @property
    def channels(self) -> list["ChannelView"]:
        # The views are not cached, since that reference cycle would keep old states in memory.
        return [ChannelView(self, policy, latest) for policy, latest in self._channels]

    @property
    def whole(self) -> "ChannelView":
        """The series as the subject of a check."""
        return ChannelView(self, self.policy(""))

    @cached_property
    def _channels(self) -> list[tuple[ChannelPolicy, ChannelStats | None]]:
        latest = self.state.recent.channels.get
        return [(self.policy(name), latest(name)) for name in self.state.channels]


@dataclass(slots=True, eq=False)
class ChannelView:
    """One channel of a station or, with the field "", one whole series."""

    series: SeriesView
    policy: ChannelPolicy
    latest: ChannelStats | None = None
    """None if the channel has never had a value."""

    @property
    def key(self) -> ChannelKey:
        return self.series.state.series, self.policy.field

    @property
    def name(self) -> str:
        """The name that reasons and tables print."""
        label, name = self.series.label, self.policy.name
        if not self.policy.field or (label and name in self.series.shared_names):
            return label if label.endswith(name) else f"{label} {name}".strip()
        return name

    def measured(self, check: str) -> Measured:
        return self.series.state.recent.checks.get(check, {}).get(self.policy.field, {})

    def learnt(self, check: str) -> Measured:
        return self.series.state.learnt_by(check, self.policy.field)


@dataclass(frozen=True)
class StationView:
    """A station's current series: not its archives, its ended flights, or what it has replaced."""

    series: Sequence[SeriesView]
    seen_until: int
    """The time up to which the pipeline has stored all that the station sent."""
    network: Mapping[str, "StationView"] = field(compare=False, repr=False)
    """Every station by its name, this one too."""


def view_of(
    states: Sequence[SeriesState],
    policies: Callable[[SeriesState], Policies],
    seen_until: int,
    network: Mapping[str, StationView],
) -> StationView:
    candidates = [state for state in states if state.arrivals.live] or _latest_archives(states)
    views = all_series(candidates, policies)
    newest = max(view.state.newest for view in views)
    views = [view for view in views if not _has_ended(view, newest)]
    return StationView(_labelled(_without_replaced(views)), seen_until, network)


def all_series(
    states: Sequence[SeriesState], policies: Callable[[SeriesState], Policies]
) -> list[SeriesView]:
    """A station's series of all times, except those that only summarise others."""
    return [
        SeriesView(state, policies(state), _mode(state, policies(state), states))
        for state in sorted(states, key=lambda each: each.series)
        if not _summarises(state, states)
    ]


def _latest_archives(states: Sequence[SeriesState]) -> list[SeriesState]:
    newest = max(state.newest for state in states)
    return [state for state in states if state.newest >= newest - _ARCHIVE_HORIZON]


def _mode(state: SeriesState, policy: Policies, others: Sequence[SeriesState]) -> Mode:
    if not state.profile.continuous:
        return Mode.FINITE
    if state.series.measurement != "seismic" or "sustained" in state.recent.checks.get(
        "silent", {}
    ).get("", {}):
        return Mode.CONTINUOUS
    is_fast = 0 < state.interval <= SECOND // 80
    began_later = is_fast and state.oldest > min(each.oldest for each in others) + 10 * MINUTE
    is_triggered = policy("").kind is Kind.ACCELEROMETER or began_later
    return Mode.TRIGGERED if is_triggered else Mode.CONTINUOUS


def _summarises(state: SeriesState, others: Sequence[SeriesState]) -> bool:
    """Whether the series is derived from minute values, as hourly means and K are, and comes
    later."""
    return (
        state.series.measurement.startswith("geomag")
        and state.interval > MINUTE
        and any(
            other.series.measurement == "geomag"
            and other.interval <= MINUTE
            and other.newest > state.newest - _ARCHIVE_HORIZON
            for other in others
        )
    )


def _has_ended(view: SeriesView, newest: int) -> bool:
    """Whether a later granule follows the series, or its trigger lies well in the past."""
    horizon = {Mode.FINITE: 45 * SECOND, Mode.TRIGGERED: ENDED_AFTER}.get(view.mode)
    if horizon is None and view.state.is_migrated:
        horizon = _ARCHIVE_HORIZON
    return horizon is not None and view.state.newest < newest - horizon


def _without_replaced(views: Sequence[SeriesView]) -> list[SeriesView]:
    """Leaves out each series that stopped before a new one with the same channels began."""
    if len(views) == 1:
        return [*views]
    replaced = successors([view.state for view in views])
    predecessors = {
        replaced[view.state.series].series: view.state
        for view in views
        if view.state.series in replaced
    }
    kept = (view for view in views if view.state.series not in replaced)
    return [replace(view, predecessor=predecessors.get(view.state.series)) for view in kept]


def _labelled(views: Sequence[SeriesView]) -> list[SeriesView]:
    if len(views) == 1:
        return [replace(views[0], label=views[0].policy("").name)]
    names = Counter(view.policy(name).name for view in views for name in view.state.channels)
    shared_names = frozenset(name for name, count in names.items() if count > 1)
    labelled = []
    for view in views:
        series = view.state.series
        alike = [each.state.series for each in views if each.state.series[0] == series[0]]
        shared = set.intersection(*(set(each.tags) for each in alike))
        own = {key: value for key, value in series.tags if (key, value) not in shared}
        own.pop("channel", "")
        if code := view.policy("").name:
            label = ".".join([*filter(None, map(own.get, ("network", "location"))), code])
        else:
            label = " ".join(own.values()) or view.state.tag("table") or series.measurement
        labelled.append(replace(view, label=label, shared_names=shared_names))
    return labelled
