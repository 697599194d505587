"""Frames of stations' channels, which know their units and convert to pandas and xarray."""

from collections.abc import Iterator, Mapping, Sequence
from importlib import import_module
from types import MappingProxyType, ModuleType
from typing import Any

import polars as pl

from stationflow.access.columns import Column
from stationflow.access.request import Request
from stationflow.access.table import Reader, Table, unit_key
from stationflow.core.frames import TIME, to_frame
from stationflow.core.names import legal_names


class Frame(pl.DataFrame):
    """A polars DataFrame with the columns `time`, `station` and one for each channel.

    Convert it before you filter it, since polars' own operations do not carry `units` along.
    """

    units: Mapping[str, str] = MappingProxyType({})
    """The unit of each channel that has exactly one. A channel with several has the further
    column `NAME_unit`."""

    def to_pandas(self, **options: Any) -> Any:
        """A pandas DataFrame with the same columns, and the units in `attrs["units"]`."""
        if options:
            converted = super().to_pandas(**options)
        else:
            converted = _optional("pandas").DataFrame({e.name: e.to_numpy() for e in self})
            for name in (name for name, kind in self.schema.items() if kind == TIME):
                converted[name] = converted[name].dt.tz_localize("UTC")
        converted.attrs["units"] = dict(self.units)
        return converted

    def to_xarray(self) -> Any:
        """An xarray Dataset along `time` in UTC and, for several stations, along `station`."""
        _optional("xarray")
        table = self.to_pandas()
        table["time"], stations = table["time"].dt.tz_localize(None), table["station"].unique()
        if len(stations) == 1:
            table = table.drop(columns="station").set_index("time")
            dataset = table.to_xarray().assign_coords(station=stations[0])
        else:
            dataset = table.set_index(["station", "time"]).to_xarray()
        for name in self.units.keys() & dataset.data_vars.keys():
            dataset[name].attrs["units"] = self.units[name]
        return dataset


def frames(columns: Sequence[Column], request: Request, reader: Reader) -> Iterator[Frame]:
    """Yields an empty frame, and then the rows of each station. All have the same columns."""
    names = tuple(dict.fromkeys(each.name for each in columns))
    keys, tables = dict(zip(names, legal_names(names, ("station",)), strict=True)), {}
    for station in dict.fromkeys(each.station for each in columns):
        own = {keys[each.name]: each for each in columns if each.station == station}
        tables[station] = Table(own, request, reader)
    units = {
        key: {u for t in tables.values() for u in t.units.get(key, ())} for key in keys.values()
    }
    texts = {keys[each.name] for each in columns if each.is_text}
    mixed = [key for key, own in units.items() if len(own) > 1]
    schema: dict[str, pl.DataType] = {"time": TIME, "station": pl.String()}
    for key in keys.values():
        schema[key] = pl.String() if key in texts else pl.Float64()
        schema |= {unit_key(key): pl.String()} if key in mixed else {}
    known = {key: min(own) for key, own in units.items() if len(own) == 1 and min(own)}
    yield with_units(pl.DataFrame(schema=schema), known)
    for station, table in tables.items():
        for frame in map(to_frame, table.batches(mixed)):
            yield with_units(with_schema(frame, schema, {"station": station}), known)


def with_schema(
    frame: pl.DataFrame, schema: Mapping[str, pl.DataType], texts: Mapping[str, str | None]
) -> pl.DataFrame:
    """The frame with exactly these columns. One that it lacks has a text throughout, or null."""
    return pl.select(
        (pl.lit(frame[key]) if key in frame else pl.lit(texts.get(key))).cast(kind).alias(key)
        for key, kind in schema.items()
    )


def with_units(plain: pl.DataFrame, units: Mapping[str, str]) -> Frame:
    frame = Frame(plain)
    frame.units = dict(units)
    return frame


def whole(parts: Iterator[Frame]) -> Frame:
    empty = next(parts)
    return with_units(pl.concat([empty, *parts], rechunk=False), empty.units)


def _optional(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(f"this needs {name}: pip install {name}") from None
