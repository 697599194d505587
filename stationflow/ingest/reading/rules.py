"""What the settings say about reading files: rules by path, and calibrations by station."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import xxhash

from stationflow.core.batch import Batch
from stationflow.core.calibration import Calibration, CalibrationRule
from stationflow.ingest.formats.common.path_names import unrotated
from stationflow.ingest.reading.calibrator import Calibrator
from stationflow.ingest.sources.scan import path_matches


@dataclass(frozen=True)
class Rules:
    """The `[[files]]` rules and the calibrations, which decide how a file is read."""

    files: Sequence[Mapping[str, Any]] = ()
    """The `[[files]]` tables. Each has a `match` pattern; a later one overrides an earlier."""
    calibrations: Mapping[str, Mapping[str, Calibration]] = field(default_factory=dict)
    """The calibrations by station, and then by the field's name in the file."""
    dated: Sequence[CalibrationRule] = ()
    """The `[[calibrations]]` tables, which override `calibrations`."""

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
        # A key that is new must not make an upgraded home read all its files again.
        facts = {key: value for key, value in asdict(self).items() if value or key != "dated"}
        text = json.dumps(facts, sort_keys=True, default=str)
        return xxhash.xxh3_64_hexdigest(text.encode())

    def calibrate(self, batch: Batch) -> Batch:
        return self._calibrator.apply(batch) if self.calibrations or self.dated else batch

    @cached_property
    def _calibrator(self) -> Calibrator:
        return Calibrator(self.calibrations, self.dated)
