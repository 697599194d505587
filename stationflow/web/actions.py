"""What a user who has signed in can do: acknowledge, mute, note, flag, and undo each of those."""

import glob
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any, get_args

import xxhash

from stationflow.alerting.incident import PIPELINE, stamp
from stationflow.alerting.schedule import Every
from stationflow.core.batch import LATEST
from stationflow.core.errors import UserError
from stationflow.core.names import is_among, is_pattern
from stationflow.core.times import parse_time, parse_time_or_age
from stationflow.core.wording import listing
from stationflow.health.verdicts.station_details import find_station
from stationflow.record import actions, entries
from stationflow.record.log import describe_mute, undo
from stationflow.store.influx.write import Writer
from stationflow.store.log import Quality
from stationflow.web.source import Source


@dataclass(frozen=True)
class Done:
    """The outcome of an action."""

    message: str
    id: str = ""
    """What `undo` takes to reverse it."""


@dataclass(frozen=True)
class _Asked:
    """A form that a user has sent."""

    source: Source
    writer: Writer
    form: Mapping[str, str]
    by: str
    now: int

    def text(self, key: str) -> str:
        return self.form.get(key, "").strip()

    def several(self, key: str) -> list[str]:
        return [text] if (text := self.text(key)) else []

    def word(self, key: str, choices: Any, default: str | None) -> Any:
        if (text := self.text(key)) and text not in get_args(choices):
            raise UserError(f"“{text}” is none of {', '.join(get_args(choices))}")
        return text or default

    @property
    def id(self) -> str:
        """The id of this form's entry. A write that timed out may yet have arrived."""
        return (
            xxhash.xxh32_hexdigest(ascii(key_of(self.form)).encode()) if self.text("once") else ""
        )

    @property
    def station(self) -> str:
        return find_station(self.source.snapshot().verdicts, self.form.get("station", "")).station


def key_of(form: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    """What is the same each time that one form is sent."""
    return tuple(each for each in form.items() if each[0] != "next")


def act(source: Source, kind: str, form: Mapping[str, str], by: str) -> Done:
    with closing(Writer(source.influx)) as writer:
        done = ACTIONS[kind](_Asked(source, writer, form, by, source.clock()))
    source.note_change()
    return done


def _acknowledge(asked: _Asked) -> Done:
    station = PIPELINE if asked.text("station") == PIPELINE else asked.station
    snapshot = asked.source.snapshot()
    network = snapshot.require_fresh(asked.now)
    if earlier := snapshot.overview.acknowledgement(station):
        return Done(f"{earlier.by} has already acknowledged {station}.")
    checks = actions.failing_checks(network, snapshot.overview, station)
    ack = actions.write_ack(asked.writer, station, checks, asked.text("note"), asked.by, asked.now)
    promise = "No reminders go out until it recovers, or another check fails."
    return Done(f"Acknowledged {station}. {promise}", ack.id)


def _mute(asked: _Asked) -> Done:
    pattern = asked.station if "station" in asked.form else asked.text("pattern")
    others = (each for each in asked.source.snapshot().verdicts if each != pattern)
    if "station" in asked.form and (is_pattern(pattern) or is_among(others, pattern)):
        pattern = glob.escape(pattern)
    times = asked.text("from"), asked.text("for"), asked.text("until")
    repeat, zone = asked.word("repeat", Every, None), asked.text("zone") or "UTC"
    when = actions.When(*times, repeat, zone, ("From", "For", "Until"))
    scope = asked.text("group"), asked.several("check"), asked.several("channel")
    note = asked.text("note")
    mute = actions.planned_mute(pattern or None, when, *scope, note, asked.by, asked.now)
    stations = listing(actions.write_mute(asked.writer, asked.source.policy, mute), 10)
    begins = f" from {stamp(mute.start)}" if mute.start else ""
    ends = f" until {stamp(mute.until)}" if mute.until < LATEST else ""
    return Done(f"Muted {stations}{begins}{ends}: {describe_mute(mute)}.", mute.id)


def _note(asked: _Asked) -> Done:
    at = parse_time_or_age("When", asked.text("at").removeprefix("now") or "0s", asked.now)
    written = asked.text("text"), asked.by, asked.now, asked.id
    entry = entries.write_note(asked.writer, asked.station, at, *written)
    return Done(f"Wrote the note in the log of {entry.station}, for {stamp(at)}.", entry.id)


def _flag(asked: _Asked) -> Done:
    period = parse_time("From", asked.text("start")), parse_time("To", asked.text("end"))
    quality = asked.word("as", Quality, "bad")
    patterns = [each for each in asked.several("channel") if each != "*"]
    written = asked.text("note"), asked.by, asked.now, asked.id
    entry, channels = entries.write_flag(
        asked.writer, asked.station, period, quality, patterns, *written
    )
    if patterns and len(channels) == 1 and patterns[0].endswith(channels[0]):
        channels = patterns  # It may name a table too.
    marked = f"{listing(channels, 12) if patterns else 'all channels'} of {entry.station}"
    when = f"from {stamp(entry.start)} until {stamp(entry.end)}"
    return Done(f"Flagged {marked} as {quality}, {when}.", entry.id)


def _undo(asked: _Asked) -> Done:
    item = undo(asked.writer, asked.text("id"), asked.by, asked.now)
    return Done(
        f"Undid the {'acknowledgement' if item.kind == 'ack' else item.kind} of {item.station}."
    )


ACTIONS: dict[str, Callable[[_Asked], Done]] = {
    "ack": _acknowledge,
    "mute": _mute,
    "note": _note,
    "flag": _flag,
    "undo": _undo,
}
