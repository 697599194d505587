"""The `[retention]` settings."""

from typing import Annotated

from pydantic import AfterValidator, Field

from stationflow.core.batch import DAY, EARLIEST
from stationflow.core.settings_base import SettingsSection
from stationflow.core.times import is_duration, parse_duration


def _age(text: str) -> str:
    if not is_duration(text) or parse_duration("", text) < DAY:
        raise ValueError('must be a duration of a day or more, such as "90d", "26w" or "2y"')
    return text


Age = Annotated[str, AfterValidator(_age)]


class RetentionSettings(SettingsSection):
    """What `prune` and a running pipeline remove. Summaries, incidents and the log always stay."""

    samples: Age | dict[str, Age] | None = Field(default=None, examples=["90d"])
    """Remove samples of this age, or by measurement as in { seismic = "30d" }. By default none."""
    status: Age | None = Field(default=None, examples=["30d"])
    """Remove the stations' and the pipeline's status points of this age. By default none."""

    def samples_before(self, measurement: str, now: int) -> int:
        """The time before which a measurement's samples are too old to keep."""
        ages = self.samples
        return _before(ages.get(measurement) if isinstance(ages, dict) else ages, now)

    def status_before(self, now: int) -> int:
        return _before(self.status, now)


def _before(age: str | None, now: int) -> int:
    return max(now - parse_duration("", age), EARLIEST) if age else EARLIEST
