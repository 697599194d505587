"""A station's verdict: its state, with the failures and the values behind it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from stationflow.core.wording import listing
from stationflow.health.checks.base import Result, Severity
from stationflow.health.series.station_view import (
    ChannelView,
    StationView,
)
from stationflow.health.settings import StationSettings

State = Literal["alarm", "warning", "ok", "archive"]
Results = Mapping[str, Sequence[Result]]
"""Each check's results, by its name."""

LEVELS: Mapping[State, int] = {"archive": 0, "ok": 1, "warning": 2, "alarm": 3}


@dataclass(frozen=True)
class Failure:
    """One check that fails at a station, on any number of its channels."""

    check: str
    severity: Severity
    reason: str
    channels: Sequence[str] = ()
    results: Sequence[Result] = field(default=(), compare=False)
    """The check's failed results, each with its severity."""


@dataclass(frozen=True)
class Verdict:
    """A station's state, with the reasons and the values behind it."""

    station: str
    state: State
    reasons: list[str]
    failures: list[Failure] = field(default_factory=list)
    """The failures, worst first. Empty for a station that raises no alert."""
    own: StationSettings = field(default_factory=StationSettings)
    """What the settings and the list of stations say of it."""
    format: str = ""
    measurement: str = ""
    newest: int | None = None
    data_age_s: float | None = None
    silence_s: float | None = None
    transit_s: float | None = None
    silence_limit_s: float | None = None
    availability: float | None = None
    availability_s: float = 0.0
    """The length of the recent time that `availability` is of."""
    magnetism: Mapping[str, float] = field(default_factory=dict)
    raises_alerts: bool = True
    """False for an archive, and for a station that is out of service or in maintenance."""
    is_stalled: bool = False
    """The pipeline is stopped or behind, so the station may have changed since."""
    view: StationView | None = None
    """The station's current series and channels. None if it has never reported."""
    results: Results = field(default_factory=dict)
    notable: ChannelView | None = None
    """The channel to show first: one that the settings name, the worst, or else a main one."""
    trace: str = ""
    """The sparkline of `notable`."""
    channel_count: int = 0
    checked_channels: int = 0
    """How many channels have their values checked, for more than holding one value."""

    @property
    def group(self) -> str | None:
        """The station's first group."""
        return next(iter(self.own.group), None)

    @property
    def coverage(self) -> str:
        """What an "ok" is worth."""
        if self.state != "ok":
            return ""
        noun = "channel" if self.channel_count == 1 else "channels"
        return f"values checked on {self.checked_channels:,} of {self.channel_count:,} {noun}"

    @property
    def summary(self) -> str:
        return "; ".join(self.reasons) or self.coverage

    @property
    def faults(self) -> list[str]:
        """The checks that fail. An alert rule fires for each."""
        return [failure.check for failure in self.failures]

    def brief(self) -> "Verdict":
        """The verdict without the results of passed checks, which take most of its memory."""
        return replace(self, results={check: self.results[check] for check in self.faults})


def joined_reason(reasons: Iterable[tuple[str, str]]) -> str:
    """One text from channels' names and reasons. Channels with one reason are named together."""
    by_reason: dict[str, dict[str, None]] = {}
    for name, reason in reasons:
        by_reason.setdefault(reason, {})[name] = None
    parts = [f"{listing(list(names))} {reason}".strip() for reason, names in by_reason.items()]
    return listing(parts, separator="; ")
