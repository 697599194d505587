"""The base class of the settings' sections, and reading secrets."""

from datetime import UTC, date, datetime
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from stationflow.core.batch import EARLIEST, LATEST, SECOND
from stationflow.core.errors import UserError
from stationflow.core.times import as_datetime, is_duration, nanoseconds, parse_duration, parse_time


def _moment(value: object) -> datetime:
    if not isinstance(value, str | date):
        raise ValueError("must be a date or a time, such as 2026-11-15T09:30:00Z")
    try:
        return as_datetime(parse_time("the time", str(value)))
    except UserError as error:
        raise ValueError(str(error)) from None


def _gain(gain: float) -> float:
    if gain == 0:
        raise ValueError("0 would erase the signal")
    return gain


Gain = Annotated[float, AfterValidator(_gain)]
Moment = Annotated[datetime, BeforeValidator(_moment)]
"""A date or a time, with or without quotes. It is UTC unless it has an offset."""
OneOrMore = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


class SettingsSection(BaseModel):
    """A section of the settings: frozen, and with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _duration_in_seconds(cls, value: object, info: ValidationInfo) -> object:
        """Every key that ends in `_s` also takes a duration such as "15m"."""
        name = info.field_name or ""
        if name.endswith("_s") and isinstance(value, str) and is_duration(value):
            return parse_duration(name, value) / SECOND
        return value


class Period(SettingsSection):
    """The base class of the sections that hold between two times."""

    start: Moment | None = Field(default=None, examples=[datetime(2026, 11, 15, 9, 30, tzinfo=UTC)])
    """The first instant. It is UTC unless it has an offset. By default there is no start."""
    end: Moment | None = Field(default=None, examples=[date(2028, 1, 1)])
    """The first instant that is left out. By default there is no end."""

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.start and self.end and self.end <= self.start:
            raise ValueError(
                f"the end {self.end:%FT%TZ} is not after the start {self.start:%FT%TZ}"
            )
        return self

    @property
    def span(self) -> tuple[int, int]:
        start, end = self.start, self.end
        return nanoseconds(start) if start else EARLIEST, nanoseconds(end) if end else LATEST


def secret(value: SecretStr | None, file: Path | None) -> str | None:
    """A secret that was given directly or, failing that, in a file."""
    if value is not None and value.get_secret_value():
        return value.get_secret_value().strip()
    try:
        return file.read_text().strip() if file else None
    except (OSError, UnicodeError) as error:
        raise UserError(f"cannot read the secret in {file}: {type(error).__name__}") from None
