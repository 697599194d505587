"""`mute` and `unmute`."""

import time
from collections.abc import Sequence
from contextlib import closing

from stationflow.alerting import store
from stationflow.alerting.incident import Action, stamp
from stationflow.alerting.overview import read_overview
from stationflow.cli import connections
from stationflow.cli.record.log import author
from stationflow.core.batch import LATEST
from stationflow.core.errors import UserError
from stationflow.core.names import matches, printable
from stationflow.core.wording import listing
from stationflow.record.actions import When, planned_mute, write_mute
from stationflow.record.log import describe_mute
from stationflow.settings.model import Settings
from stationflow.store.influx.write import Writer


def mute(
    settings: Settings,
    pattern: str | None,
    when: When,
    group: str,
    checks: Sequence[str],
    channels: Sequence[str],
    note: str,
    by: str | None,
) -> None:
    now = time.time_ns()
    action = planned_mute(pattern, when, group, checks, channels, note, author(by), now)
    with closing(Writer(connections.existing_database(settings))) as writer:
        chosen = write_mute(writer, settings.policy(), action)
    start, until = action.start, action.until
    begins = f" from {stamp(start)}" if start else ""
    ends = f" until {stamp(until)}" if until < LATEST else ""
    print(printable(f"muted{begins}{ends}: {listing(chosen, 10)}"))
    if action.plan:
        print(
            printable(f"{describe_mute(action)}; `stationflow log --undo {action.id}` cancels it")
        )


def unmute(settings: Settings, pattern: str | None, by: str | None) -> None:
    influx, now = connections.existing_database(settings), time.time_ns()
    mutes = read_overview(influx, now).mutes
    lifted = [each for each in mutes if pattern is None or matches(each.target, pattern)]
    if pattern is not None and not lifted:
        in_force = listing([*map(_name, mutes)], 10) or "none"
        raise UserError(f"no mute has the pattern {pattern}; in force: {in_force}")
    with closing(Writer(influx)) as writer:
        for each in lifted:
            store.save_action(writer, each.ended(author(by), now))
    print(
        printable(f"unmuted {listing([*map(_name, lifted)], 10)}") if lifted else "nothing is muted"
    )
    groups = settings.policy().station(pattern or "").group
    others = [e for e in mutes if e not in lifted and e.takes_station(pattern or "", groups)]
    if in_force := listing([_name(each) for each in others if each.ends(now) > now], 10):
        print(printable(f"{pattern} is still muted by {in_force}"))


def _name(action: Action) -> str:
    begins = f", from {stamp(action.start)}" if action.start else ""
    details = f" ({describe_mute(action)}{begins}; id {action.id})"
    return action.target + details * bool(action.plan)
