"""Reads the files, replays them, and prints and draws the incidents."""

import logging
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from logging.handlers import BufferingHandler
from pathlib import Path

from stationflow.cli.backtest.replay import Replay
from stationflow.cli.incidents import print_incidents
from stationflow.cli.terminal import output
from stationflow.core.batch import SECOND, Batch
from stationflow.core.errors import UserError
from stationflow.core.names import printable
from stationflow.core.times import parse_duration
from stationflow.core.wording import listing, stamp
from stationflow.health.summaries.days import DAYS_NEEDED
from stationflow.health.verdicts.unused_settings import unused_settings
from stationflow.ingest.reading.reader import Problems
from stationflow.ingest.reading.whole import read_file
from stationflow.ingest.sources.scan import Selection, oldest_first
from stationflow.settings.model import Settings


def run(
    settings: Settings,
    paths: Sequence[Path],
    every: str,
    style: output.Style,
    plot: Path | None,
    channels: Sequence[str],
) -> int:
    if (period := parse_duration("--every", every)) < SECOND:
        raise UserError("--every must be at least 1s")
    if channels and not plot:
        raise UserError("--channel chooses what --plot draws: give both")
    if plot:
        from stationflow.cli import plot as plotting

        plotting.require_plots(plot)
    failed: list[str] = []
    batches = [*_read(settings, _files(settings, paths, failed), failed)]
    replay = Replay(batches, period, settings.policy())
    if not (periods := replay.periods):
        raise UserError(f"{listing([*map(str, paths)])} has no samples that health would judge")
    errors = BufferingHandler(sys.maxsize)
    errors.setLevel(logging.ERROR)
    logging.getLogger("stationflow.health").addHandler(errors)
    for each in output.with_progress(periods, "replaying"):
        replay.play(each)
        if errors.buffer:
            _say("a check broke, as the log above shows, so the replay has no result")
            return 1
    print_incidents(replay.incidents, style, replay.end, "no incidents")
    for note in _notes(settings, replay):
        _say(note)
    if plot:
        title = listing([each.name or str(each) for each in paths])
        plotting.draw(batches, title, plot, channels, replay.incidents)
    return int(bool(failed))


def _files(settings: Settings, paths: Sequence[Path], failed: list[str]) -> list[str]:
    """The files in the order in which `load` would read them, so that a correction wins."""

    def report(path: str, cause: str) -> None:
        failed.append(path)
        _say(f"{path}: {cause}")

    chosen, found = settings.watch, list[tuple[str, os.stat_result]]()
    selection = Selection(chosen.include, chosen.exclude, os.path.realpath(settings.home))
    for path in paths:
        if not path.exists():
            raise UserError(f"{path} does not exist")
        name = str(path.absolute())
        found += selection.scan(name, report) if path.is_dir() else [(name, path.stat())]
    return [*oldest_first(found)]


def _read(settings: Settings, files: Sequence[str], failed: list[str]) -> Iterator[Batch]:
    rules = settings.rules()
    for path in output.with_progress(files, "reading"):
        found: list[Problems] = []
        try:
            yield from filter(len, read_file(Path(path), rules, found.append))
        except OSError as error:
            failed.append(path)
            _say(f"{path}: cannot be read: {error.strerror or error}")
        for problems in (each for each in found if each.count):
            failed += [path] * problems.lost
            _say(f"{path}: {'warning: ' * (not problems.lost)}{problems}")


def _notes(settings: Settings, replay: Replay) -> Iterator[str]:
    """What a reader needs to weigh the result: the totals, and what was not checked."""
    counts = Counter(each.check for each in replay.incidents)
    by_check = ", ".join(f"{count:,} {check}" for check, count in counts.most_common())
    checked = sum(each.checked_channels for each in replay.verdicts)
    total = sum(each.channel_count for each in replay.verdicts)
    yield from [f"incidents: {by_check}"] * bool(counts)
    for series, time in replay.strays[:10]:
        station = dict(series.tags).get("station")
        yield f"{station}: the record of {stamp(time)} lies far from all others, and was left out"
    yield f"at the end, values were checked on {checked:,} of {total:,} channels"
    results = (each for verdict in replay.verdicts for each in verdict.results["jump"])
    if young := sum(each.reason.startswith("learning") for each in results):
        yield f"{young:,} channels had under {DAYS_NEEDED} days, too few to learn from"
    if quiet := [each.station for each in replay.verdicts if not each.raises_alerts]:
        yield f"retired, in maintenance or ended, and so without incidents: {listing(quiet, 10)}"
    views = (each.view for each in replay.verdicts if each.view)
    yield from unused_settings(settings.policy(), [s.state for v in views for s in v.series])


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)
