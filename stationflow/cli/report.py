"""`report`: availability, gaps and overlaps."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean

from stationflow.cli import connections
from stationflow.cli.terminal import output
from stationflow.cli.terminal.output import with_progress
from stationflow.core.batch import DAY, SECOND
from stationflow.core.errors import UserError
from stationflow.core.times import parse_time
from stationflow.core.wording import duration, listing, percent, stamp
from stationflow.record.coverage import coverage_of
from stationflow.record.report import chosen_stations
from stationflow.settings.model import Settings
from stationflow.store.availability import Coverage, Gap, total_length
from stationflow.store.catalog import by_station, read_states

_GAPS_SHOWN = 50
_USUAL_DAYS = 7


def run(
    settings: Settings,
    pattern: str,
    start: str | None,
    end: str | None,
    style: output.Style,
    daily: bool = False,
    group: str | None = None,
) -> None:
    now = time.time_ns()
    stop = parse_time("--end", end) if end else now
    first = parse_time("--start", start) if start else (min(stop, now) // DAY - _USUAL_DAYS) * DAY
    if end and stop <= first:
        raise UserError("--end must come after --start")
    influx = connections.existing_database(settings)
    states, policy = by_station(read_states(influx)), settings.policy()
    names = chosen_stations([*states, *policy.unheard(states)], policy, pattern, group)
    found = [
        each
        for name in with_progress(names, "reading")
        for each in coverage_of(
            influx,
            name,
            states,
            policy.station(name),
            (first, stop),
            now,
            bool(start),
        )
    ]
    if daily:
        found = [day for each in found for day in each.days()]
    if style == "json":
        output.print_json([_as_json(each, daily) for each in found])
    elif style == "csv":
        output.print_csv(_daily_csv(found) if daily else _gaps_csv(found))
    elif found and (daily or len(names) > 1):
        _print_series(found, daily)
    elif found:
        _print_channels(found)
    if not found:
        print("no sample is due in this range", file=sys.stderr)
    elif stop > now:
        print("the range ends now, since the rest lies in the future", file=sys.stderr)


def _spans(spans: Iterable[Gap]) -> list[dict[str, str | float]]:
    return [
        {
            "start": stamp(each.start),
            "end": stamp(each.end),
            "duration_s": (each.end - each.start) / SECOND,
        }
        for each in spans
    ]


def _day(coverage: Coverage) -> str:
    return stamp(coverage.start)[:10]


def _series(coverage: Coverage) -> str:
    named = f"{coverage.measurement} {output.describe_tags(coverage.tags.items())}".strip()
    return named or "has never reported"


def _as_json(each: Coverage, daily: bool) -> dict[str, object]:
    keys = "measurement", "tags", "field", "availability", "samples"
    return {
        "station": each.tags["station"],
        **({"day": _day(each)} if daily else {}),
        **{key: getattr(each, key) for key in keys},
        "start": stamp(each.start),
        "end": stamp(each.end),
        "gaps": _spans(each.gaps),
        "overlaps": _spans(each.overlaps),
    }


def _channel_cells(each: Coverage) -> list[object]:
    tags = " ".join(f"{key}={value}" for key, value in each.tags.items())
    return [each.measurement, tags, each.field, each.availability]


def _totals(spans: Sequence[Gap]) -> list[object]:
    return [len(spans), total_length(spans) / SECOND]


def _gaps_csv(found: list[Coverage]) -> Iterator[Sequence[object]]:
    """A row for each gap, or one without a gap for a complete channel."""
    yield (
        *("measurement", "tags", "field", "availability", "gap_start", "gap_end", "gap_s"),
        *("station", "overlaps", "overlap_s"),
    )
    for each in found:
        before, after = _channel_cells(each), [each.tags["station"], *_totals(each.overlaps)]
        for gap in [list(gap.values()) for gap in _spans(each.gaps)] or [["", "", ""]]:
            yield *before, *gap, *after


def _daily_csv(found: list[Coverage]) -> Iterator[Sequence[object]]:
    yield (
        *("station", "day", "measurement", "tags", "field", "availability", "samples"),
        *("gaps", "gap_s", "overlaps", "overlap_s"),
    )
    for each in found:
        totals = *_totals(each.gaps), *_totals(each.overlaps)
        yield each.tags["station"], _day(each), *_channel_cells(each), each.samples, *totals


def _percent(share: float) -> str:
    return percent(share, 3)


def _print_series(found: list[Coverage], daily: bool) -> None:
    """Prints a row for each series, or for each of its days.

    Its channels usually share their gaps.
    """
    groups: dict[tuple[object, ...], list[Coverage]] = {}
    for each in found:
        groups.setdefault((each.measurement, *each.tags.items(), each.start), []).append(each)
    rows = []
    for channels in groups.values():
        worst = min(channels, key=lambda each: each.availability)
        mean = fmean(each.availability for each in channels)
        is_alike = all(each.availability == worst.availability for each in channels)
        rows.append(
            [
                *(worst.tags["station"], _series(worst), *[_day(worst)] * daily),
                _percent(mean),
                f"{len({gap for each in channels for gap in each.gaps}):,}",
                f"{len({span for each in channels for span in each.overlaps}):,}",
                "" if is_alike else f"{worst.field} {_percent(worst.availability)}",
            ]
        )
    counts = ">available", ">gaps", ">overlaps", "worst channel"
    output.print_table(("station", "series", *["day"] * daily, *counts), rows)


def _print_channels(found: list[Coverage]) -> None:
    output.print_table(
        ("series", "field", ">available", ">samples", ">gaps", ">overlaps"),
        [
            (
                *(_series(each), each.field, _percent(each.availability)),
                *(f"{count:,}" for count in (each.samples, len(each.gaps), len(each.overlaps))),
            )
            for each in found
        ],
    )
    _print_spans("gap", [(span, each) for each in found for span in each.gaps])
    _print_spans("overlap", [(span, each) for each in found for span in each.overlaps])


def _print_spans(kind: str, spans: list[tuple[Gap, Coverage]]) -> None:
    """Prints each gap or overlap once, with all the channels that share it."""
    shared: dict[tuple[int, int, str], list[str]] = {}
    for span, each in spans:
        shared.setdefault((span.start, span.end, _series(each)), []).append(each.field)
    rows = [
        (
            *map(stamp, (start, end)),
            duration((end - start) / SECOND),
            series,
            listing(fields, 8, " "),
        )
        for (start, end, series), fields in sorted(shared.items())[:_GAPS_SHOWN]
    ]
    if rows:
        print()
        output.print_table((f"{kind} from", "to", ">length", "series", "fields"), rows)
    if len(shared) > _GAPS_SHOWN:
        print(f"and {len(shared) - _GAPS_SHOWN:,} more; --json lists them all")
