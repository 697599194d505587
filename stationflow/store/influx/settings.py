"""The `[influx]` settings."""

from pydantic import Field, FilePath, SecretStr, field_validator

from stationflow.core.settings_base import SettingsSection


class InfluxSettings(SettingsSection):
    """InfluxDB 1, 2 or 3. `up` starts a local server when no URL is named."""

    url: str | None = Field(default=None, examples=["http://localhost:8086"])
    """The server's address, with http:// or https://."""
    database: str = Field(default="stationflow", pattern=r"^[^\x00-\x1f/\\]+$")
    """The database or bucket. It is created if it is absent."""
    org: str | None = Field(default=None, examples=["observatory"])
    """InfluxDB 2's organisation. By default the only one that the token sees."""
    token: SecretStr | None = None
    """The token, for InfluxDB 2 and 3."""
    token_file: FilePath | None = Field(default=None, examples=["/run/secrets/influx_token"])
    """A file that holds the token, which needs to read as well as write."""
    username: str | None = Field(default=None, examples=["stationflow"])
    """The user name, for InfluxDB 1."""
    password: SecretStr | None = None
    """The password, for InfluxDB 1."""
    password_file: FilePath | None = Field(default=None, examples=["/run/secrets/influx_password"])
    """A file that holds that user's password."""
    ca_file: FilePath | None = Field(default=None, examples=["/etc/stationflow/ca.pem"])
    """The certificate of a private authority."""
    writers: int = Field(default=3, ge=1, le=64)
    """How many requests one process has under way at once."""
    timeout_s: float = Field(default=30, gt=0)
    """How long to wait for a response."""
    gzip: bool = False
    """Compress requests. It pays on a slow link, and costs speed on a fast one."""

    @field_validator("url")
    @classmethod
    def _plain_url(cls, url: str | None) -> str | None:
        if url is None:
            return None
        if "@" in url or "?" in url:
            raise ValueError(
                "must hold no user, password or query: those have settings of their own"
            )
        from urllib3.util import parse_url  # Slow to import, and `inspect` needs no URL.

        if not url.startswith(("http://", "https://")) or not parse_url(url).host:
            raise ValueError("must look like http://localhost:8086")
        return url.rstrip("/")
