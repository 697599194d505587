"""What the settings say about reading files: rules by path, and calibrations by station."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

import xxhash

from stationflow.ingest.batch import Batch, is_text
from stationflow.ingest.names import legal_names
from stationflow.ingest.profile import Channel


def path_matches(path: str, pattern: str) -> bool:
    """Whether a shell pattern fits the name or, if it has a slash, the path's end. Any case."""
    path, pattern = path.lower(), pattern.lower()
    if "/" not in pattern:
        return fnmatchcase(path.rpartition("/")[2], pattern)
    return fnmatchcase(path, pattern) or fnmatchcase(path, f"*/{pattern}")


@dataclass(frozen=True)
class Calibration:
    """Stores `gain * value + offset` under `name`."""

    name: str | None = None
    gain: float = 1.0
    offset: float = 0.0
    unit: str | None = None

    def of_channel(self, channel: Channel) -> Channel:
        rails = channel.rails
        if rails:
            low, high = sorted(self.gain * rail + self.offset for rail in rails)
            rails = low, high
        resolution = abs(self.gain) * channel.resolution
        return replace(channel, unit=self.unit or channel.unit, rails=rails, resolution=resolution)


@dataclass(frozen=True)
class Rules:
    files: Sequence[Mapping[str, Any]] = ()
    """The `[[files]]` tables. Each has a `match` pattern; a later one overrides an earlier."""
    calibrations: Mapping[str, Mapping[str, Calibration]] = field(default_factory=dict)
    """By station, then by the field's name in the file."""

    def settings_for(self, path: Path) -> dict[str, Any]:
        matching = (rule for rule in self.files if path_matches(str(path), rule["match"]))
        return {key: value for rule in matching for key, value in rule.items() if key != "match"}

    @cached_property
    def digest(self) -> str:
        """Changes whenever the same file could give other points."""
        text = json.dumps(asdict(self), sort_keys=True, default=str)
        return xxhash.xxh3_64_hexdigest(text.encode())

    def calibrate(self, batch: Batch) -> Batch:
        calibrations = self.calibrations.get(batch.tags.get("station", ""))
        if not calibrations or batch.profile is None:
            return batch
        wanted = tuple(calibrations.get(name, Calibration()).name or name for name in batch.fields)
        names = legal_names(wanted, tuple(batch.tags))
        fields, channels = {}, {}
        for name, (original, column) in zip(names, batch.fields.items(), strict=True):
            fields[name], channels[name] = column, batch.profile.channel(original)
            if (calibration := calibrations.get(original)) and not is_text(column):
                fields[name] = calibration.gain * column + calibration.offset
                channels[name] = calibration.of_channel(channels[name])
        return replace(batch, fields=fields, profile=replace(batch.profile, channels=channels))
