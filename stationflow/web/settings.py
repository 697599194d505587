"""The `[web]` settings."""

import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

from pydantic import Field, field_validator

from stationflow.core.settings_base import SettingsSection

_HOST = r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\])"


class WebSettings(SettingsSection):
    """The status page, which `up` and `web` serve."""

    listen: str = "127.0.0.1:8710"
    """The address to listen on. Without `require_login`, anyone who reaches it can read it."""
    url: str | None = Field(default=None, examples=["https://example.org/stations/"])
    """Where people reach the page, for links in notifications. Its path is the page's sub-path."""
    hosts: list[str] = Field(default_factory=list, examples=[["status.example.org"]])
    """Host names that the page answers to, beside loopback and that of `url`."""
    users_file: Path | None = Field(default=None, examples=["/etc/stationflow/users"])
    """The file of password hashes, which `users` writes. By default `users` in the home."""
    require_login: bool = False
    """Show nothing to those who have not signed in. Programs then use HTTP Basic."""
    session_s: float = Field(default=7 * 86400, gt=0, le=400 * 86400)
    """How long a sign-in lasts."""
    tiles: str | None = Field(default=None, examples=["https://tiles.example.org/{z}/{x}/{y}.png"])
    """A tile server for the maps. Readers' browsers then fetch from it."""
    tiles_credit: str = ""
    """The credit that the tile server asks for, which is shown under each map."""
    hapi_downloads: int = Field(default=2, ge=0, le=16)
    """How many downloads may run at once, by HAPI or from a page. 0 switches both off."""
    hapi_values: int = Field(default=200_000_000, gt=0)
    """The most values that one download may cover."""
    hapi_contact: str = "the operator of this network"
    """Whom HAPI clients should tell of a fault, such as a mail address."""

    @field_validator("listen")
    @classmethod
    def _has_a_port(cls, listen: str) -> str:
        found = re.fullmatch(rf"{_HOST}:(\d{{1,5}})", listen)
        if not found or int(found[1]) > 65535:
            raise ValueError("must look like 127.0.0.1:8710 or [::1]:8710")
        return listen

    @field_validator("url")
    @classmethod
    def _is_plain(cls, url: str | None) -> str | None:
        if url and not re.fullmatch(rf"https?://{_HOST}(:\d+)?(/[\w.~%+-]+)*/?", url, re.ASCII):
            raise ValueError("must look like https://example.org/stations/, with no user or query")
        return f"{url.rstrip('/')}/" if url else None

    @field_validator("hosts")
    @classmethod
    def _are_names(cls, hosts: list[str]) -> list[str]:
        if not all(re.fullmatch(_HOST, host) for host in hosts):
            raise ValueError("give each host's name alone, with no scheme, port or pattern")
        return hosts

    @field_validator("tiles")
    @classmethod
    def _names_tiles(cls, tiles: str | None) -> str | None:
        is_url = tiles and re.fullmatch(rf"https?://{_HOST}(:\d+)?/\S+", tiles, re.ASCII)
        if tiles and not (is_url and all(each in tiles for each in ("{z}", "{x}", "{y}"))):
            raise ValueError("must look like https://tiles.example.org/{z}/{x}/{y}.png")
        return tiles or None

    def users_path(self, home: Path) -> Path:
        return self.users_file or home / "users"

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)

    @property
    def sub_path(self) -> str:
        """The page's sub-path, such as `/stations`, or ""."""
        return unquote(urlsplit(self.url or "").path).rstrip("/")

    @property
    def configured_hosts(self) -> set[str]:
        names = [*self.hosts, urlsplit(self.url or "").hostname or ""]
        return {name.lower().strip("[]").rstrip(".") for name in names if name}
