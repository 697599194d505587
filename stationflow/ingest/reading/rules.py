"""What the settings say about reading files: rules by path, and calibrations by station."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import xxhash

from stationflow.core.batch import Batch, is_text
from stationflow.core.calibration import Calibration
from stationflow.core.names import legal_names
from stationflow.ingest.formats.common.path_names import unrotated
from stationflow.ingest.sources.scan import path_matches


@dataclass(frozen=True)
class Rules:
    """The `[[files]]` rules and the calibrations, which decide how a file is read."""

    files: Sequence[Mapping[str, Any]] = ()
    """The `[[files]]` tables. Each has a `match` pattern; a later one overrides an earlier."""
    calibrations: Mapping[str, Mapping[str, Calibration]] = field(default_factory=dict)
    """The calibrations by station, and then by the field's name in the file."""

    def settings_for(self, *paths: Path, as_named: bool = False) -> dict[str, Any]:
        """The merged rules that match these paths. Those of a later path override the earlier.

        A rule for `met.csv` also holds for `met.csv.1.gz`, unless `as_named` is set.
        """
        matching = (
            rule
            for path in map(str, paths)
            for rule in self.files
            if path_matches(path, rule["match"])
            or (not as_named and path_matches(unrotated(path), rule["match"]))
        )
        return {key: value for rule in matching for key, value in rule.items() if key != "match"}

    @cached_property
    def digest(self) -> str:
        """A digest of the rules. It changes whenever the same file could give other points."""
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
