"""The `[[sources]]` settings."""

import os
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from stationflow.core.batch import SECOND
from stationflow.core.errors import UserError
from stationflow.core.settings_base import SettingsSection, secret
from stationflow.core.times import parse_time
from stationflow.ingest.sources.remote.address import Address
from stationflow.ingest.sources.remote.streams import StreamPattern
from stationflow.ingest.sources.scan import Selection


class SourceSettings(SettingsSection):
    """A place on another machine from which files are fetched."""

    name: str = Field(examples=["hut"])
    """The source's folder in the spool. A table that states no station gets this name."""
    url: str = Field(examples=["sftp://op@hut.example.org/data/"], repr=False)
    """A folder or a file, by sftp, ftp, ftps, http, https or s3, or a seedlink server. It may hold
    the date fields %Y, %y, %m, %d, %j and %H."""
    include: list[str] = Field(default_factory=list, examples=[["*.dat"]])
    """If given, a file must match one. For SeedLink, the streams, such as "IU_COLA_*_BH?"."""
    exclude: list[str] = Field(default_factory=list, examples=[["old"]])
    """Files, folders or streams to leave out."""
    every_s: float = Field(default=60, gt=0)
    """How often to look for changes."""
    stations: list[str] = Field(default_factory=list, examples=[["HUT*"]])
    """The stations behind this link. By default those that its files have given."""
    start: datetime | None = Field(default=None, examples=[date(2026, 1, 1)])
    """Fetch from this time on: by the URL's date fields, the files' times, or the records'."""
    look_back_s: float = Field(default=7 * 86400, ge=0, le=3660 * 86400)
    """How far back a URL with date fields is searched for late and changed files."""
    user: str | None = Field(default=None, examples=["op"], repr=False)
    """The user, if the URL has none. For S3, the access key's ID."""
    password_file: Path | None = Field(default=None, examples=["/run/secrets/hut_password"])
    """The password, the passphrase of `key_file`, or S3's secret key. Or set
    STATIONFLOW_SOURCE_<NAME>_PASSWORD."""
    key_file: Path | None = Field(default=None, examples=["/run/secrets/hut_key"])
    """SFTP's private key. With neither key nor password, your SSH agent and keys are tried."""
    known_hosts_file: Path | None = Field(default=None, examples=["known_hosts"])
    """The host keys that SFTP trusts. By default ~/.ssh/known_hosts."""
    ca_file: Path | None = Field(default=None, examples=["ca.pem"])
    """The certificates that FTPS, HTTPS and S3 trust, for a server with a private authority."""
    endpoint: str | None = Field(
        default=None, pattern=r"^https?://[^@?]+$", examples=["https://s3.example.org"]
    )
    """The S3 server, if it is not Amazon's."""
    region: str | None = Field(default=None, examples=["eu-north-1"])
    """The S3 bucket's region. By default AWS_REGION, or us-east-1."""
    seedlink_version: Literal[3, 4] | None = Field(default=None, examples=[3])
    """The version of SeedLink. By default the highest that the server offers."""
    timeout_s: float = Field(default=30, gt=0, le=86400)
    """How long the server may send nothing before the attempt fails."""
    down_after_s: float = Field(default=30, ge=0)
    """How long attempts must fail before `source_down` is raised."""
    verify_s: float = Field(default=86400, ge=0)
    """A file that was fetched in pieces is fetched whole after this long for each of its megabytes,
    to find a correction behind an append. 0 switches that off."""
    keep_s: float = Field(default=7 * 86400, gt=0)
    """A delivered file leaves the spool when it has not changed for this long."""
    max_entries: int = Field(default=100_000, gt=0)
    """The most files and folders that the source may list."""
    max_depth: int = Field(default=8, ge=0)
    """The most levels of folders below the URL."""
    max_file_mb: float = Field(default=1000, gt=0)
    """A larger file is refused."""

    @field_validator("name")
    @classmethod
    def _is_a_folder_name(cls, name: str) -> str:
        if not (re.fullmatch(r"\w[\w.-]{0,63}", name) and Selection().enters(name)):
            raise ValueError(
                "must be up to 64 letters, digits, dots, - and _, and no hidden or temporary name"
            )
        return name

    @field_validator("url")
    @classmethod
    def _is_a_url(cls, url: str) -> str:
        Address.parse(url)
        return url

    @field_validator("start", mode="before")
    @classmethod
    def _in_utc(cls, value: object) -> datetime | None:
        try:
            time = None if value is None else parse_time("the time", str(value))
        except UserError as error:
            raise ValueError(str(error)) from None
        return None if time is None else datetime.fromtimestamp(time // SECOND, UTC)

    @model_validator(mode="after")
    def _names_streams(self) -> Self:
        if self.is_stream:
            if not self.include:
                raise ValueError('SeedLink needs its streams, as in include = ["IU_COLA_*_BH?"]')
            for pattern in (*self.include, *self.exclude):
                StreamPattern.parse(pattern)
        return self

    @property
    def address(self) -> Address:
        return Address.parse(self.url)

    @property
    def is_stream(self) -> bool:
        return self.address.scheme == "seedlink"

    @property
    def password_variable(self) -> str:
        return f"STATIONFLOW_SOURCE_{re.sub(r'[.-]', '_', self.name.upper())}_PASSWORD"

    @property
    def known_hosts(self) -> Path:
        return self.known_hosts_file or Path("~/.ssh/known_hosts").expanduser()

    def login(self) -> tuple[str, str]:
        """The user and the password. Either may be empty. The file is read anew each time."""
        user = self.address.user or self.user or ""
        password = os.environ.get(self.password_variable) or secret(None, self.password_file) or ""
        if self.address.scheme == "s3" and not (user or password):
            names = "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"
            user, password = (os.environ.get(name, "") for name in names)
        return user, password


def require_distinct_names(sources: Sequence[SourceSettings]) -> None:
    """Refuses two sources that would share a folder or a password's variable."""
    seen: dict[str, SourceSettings] = {}
    for source in sources:
        if (first := seen.setdefault(source.password_variable, source)) is not source:
            raise UserError(f"the sources {first.name} and {source.name} need more distinct names")
