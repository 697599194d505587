"""Every setting, with its default and its explanation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

import platformdirs
from pydantic import ConfigDict, Field, PrivateAttr, TypeAdapter, field_validator, model_validator

from stationflow.alerting.settings import NotifySettings
from stationflow.core.disks import Disks
from stationflow.core.kafka.settings import KafkaSettings
from stationflow.core.names import suggestion
from stationflow.core.settings_base import SettingsSection
from stationflow.deploy.grafana.settings import AlertSettings
from stationflow.health.policy import HealthPolicy
from stationflow.health.settings import LimitRule, Limits, StationSettings
from stationflow.ingest.formats import known_formats
from stationflow.ingest.reading.rules import Rules
from stationflow.ingest.sources.remote.settings import SourceSettings
from stationflow.ingest.sources.settings import WatchSettings
from stationflow.settings.calibrations import CalibrationSettings, require_no_overlap
from stationflow.store.influx.settings import InfluxSettings
from stationflow.store.retention.settings import RetentionSettings
from stationflow.web.settings import WebSettings


class LoadSettings(SettingsSection):
    """The `load` command."""

    give_up_s: float = Field(default=30, gt=0)
    """How long a service may be unreachable before `load` exits with status 3."""


class MetricsSettings(SettingsSection):
    """/healthz, /readyz and /metrics of `watch` and `consume`."""

    listen: str | None = Field(default=None, pattern=r"^.+:\d{1,5}$", examples=["127.0.0.1:9464"])
    """By default loopback, on 9464 for `watch` and 9465 for `consume`, or any free port."""


class LogSettings(SettingsSection):
    """What goes to standard error."""

    format: Literal["plain", "json"] = "plain"
    """Either "plain" or "json"."""
    level: Literal["debug", "info", "warning", "error"] = "info"
    """One of "debug", "info", "warning" and "error"."""


class FileRule(SettingsSection):
    """How to read the files that match. A later rule overrides an earlier one."""

    model_config = ConfigDict(extra="allow")

    match: str = Field(examples=["hut/*.csv"])
    """A pattern for the name or, with a slash, for the end of the path."""
    format: str | None = Field(default=None, examples=["csv"])
    """Use this format, and do not detect one."""
    station: str | None = Field(default=None, min_length=1, examples=["HUT"])
    """The station, whatever the file says."""
    tags: dict[str, str] = Field(default_factory=dict, examples=[{"site": "ridge"}])
    """Further tags for every point."""
    replaces: bool = False
    """Each version of the file replaces the last: rows that it no longer has are removed."""

    @field_validator("format")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        if name is not None and name not in known_formats():
            raise ValueError(f"no such format; {suggestion(name, list(known_formats()))}")
        return name

    @model_validator(mode="after")
    def _has_options_of_formats(self) -> "FileRule":
        for key, value in (self.model_extra or {}).items():
            kinds = format_options()
            owners = [kind for kind in kinds if key in {each.name for each in fields(kind)}]
            if not owners:
                keys = [*FileRule.model_fields, *(f.name for kind in kinds for f in fields(kind))]
                raise ValueError(f"{key} is no setting; {suggestion(key, keys)}")
            for kind in owners:
                TypeAdapter(kind).validate_python({key: value})
        return self


def format_options() -> list[Any]:
    """The dataclasses in which formats declare their keys for `[[files]]`."""
    return list(dict.fromkeys(each.options for each in known_formats().values() if each.options))


@dataclass(frozen=True)
class Origin:
    """Where settings came from, so that they can be read again."""

    file: Path | None = None
    flags: Mapping[str, Any] = field(default_factory=dict)
    find_up: bool = False


class Settings(SettingsSection):
    """stationflow's settings. Flags beat STATIONFLOW_* variables, which beat this file."""

    home: Path = Field(
        default_factory=lambda: platformdirs.user_data_path("stationflow"),
        examples=["/var/lib/stationflow"],
    )
    """The folder for the ledger, and the data and logs of local servers. By default in your data
    folder."""
    stations_file: Path | None = Field(default=None, examples=["stations.csv"])
    """A list of stations, as CSV or StationXML."""
    watch: WatchSettings = Field(default_factory=WatchSettings)
    load: LoadSettings = Field(default_factory=LoadSettings)
    kafka: KafkaSettings = Field(default_factory=KafkaSettings)
    influx: InfluxSettings = Field(default_factory=InfluxSettings)
    web: WebSettings = Field(default_factory=WebSettings)
    metrics: MetricsSettings = Field(default_factory=MetricsSettings)
    log: LogSettings = Field(default_factory=LogSettings)
    notify: NotifySettings = Field(default_factory=NotifySettings)
    alerts: AlertSettings = Field(default_factory=AlertSettings)
    retention: RetentionSettings = Field(default_factory=RetentionSettings)
    health: Limits = Field(default_factory=Limits)
    limits: list[LimitRule] = Field(default_factory=list)
    stations: dict[str, StationSettings] = Field(default_factory=dict)
    calibrations: list[CalibrationSettings] = Field(default_factory=list)
    files: list[FileRule] = Field(default_factory=list)
    sources: list[SourceSettings] = Field(default_factory=list)

    _origin: Origin = PrivateAttr(default_factory=Origin)
    _policy: HealthPolicy | None = PrivateAttr(default=None)

    @field_validator("calibrations")
    @classmethod
    def _do_not_overlap(cls, given: list[CalibrationSettings]) -> list[CalibrationSettings]:
        require_no_overlap([each.rule() for each in given])
        return given

    @property
    def origin(self) -> Origin:
        return self._origin

    def rules(self) -> Rules:
        calibrations = {name: station.calibrations() for name, station in self.stations.items()}
        files = [rule.model_dump(exclude_unset=True) for rule in self.files]
        own = {name: each for name, each in calibrations.items() if each}
        return Rules(files, own, [each.rule() for each in self.calibrations])

    def disks(self) -> Disks:
        return Disks((self.home, *self.watch.folders), self.watch.disk_warn_percent)

    def policy(self) -> HealthPolicy:
        """The health policy. It is always the same object, so that an update reaches all its
        users."""
        self._policy = self._policy or HealthPolicy(
            self.health, self.stations, self.limits, [each.rule() for each in self.calibrations]
        )
        return self._policy
