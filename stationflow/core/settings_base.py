"""The base class of the settings' sections, and reading secrets."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, SecretStr

from stationflow.core.errors import UserError


class SettingsSection(BaseModel):
    """A section of the settings: frozen, and with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False)


def secret(value: SecretStr | None, file: Path | None) -> str | None:
    """A secret that was given directly or, failing that, in a file."""
    if value is not None and value.get_secret_value():
        return value.get_secret_value().strip()
    try:
        return file.read_text().strip() if file else None
    except (OSError, UnicodeError) as error:
        raise UserError(f"cannot read the secret in {file}: {type(error).__name__}") from None
