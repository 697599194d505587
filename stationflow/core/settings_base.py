"""The base class of the settings' sections, and reading secrets."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, SecretStr, ValidationInfo, field_validator

from stationflow.core.batch import SECOND
from stationflow.core.errors import UserError
from stationflow.core.times import is_duration, parse_duration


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


def secret(value: SecretStr | None, file: Path | None) -> str | None:
    """A secret that was given directly or, failing that, in a file."""
    if value is not None and value.get_secret_value():
        return value.get_secret_value().strip()
    try:
        return file.read_text().strip() if file else None
    except (OSError, UnicodeError) as error:
        raise UserError(f"cannot read the secret in {file}: {type(error).__name__}") from None
