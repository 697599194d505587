"""What a person asks of the stored samples, checked and parsed."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from stationflow.core.batch import EARLIEST, LATEST, SECOND, Batch
from stationflow.core.errors import UserError
from stationflow.core.names import suggestion
from stationflow.core.times import parse_duration
from stationflow.core.wording import duration, stamp
from stationflow.health.series.kinds import Kind, meaning_of, usual_spelling, words_of
from stationflow.store.history import Selection, read_records
from stationflow.store.influx.client import InfluxClient
from stationflow.store.log import Entry
from stationflow.store.retention.kept import pruned_until
from stationflow.store.series_state import SeriesState
from stationflow.store.steps import LONGITUDE, Statistic, read_steps
from stationflow.store.windows import window_length

Flagged = Literal["drop", "keep"]

_DIRECTION = re.compile(r"\b(?:w?dir|direction|wd|mwd|heading|azimuth|bearing|course)\b")
_OF_WIND = re.compile(r"\bw(?:ind|nd)? ?dir|\bwd\b")


@dataclass(frozen=True)
class Request:
    """A range, and how to read it."""

    start: int = EARLIEST
    stop: int = LATEST
    step: int = 0
    """The length of an interval, in nanoseconds. With 0, the samples are read as they are."""
    how: Statistic = "mean"
    flagged: Flagged = "drop"
    flags: Mapping[str, Sequence[Entry]] = field(default_factory=dict)
    """The flags by station."""

    def __post_init__(self) -> None:
        for name, kind in (("how", Statistic), ("flagged", Flagged)):
            if (word := getattr(self, name)) not in get_args(kind):
                raise UserError(f"{name} cannot be {word}; {suggestion(str(word), get_args(kind))}")
        if self.how != "mean" and not self.step:
            raise UserError("how needs every")
        if self.stop <= self.start:
            raise UserError("the end must come after the start")

    def selection(self, state: SeriesState, fields: Sequence[str]) -> Selection:
        flags = self.flags.get(state.station, ()) if self.flagged == "drop" else ()
        directions = {name for name in fields if is_direction(state, name)}
        return Selection(state, fields, self.start, self.stop, flags, directions)

    def units(self, chosen: Selection, name: str) -> list[str]:
        return [""] if self.step and self.how == "count" else chosen.units(name)

    def read(self, influx: InfluxClient, chosen: Selection) -> Iterator[Batch]:
        if self.step:
            return read_steps(influx, chosen, self.step, self.how)
        return read_records(influx, chosen)

    def notices(self, influx: InfluxClient, states: Sequence[SeriesState]) -> list[str]:
        """A sentence for each station of which pruning has left less than is asked for."""
        found = {}
        for state, until in zip(
            states, pruned_until(influx, [s.series for s in states]), strict=True
        ):
            window = window_length(state.profile)
            is_summarised = self.step and self.step % window == 0 and self.how != "last"
            if max(self.start, state.oldest) < min(until, self.stop) and not is_summarised:
                found[state.station] = (
                    f"the samples of {state.station} before {stamp(until)} have been pruned; "
                    f"their statistics remain in steps of {duration(window / SECOND)}, or multiples"
                )
        return [*found.values()]


def parse_step(name: str, text: str) -> int:
    if re.search(r"M(?![Ii])|[yY]", text):
        raise UserError(f"{name} takes no months or years, whose lengths vary; m is for minutes")
    if (step := parse_duration(name, text)) % 1_000_000 or not step:
        raise UserError(f"{name} must be a millisecond or a multiple of one")
    return step


def is_direction(state: SeriesState, name: str) -> bool:
    """Whether a field holds degrees around a circle, as its name and unit say."""
    if name == LONGITUDE:
        return True
    # In a table of the long form, a tag names the quantity.
    named = [
        value for key, value in state.series.tags if key not in ("station", "table", "granule")
    ]
    kind, words = meaning_of(state.series, state.profile, name).kind, words_of(name)
    words = words_of(" ".join(named)) if words in ("value", "result", "reading") else words
    unit = state.profile.channel(name).unit
    is_named = _DIRECTION.search(words) if usual_spelling(unit) == "°" else None
    return bool(is_named or (not unit and _OF_WIND.search(words))) and kind is not Kind.BURSTING
