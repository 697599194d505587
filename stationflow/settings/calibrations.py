"""The `[[calibrations]]` settings, and the check that their dates agree."""

from collections.abc import Sequence
from itertools import combinations

from pydantic import Field

from stationflow.core.batch import EARLIEST, LATEST
from stationflow.core.calibration import CalibrationRule, Given
from stationflow.core.settings_base import Gain, Period
from stationflow.core.wording import stamp


class CalibrationSettings(Period):
    """A calibration of the channels that match. A later rule overrides an earlier one."""

    station: str = Field(default="*", min_length=1)
    """A pattern for the station, in any case."""
    channel: str = Field(min_length=1, examples=["Rad"])
    """A pattern for the channel's name or seismic code, in any case."""
    gain: Gain | None = Field(default=None, examples=[80])
    """What is stored is gain * value + offset."""
    offset: float | None = Field(default=None, examples=[0])
    """The offset, in the new unit."""
    unit: str | None = Field(default=None, examples=["W/m2"])
    """The new unit."""
    name: str | None = Field(default=None, min_length=1, examples=["irradiance"])
    """The field's name in InfluxDB."""
    sensor: str | None = Field(default=None, max_length=200, examples=["CMP6 190455"])
    """The sensor's model or serial number, for the station's log."""
    by: str | None = Field(default=None, max_length=200, examples=["field team"])
    """The author, for the station's log."""

    def rule(self) -> CalibrationRule:
        given = Given(self.name, self.gain, self.offset, self.unit, self.sensor, self.by)
        return CalibrationRule(self.station, self.channel, given, *self.span)


def require_no_overlap(rules: Sequence[CalibrationRule]) -> None:
    """Raises `ValueError` if two rules give one channel the same key for the same time.

    A rule without an end may be followed by one that starts later, since that is a swap.
    """
    for (one, early), (other, late) in combinations(enumerate(rules, 1), 2):
        places = {(each.station.lower(), each.channel.lower()) for each in (early, late)}
        start, end = max(early.start, late.start), min(early.end, late.end)
        is_always = (early.start, early.end) == (EARLIEST, LATEST)
        is_followed = is_always or (early.end == LATEST and late.start > early.start)
        if len(places) == 1 and start < end and _keys(early) & _keys(late) and not is_followed:
            since = f" from {stamp(start)}" * (start > EARLIEST)
            until = f" until {stamp(end)}" * (end < LATEST)
            raise ValueError(
                f"numbers {one} and {other} overlap: both calibrate {late.channel} at "
                f"{late.station}{since}{until}. List them in order of time, and let each end "
                "no later than the next one starts"
            )


def _keys(rule: CalibrationRule) -> set[str]:
    given = {key for key, value in vars(rule.given).items() if value is not None and key != "by"}
    return given | {"offset"} if "gain" in given else given
