"""Names a table's fields, tags and units, and builds its batches."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from stationflow.core.batch import Batch, Column, Mask, Times, present, single
from stationflow.core.names import legal_names
from stationflow.core.profile import Channel, Profile, sporadic
from stationflow.ingest.formats.common.interface import ExplainedBatch
from stationflow.ingest.formats.table.cells import Indexes, Report
from stationflow.ingest.formats.table.layout import Layout, plain
from stationflow.ingest.formats.table.roles import auxiliary_columns, position_columns
from stationflow.ingest.formats.table.values.reader import Values

_OWN_TAGS = ("station", "format", "repeat", "estimated")
_MAX_TEXT_BYTES = 60_000
_WINDOWS_S = {"airborne": 600, "logger": 21_600}
# Flags are constant and rain is spiky, and a table does not say which column is which.
_LIMITS = {"flat_s": 0, "spikes": 0}


@dataclass(frozen=True)
class Schema:
    """The mapping from a table's columns to tags, fields and channels."""

    layout: Layout
    time_columns: frozenset[int]

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def tag_columns(self) -> Mapping[str, int]:
        """Every tag that comes from a column."""
        layout = self.layout
        chosen = [layout.index(name, "tag_columns") for name in layout.options.tag_columns or ()]
        own = dict(layout.tag_columns)
        if name := layout.options.station_column:
            own["station"] = layout.index(name, "station_column")
        keys = legal_names(
            tuple(layout.names[at] for at in chosen), (*_OWN_TAGS, *layout.tags, *own)
        )
        return own | dict(zip(keys, chosen, strict=True))

    @cached_property
    def tags_only(self) -> frozenset[int]:
        return frozenset(self.tag_columns.values()) - {*self.layout.tag_columns.values()}

    @cached_property
    def _position(self) -> dict[str, int]:
        found = position_columns(self.layout.names) if self.layout.airborne else None
        return dict(zip(("lat", "lon"), found or (), strict=False))

    @cached_property
    def _keys(self) -> dict[tuple[int, str], str]:
        """Field names by column and suffix. `lat` and `lon` replace a source of that very name."""
        names, taken = self.layout.names, (*_OWN_TAGS, *self.layout.tags, *self.tag_columns)
        stored = [at for at in range(len(names)) if at not in self.tags_only]
        sources = {at: names[at] for at in stored if self._position.get(names[at]) == at}
        others = [at for at in stored if at not in sources]
        own = legal_names(tuple(names[at] for at in others), (*taken, *self._position))
        keys = {(at, ""): key for at, key in (*sources.items(), *zip(others, own, strict=True))}
        extras = [(at, suffix) for suffix in ("_lod", "_text") for at in stored]
        wanted = tuple(keys[at, ""] + suffix for at, suffix in extras)
        keys |= zip(extras, legal_names(wanted, (*taken, *own)), strict=True)
        return dict(sorted(keys.items()))

    @cached_property
    def columns(self) -> dict[int, str]:
        return {at: key for (at, suffix), key in self._keys.items() if not suffix}

    @cached_property
    def _plain_names(self) -> list[str]:
        return [plain(name) for name in self.layout.names]

    @cached_property
    def profile(self) -> Profile:
        layout = self.layout
        auxiliary = auxiliary_columns(layout.names) | self.time_columns
        channels = {}
        for at, key in self.columns.items():
            unit = layout.headings[at].unit
            channels[key] = Channel(unit, "auxiliary" if at in auxiliary else "signal")
            if layout.conventional_flags or layout.flags.below or layout.flags.above:
                channels[self._keys[at, "_lod"]] = Channel(role="auxiliary")
        channels |= dict.fromkeys(self._position, Channel("deg", "auxiliary"))
        return table_profile(layout.measurement, layout.options.interval_s, channels)

    @cached_property
    def _sporadic_profile(self) -> Profile:
        return sporadic(self.profile)

    def fields(
        self, values: Values, unstored: set[int], lines: Indexes, report: Report
    ) -> dict[str, Column]:
        if self.layout.repair:
            self.layout.repair(dict(zip(self._plain_names, values.numbers, strict=True)))
        fields = {
            key: values.texts[at] if at in values.texts else values.numbers[at]
            for at, key in self.columns.items()
            if at not in unstored and (self.layout.names[at] or at in values.used)
        }
        for suffix, columns in (("_lod", values.limits), ("_text", values.strays)):
            stored = sorted(columns.keys() & self.columns.keys())
            fields |= {self._keys[at, suffix]: columns[at] for at in stored}
        if self._position:
            lat, lon = (values.numbers[at] for at in self._position.values())
            fields |= _coordinates(lat, lon, lines, report)
        return fields

    def by_field(self, cells: Mask, fields: Mapping[str, Column]) -> Mask:
        """Turns a mask with a row for each column into one with a row for each field."""
        if not cells.any():
            return np.zeros((len(fields), cells.shape[1]), bool)
        sources = {key: at for (at, _), key in self._keys.items()} | self._position
        return cells[[sources[name] for name in fields]]

    def has_marks(self, batch: Batch) -> bool:
        """Whether a batch has a value in a field for detection limits or stray words."""
        marks = batch.fields.keys() - self.columns.values()
        return any(present(batch.fields[name]).any() for name in marks)

    def batch(self, tags: Mapping[str, str], times: Times, fields: Mapping[str, Column]) -> Batch:
        is_sporadic = "repeat" in tags or "estimated" in tags
        profile = self._sporadic_profile if is_sporadic else self.profile
        return Batch(self.layout.measurement, {**self.layout.tags, **tags}, times, fields, profile)

    def info(self, station: str, time: int, reading: Mapping[str, str]) -> Batch:
        layout = self.layout
        units = {
            key: unit for at, key in self.columns.items() if (unit := layout.headings[at].unit)
        }
        texts = {
            **layout.facts,
            "header": "\n".join(layout.header).strip(),
            "column_names": ", ".join(layout.options.column_names),
            "units": json.dumps(units, ensure_ascii=False) if units else "",
        }
        facts = {name: shortened(text) for name, text in texts.items()}
        tags = {**layout.tags, "station": station} if station else layout.tags
        info = single("station_info", tags, time, facts)
        return ExplainedBatch(info.measurement, info.tags, info.times, info.fields, reading=reading)


def table_profile(
    measurement: str, interval_s: float | None, channels: Mapping[str, Channel]
) -> Profile:
    window_s = None if interval_s else _WINDOWS_S[measurement]
    return Profile(interval_s, window_s, measurement != "airborne", channels, _LIMITS)


def shortened(fact: str) -> str:
    """The part of a header's text that one field can hold."""
    return fact.encode()[:_MAX_TEXT_BYTES].decode(errors="ignore")


def _coordinates(lat: Column, lon: Column, lines: Indexes, report: Report) -> dict[str, Column]:
    off_earth = (np.abs(lat) > 90) | (np.abs(lon) > 360)
    cause = "the position is not in degrees: expected latitude -90 to 90, longitude -180 to 360"
    report.add(f"{cause}; if it is a flag, list it in `missing`", lines[off_earth])
    # Rounding removes the floating-point error that the subtraction exposes.
    lon = np.where(
        np.abs(lon) > 180, np.round(np.clip(lon, -360, 360) - np.sign(lon) * 360, 12), lon
    )
    return {"lat": np.where(off_earth, np.nan, lat), "lon": np.where(off_earth, np.nan, lon)}
