"""The `[notify]` settings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, FilePath, SecretStr, model_validator

from stationflow.core.names import is_among, matches
from stationflow.core.settings_base import OneOrMore, SettingsSection, secret


def _urls(given: list[SecretStr], file: Path | None) -> list[str]:
    texts = [each.get_secret_value() for each in given] or (secret(None, file) or "").splitlines()
    return [text.strip() for text in texts if text.strip() and not text.lstrip().startswith("#")]


class Route(SettingsSection):
    """Further receivers, for the incidents that match. A stopped pipeline matches any station."""

    urls: Annotated[list[SecretStr], OneOrMore] = Field(
        default_factory=list, examples=[["ntfys://ntfy.example.org/north"]]
    )
    """Apprise URLs."""
    urls_file: FilePath | None = Field(default=None, examples=["/run/secrets/north_urls"])
    """A file that holds the URLs, one on each line."""
    station: Annotated[list[str], OneOrMore] = Field(default_factory=list, examples=[["N*", "HUT"]])
    """Patterns for station names, in any letter case. By default all stations."""
    group: Annotated[list[str], OneOrMore] = Field(default_factory=list, examples=[["north"]])
    """Station groups. By default all groups."""
    severity: Annotated[list[Literal["alarm", "warning"]], OneOrMore] = Field(
        default_factory=list, examples=[["alarm"]]
    )
    """"alarm", "warning", or by default both."""

    @model_validator(mode="after")
    def _has_receivers(self) -> Self:
        if not (self.urls or self.urls_file):
            raise ValueError("a route needs urls or urls_file")
        return self

    def secret_urls(self) -> list[str]:
        return _urls(self.urls, self.urls_file)

    def takes_station(self, station: str, groups: Sequence[str]) -> bool:
        is_named = not self.station or any(matches(station, each) for each in self.station)
        return is_named and (not self.group or any(is_among(groups, each) for each in self.group))

    def takes_severity(self, severity: str) -> bool:
        return not self.severity or severity in self.severity


class NotifySettings(SettingsSection):
    """Who is notified of incidents, by `up`, `consume` and `watch --no-kafka`."""

    urls: Annotated[list[SecretStr], OneOrMore] = Field(
        default_factory=list, examples=[["mailtos://user:password@example.org?to=duty@example.org"]]
    )
    """Apprise URLs, which get every incident."""
    urls_file: FilePath | None = Field(default=None, examples=["/run/secrets/notify_urls"])
    """A file that holds the URLs, one on each line."""
    group_wait_s: float = Field(default=30, ge=0)
    """Incidents that open or end within this time share one message. A shorter incident sends
    none."""
    repeat_s: float = Field(default=14400, ge=0)
    """Remind this often while an incident lasts, or with 0 never."""
    heartbeat_url: SecretStr | None = None
    """A URL that is called every 30 s while the pipeline runs."""
    heartbeat_url_file: FilePath | None = Field(default=None, examples=["/run/secrets/heartbeat"])
    """A file that holds a URL, which is called every 30 s while the pipeline runs."""
    routes: list[Route] = Field(default_factory=list)

    def secret_urls(self) -> list[str]:
        return _urls(self.urls, self.urls_file)

    def named_routes(self) -> dict[str, Route]:
        """The routes, by their place in the settings. `urls` counts as a route that matches all."""
        routes = {f"notify route {n}": route for n, route in enumerate(self.routes, 1)}
        if self.urls or self.urls_file:
            return {"[notify]": Route(urls=self.urls, urls_file=self.urls_file), **routes}
        return routes

    @property
    def has_receivers(self) -> bool:
        return bool(self.named_routes())

    def files(self) -> list[Path]:
        """The files that hold this section's secrets."""
        named = (self.urls_file, self.heartbeat_url_file, *(each.urls_file for each in self.routes))
        return [path for path in named if path]
