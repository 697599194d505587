"""`clock_fault`: times that the file marks as doubtful, that lie in the future, or that jump
back."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stationflow.core.batch import SECOND
from stationflow.core.settings_base import SettingsSection
from stationflow.core.wording import duration
from stationflow.health.checks.base import Check, Needs, Result, switched_off
from stationflow.health.series.recent_data import RECENT, RecentData
from stationflow.health.series.station_view import SeriesView, StationView
from stationflow.store.series_state import Measured


class Settings(SettingsSection):
    """The limits of `clock_fault`."""

    timing_faults: float = Field(default=1, ge=0)
    """Warn from this many recent records with a doubtful time."""
    future_s: float = Field(default=60, ge=0)
    """Warn when time stamps lie this far in the future, or jump back this far."""


def measure(data: RecentData) -> dict[str, Measured]:
    count = data.flagged_records("timing_faults")
    return {"": {"doubtful": count}} if count and not _is_unrated(data) else {}


def _is_unrated(data: RecentData) -> bool:
    """Whether the timing quality has only ever been 0, which ObsPy writes when it knows none."""
    quality = data.samples.fields.get("timing_quality")
    if quality is None or data.previous("clock_fault") or (np.nan_to_num(quality) != 0).any():
        return False
    return not (data.windows.stat("timing_faults", ["timing_quality"]) == 0).any()


def evaluate(station: StationView) -> Iterator[Result]:
    for series in station.series:
        yield _offset(series)
        if any(each.role == "clock" for each in series.state.profile.channels.values()):
            yield _doubts(series)


def _offset(series: SeriesView) -> Result:
    arrivals, subject = series.state.arrivals, series.whole
    if not (limit_s := subject.policy.limits(Settings).future_s):
        return switched_off(subject, "future_s")
    limit, ahead_s = f"(limit {duration(limit_s)})", -arrivals.transit / SECOND
    if ahead_s > limit_s:
        reason = f"clock is {duration(ahead_s)} ahead {limit}"
        return Result(subject, "failed", reason, ahead_s, limit_s, "s")
    jump = arrivals.clock_jump
    if jump and arrivals.newest - jump.at < RECENT and abs(jump_s := jump.size / SECOND) > limit_s:
        what = "a record was stamped {} ahead" if jump_s > 0 else "clock was set back by {}"
        reason = f"{what.format(duration(jump_s))} {limit}"
        return Result(subject, "failed", reason, abs(jump_s), limit_s, "s")
    return Result(subject, "passed", "", max(ahead_s, 0), limit_s, "s")


def _doubts(series: SeriesView) -> Result:
    subject = series.whole
    if not (limit := subject.policy.limits(Settings).timing_faults):
        return switched_off(subject, "timing_faults")
    if (count := subject.measured("clock_fault").get("doubtful", 0)) < limit:
        return Result(subject, "passed", "", count, limit, "records")
    span = duration(series.state.recent.span_s)
    reason = f"doubtful times in {count:,.0f} records of {span} (limit {limit:g})"
    return Result(subject, "failed", reason, count, limit, "records")


CHECK = Check(
    name="clock_fault",
    title="Clock fault",
    severity="warning",
    fails_when="The file doubts a record's time, a time lies 60 s in the future, or the clock "
    "is set back",
    advice=(
        "Check the station's GNSS antenna or NTP source. Whole hours suggest a wrong time zone.",
        "If many stations are ahead at once, check the clock of the watcher's machine.",
    ),
    settings=Settings,
    switch={"timing_faults": 0, "future_s": 0},
    series_settings=("timing_faults", "future_s"),
    needs=Needs(measure, at_once=lambda each: each.channel.role == "clock"),
    evaluate=evaluate,
)
