"""What is known of each series now, from which any process can judge a station."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from stationflow.core.batch import HOUR, SECOND, Series
from stationflow.core.calibration import Timeline, joined, scales_within, timeline_of
from stationflow.core.profile import Profile

Measured = Mapping[str, float]
"""What one check has measured of one channel."""


_STEADY_DELIVERIES, STEADY_PAUSE, _STEADY_FOR = 20, 5 * SECOND, HOUR


@dataclass(frozen=True)
class Event:
    """Something of a given size that happened at a time in the data."""

    at: int
    size: int


@dataclass(frozen=True)
class Stray:
    """Samples far from the newest.

    They are a backfill or a bad row, unless they keep pace with time.
    """

    newest: int
    sent: int
    paced: int = 0


@dataclass(frozen=True)
class Arrivals:
    """What the deliveries of one series have shown."""

    oldest: int
    newest: int
    """The time of the newest measured value or, while there is none, of the newest record."""
    advanced: int
    """When `newest` was sent."""
    watcher: str
    live: bool
    """Whether the series ever had samples that were recent when they arrived."""
    deliveries: tuple[int, ...]
    """The time that each of the last few deliveries added. The first is only a guess."""
    transits: tuple[int, ...]
    """How old each delivery's newest sample was when it was sent. Negative for a future time."""
    first_sent: int = 0
    delivery_from: int | None = None
    """The newest time before the last delivery. None during the first."""
    has_values: bool = True
    empty_sent: int = 0
    """When new records without any measured value last came."""
    paced: int = 0
    """How many deliveries in a row have kept pace with our clock."""
    long_pause_at: int = 0
    stray: Stray | None = None
    clock_jump: Event | None = None
    """The last time that a record's time lay far ahead, or the clock was set back."""
    gap: Event | None = None
    """The last gap between two deliveries."""
    continuous_from: int | None = None
    """The time of the last clock jump or change of the stated rate. Checks look back no further."""
    clock_steps_s: int = 0
    """The sum of the steps of the watcher's clock when the times of sending above were taken."""
    empty_until: int | None = None
    """The time of the newest record, if that has no measured value."""

    @property
    def transit(self) -> int:
        return self.transits[-1]

    @property
    def cadence(self) -> int:
        """The usual time between deliveries. No single pause or delivery sets it."""
        longest = sorted(self.deliveries, reverse=True)
        return longest[1] if len(longest) > 2 else longest[0]

    @property
    def delivery(self) -> int:
        """The length of the last delivery, capped so that the backlog of an outage does not
        count."""
        return max(self.cadence, min(self.deliveries[-1], 3 * self.cadence))

    @property
    def is_steady(self) -> bool:
        """Whether the series has delivered every few seconds, with no longer pause in the last
        hour."""
        return (
            self.paced >= _STEADY_DELIVERIES
            and self.cadence <= STEADY_PAUSE
            and self.advanced - self.long_pause_at > _STEADY_FOR
        )

    @property
    def start(self) -> int:
        return self.oldest if self.continuous_from is None else self.continuous_from


@dataclass(frozen=True, slots=True)
class Added:
    """The samples that a channel has gained since its series was last measured."""

    after: int
    """The time of the last sample that was measured."""
    low: float
    high: float
    repeats: int
    """How many of the first of these samples equal that last one."""
    repeats_until: int
    low_at: int = 0
    high_at: int = 0


@dataclass(frozen=True, slots=True)
class ChannelStats:
    """The latest sample of a channel that has had a value, with its interval and sparkline."""

    newest: int
    value: float | None = None
    interval_s: float | None = None
    """The sample interval. None while it is unknown, or if the samples are irregular."""
    trace: str = ""
    """A sparkline, as digits from 0 to 7 and a blank for no data."""
    added: Added | None = None


@dataclass(frozen=True)
class RecentStats:
    """Statistics of a series' recent samples."""

    span_s: float = 0.0
    interval_s: float = 0.0
    """The time between records, or the longest recent pause if they are irregular. 0 if unknown."""
    channels: Mapping[str, ChannelStats] = field(default_factory=dict)
    checks: Mapping[str, Mapping[str, Measured]] = field(default_factory=dict)
    """The checks' statistics by check, then by field. The field "" stands for the whole series."""


@dataclass(frozen=True)
class Learnt:
    """What the checks have learnt from a series' daily statistics."""

    day: int
    """The day, counted from 1970, before which the history ends."""
    settings: str
    """A digest of the channels and settings at that time."""
    checks: Mapping[str, Mapping[str, Measured]]
    """By check, then by field."""
    scales: Mapping[str, Measured]
    """By field, `since_day`: the first day of its present gain, if that changed under a release
    that kept no timeline of scales."""


@dataclass(frozen=True)
class RateChange:
    """A change of a series' nominal sample interval."""

    at: int
    before_s: float


@dataclass(frozen=True)
class SeriesState:
    """What health knows of one series."""

    series: Series
    profile: Profile
    arrivals: Arrivals
    recent: RecentStats = field(default_factory=RecentStats)
    text_fields: tuple[str, ...] = ()
    rate_change: RateChange | None = None
    is_migrated: bool = False
    """Whether the state came from version 1, which recorded neither text fields nor
    replacements."""
    learnt: Learnt | None = None
    scales: Mapping[str, Timeline] = field(default_factory=dict)
    """By field, the scales of the stored values, where they are not simply the profile's."""
    former: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By field, the names under which its earlier values may be stored, the latest first."""

    @property
    def station(self) -> str:
        return self.tag("station")

    @property
    def oldest(self) -> int:
        return self.arrivals.oldest

    @property
    def newest(self) -> int:
        return self.arrivals.newest

    @property
    def interval(self) -> int:
        """The nanoseconds between records, or 0 while that is unknown."""
        return round((self.profile.interval_s or self.recent.interval_s) * SECOND)

    @property
    def cadence(self) -> int:
        """The usual time between deliveries, or 0 after a single record."""
        return max(self.arrivals.cadence, self.interval)

    @property
    def channels(self) -> list[str]:
        """The fields of the series' channels, including those that its files list but never
        fill."""
        listed = (name for name, each in self.profile.channels.items() if each.role == "signal")
        names = dict.fromkeys([*(() if self.is_migrated else listed), *self.recent.channels])
        return [n for n in names if n in self.recent.channels or n not in self.text_fields]

    def timeline(self, field: str) -> Timeline:
        """What the stored values of a field mean at each time."""
        if stored := self.scales.get(field):
            return stored
        wanted = timeline_of(self.profile.channel(field))
        return joined(scales_within(wanted, self.oldest, self.newest + 1))

    def learnt_by(self, check: str, field: str) -> Measured:
        return self.learnt.checks.get(check, {}).get(field, {}) if self.learnt else {}

    def tag(self, key: str) -> str:
        return next((value for name, value in self.series.tags if name == key), "")
