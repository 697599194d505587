"""The `[alerts]` settings."""

from pydantic import Field, FilePath, SecretStr

from stationflow.core.settings_base import SettingsSection


class AlertSettings(SettingsSection):
    """Where Grafana sends alerts."""

    email: list[str] = Field(default_factory=list, examples=[["duty@example.org"]])
    """Mail addresses. Grafana needs its own SMTP settings to send mail."""
    slack_url: SecretStr | None = None
    """A Slack incoming webhook."""
    slack_url_file: FilePath | None = Field(default=None, examples=["/run/secrets/slack_url"])
    """A file that holds the URL of a Slack incoming webhook."""
    webhook_url: SecretStr | None = None
    """Any URL that takes Grafana's JSON."""
    webhook_url_file: FilePath | None = Field(default=None, examples=["/run/secrets/webhook_url"])
    """A file that holds a URL that takes Grafana's JSON."""
