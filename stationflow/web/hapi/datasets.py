"""Each series as a HAPI data set, and its fields as parameters."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xxhash

from stationflow.access.columns import fields_of
from stationflow.core.batch import SECOND, channel_names
from stationflow.core.wording import stamp
from stationflow.ingest.formats.common.spectra import field_frequency
from stationflow.store.series_state import SeriesState
from stationflow.web.hapi.status import HapiError

FILL = -1e31
TIME, TIME_BYTES = "Time", 30

_SAMPLE_RECORDS = 1000


@dataclass(frozen=True)
class Parameter:
    """One field in one unit, or the fields of a spectrum."""

    name: str
    label: str
    fields: Sequence[str]
    unit: str
    hertz: Sequence[float] = ()

    def as_json(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"name": self.name, "type": "double", "units": self.unit or None}
        facts |= {"fill": "-1e31", "label": self.label, "description": self.label}
        if not self.hertz:
            return facts
        bins = {"name": "frequency", "units": "Hz", "centers": [*self.hertz]}
        return facts | {"size": [len(self.hertz)], "bins": [bins]}


@dataclass(frozen=True)
class Dataset:
    """One series."""

    state: SeriesState
    stored: Collection[str] | None = None
    """The fields that have a value. Files may list others, which they never fill."""

    @cached_property
    def id(self) -> str:
        """The station, the measurement and each further tag."""
        measurement, tags = self.state.series
        named = (f"{key}-{value}" for key, value in tags if key != "station")
        return "/".join(_plain(each, "-.") for each in (self.state.station, measurement, *named))

    @property
    def title(self) -> str:
        measurement, tags = self.state.series
        others = (value for key, value in tags if key != "station")
        return " ".join([self.state.station, measurement, *others])

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Text fields are left out, since HAPI needs their greatest length in advance."""
        state, found, taken = self.state, [], {TIME.lower()}
        fields = [each for each in fields_of(state) if each not in state.text_fields]
        filled = {*(fields if self.stored is None else self.stored), *state.recent.channels}
        scalars = [each for each in fields if {each, *state.former.get(each, ())} & filled]
        for label, own, unit, hertz in (*_spectrum(state, fields), *_scalars(state, scalars)):
            name = _plain(label, "", is_taken=label.lower() in taken)
            taken.add(name.lower())
            found.append(Parameter(name, label, own, unit, hertz))
        return found

    def chosen(self, names: str) -> list[Parameter]:
        """The parameters that a request lists, after the time. Without a list, all."""
        if not names:
            return self.parameters
        known = [TIME, *(each.name for each in self.parameters)]
        if not {*names.split(",")} <= {*known}:
            raise HapiError(1407)
        places = [known.index(name) for name in names.split(",")]
        if places != sorted({*places}):
            raise HapiError(1411)
        return [self.parameters[each - 1] for each in places if each]

    def info(
        self, parameters: Iterable[Parameter], start: int, position: Sequence[float] | None
    ) -> dict[str, Any]:
        """`start` is the time of the first sample that is still stored."""
        state = self.state
        stop = max(state.newest, start) + (state.interval or SECOND)
        sample = max(start, stop - _SAMPLE_RECORDS * (state.interval or SECOND))
        time = {"name": TIME, "type": "isotime", "units": "UTC", "fill": None, "length": TIME_BYTES}
        cadence = f"{state.interval / SECOND:.9f}".rstrip("0").rstrip(".")
        return {
            "startDate": stamp(start),
            "stopDate": stamp(stop),
            "sampleStartDate": stamp(sample),
            "sampleStopDate": stamp(stop),
            **({"cadence": f"PT{cadence}S"} if state.interval else {}),
            **({"geoLocation": [*position[::-1]]} if position and state.profile.continuous else {}),
            "timeStampLocation": "other",
            "description": self.title,
            "parameters": [time, *(each.as_json() for each in parameters)],
        }


_Found = tuple[str, Sequence[str], str, Sequence[float]]


def _spectrum(state: SeriesState, fields: Sequence[str]) -> Iterator[_Found]:
    if bins := sorted((hertz, name) for name in fields if (hertz := _bin_of(state, name))):
        centres, names = zip(*bins, strict=True)
        yield "spectrum", names, state.timeline(names[0])[-1].unit, centres


def _bin_of(state: SeriesState, field: str) -> float | None:
    return field_frequency(field) if state.series.measurement == "plasma_wave" else None


def _scalars(state: SeriesState, fields: Sequence[str]) -> Iterator[_Found]:
    """A parameter has one unit, so the values in an earlier unit get a parameter of their own."""
    for field in (each for each in fields if not _bin_of(state, each)):
        is_signal = state.profile.channel(field).role == "signal"
        label = channel_names(state.series, field)[0] if is_signal else field
        latest, *earlier = dict.fromkeys(each.unit for each in reversed(state.timeline(field)))
        yield label, [field], latest, ()
        yield from ((f"{label}_in_{unit or 'raw'}", [field], unit, ()) for unit in earlier)


def _plain(text: str, also: str, *, is_taken: bool = False) -> str:
    """A name that needs no escape in a URL. One that had to change ends with a digest of itself."""
    plain = re.sub(rf"[^A-Za-z0-9_{re.escape(also)}]+", "_", text)
    if plain == text and not is_taken:
        return text
    return f"{plain.strip('_')}_{xxhash.xxh32_hexdigest(text.encode())[:4]}"
