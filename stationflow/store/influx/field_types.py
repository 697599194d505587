"""Renames fields whose type conflicts, since a name has one type in a whole measurement."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from stationflow.core.batch import Batch, is_text, present
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.influxql import name

_SUFFIXES = {"string": "_text", "float": "_number"}

log = logging.getLogger(__name__)


class FieldTypes:
    """The types of the fields that InfluxDB has, or is about to get."""

    def __init__(self, influx: InfluxClient) -> None:
        self._influx = influx
        self._types: dict[str, dict[str, set[str]]] = {}
        self._fitting: set[object] = set()
        self._told: set[tuple[str, str]] = set()

    def forget(self) -> None:
        self._types.clear()
        self._fitting.clear()

    def fit(self, batches: Sequence[Batch]) -> list[Batch]:
        """Renames text in a numeric field to `NAME_text`, and the reverse to `NAME_number`.

        If a new field gets both types at once, the numbers keep the name.
        """
        if not (doubtful := [*filter(self._is_doubtful, batches)]):
            return [*batches]
        for kind in ("float", "string"):
            for batch in doubtful:
                types = self._of(batch.measurement)
                for field in batch.fields.keys() - types.keys():
                    if _kind(batch, field) == kind and present(batch.fields[field]).any():
                        types[field] = {kind}
        renamed = {batch: self._renamed(batch) for batch in doubtful}
        return [renamed.get(batch, batch) for batch in batches]

    def widen(self, marks: Batch) -> Batch:
        """Extends a removal to the renamed fields, since the value may be under either name."""
        types = self._of(marks.measurement)
        others = {
            field + suffix: column
            for field, column in marks.fields.items()
            for kind, suffix in _SUFFIXES.items()
            if field + suffix in types and kind not in types.get(field, {kind})
        }
        return replace(marks, fields=others | dict(marks.fields)) if others else marks

    def _is_doubtful(self, batch: Batch) -> bool:
        shape = batch.measurement, tuple(batch.fields), batch.text_fields
        if shape not in self._fitting:
            types = self._of(batch.measurement)
            if not all(_kind(batch, field) in types.get(field, ()) for field in batch.fields):
                return True
            self._fitting.add(shape)
        return False

    def _of(self, measurement: str) -> dict[str, set[str]]:
        if measurement not in self._types:
            types: dict[str, set[str]] = {}
            for table in self._influx.query(f"SHOW FIELD KEYS FROM {name(measurement)}"):
                for field, kind in table.rows:
                    types.setdefault(field, set()).add(kind)
            self._types[measurement] = types
        return self._types[measurement]

    def _renamed(self, batch: Batch) -> Batch:
        types, names = self._types[batch.measurement], {}
        for field in batch.fields:
            kind = _kind(batch, field)
            is_taken = types.get(field) == _SUFFIXES.keys() - {kind}
            other = field + _SUFFIXES[kind]
            if is_taken and other not in batch.fields and present(batch.fields[field]).any():
                names[field] = other
                types.setdefault(other, {kind})
                self._tell(batch, field, other)
        if not names:
            return batch
        fields = {names.get(field, field): column for field, column in batch.fields.items()}
        if profile := batch.profile:
            channels = {names.get(field, field): each for field, each in profile.channels.items()}
            profile = replace(profile, channels=channels)
        return replace(batch, fields=fields, profile=profile)

    def _tell(self, batch: Batch, field: str, other: str) -> None:
        station = batch.tags.get("station", "")
        if (station, other) not in self._told:
            self._told.add((station, other))
            log.warning(
                "%r has another type in %s already, so station %s stores it as %r",
                *(field, batch.measurement, station, other),
            )


def _kind(batch: Batch, field: str) -> str:
    return "string" if is_text(batch.fields[field]) else "float"
