"""Checks and stores what people write: notes, flags and their authors."""

import secrets
from collections.abc import Sequence
from dataclasses import replace

from stationflow.core.batch import channel_names
from stationflow.core.errors import UserError
from stationflow.core.names import suggestion
from stationflow.core.periods import Period
from stationflow.health.policy import HealthPolicy
from stationflow.store.catalog import read_states
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer
from stationflow.store.log import Entry, Quality, save_entry
from stationflow.store.series_state import SeriesState

_LONGEST_TEXT, _LONGEST_NAME = 2000, 100


def known_stations(influx: InfluxClient, policy: HealthPolicy) -> list[str]:
    """The stations that have reported, and those of the settings that have not."""
    reported = {state.station for state in read_states(influx)}
    return sorted([*reported, *policy.unheard(reported)])


def require_station(name: str, known: Sequence[str]) -> str:
    """The station's name as the database spells it."""
    alike = [name] if name in known else [each for each in known if each.lower() == name.lower()]
    if len(alike) != 1:
        raise UserError(f"there is no station {name}; {suggestion(name, known, 3)}")
    return alike[0]


def checked(label: str, text: str, longest: int = _LONGEST_TEXT) -> str:
    if len(text) > longest:
        raise UserError(f"{label} has more than {longest:,} characters")
    return text.encode(errors="replace").decode()


def checked_author(name: str) -> str:
    if not name.strip():
        raise UserError("the author's name is empty")
    return checked("the author's name", name.strip(), _LONGEST_NAME)


def write_note(
    writer: Writer, station: str, at: int, text: str, by: str, now: int, identity: str = ""
) -> Entry:
    """Stores a note. Given the `identity` of an earlier try, it takes that one's place."""
    if not text.strip():
        raise UserError("the note is empty")
    entry = Entry(identity or _new_id(), station, at, at, checked("the note", text), by, now)
    save_entry(writer, entry)
    return entry


def write_flag(
    writer: Writer,
    station: str,
    period: Period,
    quality: Quality,
    patterns: Sequence[str],
    text: str,
    by: str,
    now: int,
    identity: str = "",
) -> tuple[Entry, list[str]]:
    """Stores a flag. Returns it, with the channels that it marks now."""
    if period[1] <= period[0]:
        raise UserError("a flag must end after it starts")
    text, states = checked("the note", text), read_states(writer.influx, station)
    entry = Entry(identity or _new_id(), station, *period, text, by, now, quality, tuple(patterns))
    for pattern in patterns:
        if not marked_channels(replace(entry, channels=(pattern,)), states):
            known = marked_channels(replace(entry, channels=()), states)
            raise UserError(
                f"no channel of {station} matches {pattern}; {suggestion(pattern, known)}"
            )
    save_entry(writer, entry)
    return entry, marked_channels(entry, states)


def marked_channels(entry: Entry, states: Sequence[SeriesState]) -> list[str]:
    names = (
        channel_names(state.series, field)[0]
        for state in states
        for field in (*state.channels, *state.profile.channels, *state.scales, *state.text_fields)
        if entry.marks(state, field)
    )
    return [*dict.fromkeys(names)]


def _new_id() -> str:
    return secrets.token_hex(4)
