"""One station's channels and checks in detail, for `status STATION` and the status page."""

import glob
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from stationflow.core.errors import UserError
from stationflow.core.names import suggestion
from stationflow.core.toml import setting
from stationflow.core.wording import listing, quantity
from stationflow.health.checks import CHECKS, silent
from stationflow.health.checks.base import Outcome, Result, Severity
from stationflow.health.series.station_view import ChannelKey, ChannelView, SeriesView
from stationflow.health.verdicts.verdict import Verdict
from stationflow.store.availability import due_until

DOES_NOT_APPLY = Result(None, "not_evaluated", "does not apply to these data")
"""Stands for a check that gave no answer."""

_MOST_ROWS: Mapping[Outcome, int] = {"failed": 10, "passed": 3, "not_evaluated": 4}


class UnknownStationError(UserError):
    """No station has the name that was asked for. The message gives the nearest."""

    def __init__(self, station: str, known: Iterable[str]) -> None:
        super().__init__(f"no station {station}; {suggestion(station, sorted(known), 3)}")
        self.station = station


@dataclass(frozen=True)
class CheckRow:
    """The channels for which a check gave the same result."""

    outcome: Outcome
    channels: Sequence[str]
    value: str
    limit: str
    reason: str
    severity: Severity | None = None
    """The severity of this failure, if it differs from the check's."""

    @property
    def subject(self) -> str:
        return listing(self.channels, 6)


def find_station(verdicts: Mapping[str, Verdict], name: str) -> Verdict:
    if name not in verdicts:
        raise UnknownStationError(name, verdicts)
    return verdicts[name]


def channels_of(verdict: Verdict) -> list[ChannelView]:
    series = verdict.view.series if verdict.view else ()
    return [channel for each in series for channel in each.channels]


def expected_until(series: SeriesView, verdict: Verdict) -> int:
    """The time up to which a series should have samples. Archives and flights end at their last."""
    state, seen_until = series.state, verdict.view.seen_until if verdict.view else 0
    if verdict.state == "archive" or silent.limit_of(series) is None:
        return state.newest + state.interval
    return max(due_until(state, seen_until), state.newest + state.interval)


def results_by_channel(verdict: Verdict) -> dict[ChannelKey, list[tuple[str, Result]]]:
    """Each channel's results, with the names of their checks."""
    found: dict[ChannelKey, list[tuple[str, Result]]] = {c.key: [] for c in channels_of(verdict)}
    for check, results in verdict.results.items():
        for result in results:
            if result.subject and result.subject.key in found:
                found[result.subject.key].append((check, result))
    return found


def check_rows(results: Iterable[Result]) -> list[CheckRow]:
    """A check's rows: failures first, then the passes nearest to their limits, then the rest."""
    alike: dict[CheckRow, list[str]] = {}
    for result in sorted(results, key=_urgency) or [DOES_NOT_APPLY]:
        value, limit, unit = finite(result.value), finite(result.limit), result.unit
        shown_value = "" if value is None else quantity(value, unit, limit)
        shown_limit = "" if limit is None else quantity(limit, unit, value)
        row = CheckRow(result.outcome, (), shown_value, shown_limit, result.reason, result.severity)
        names = alike.setdefault(row, [])
        names += [result.subject.name] if result.subject and result.subject.name else []
    return [replace(row, channels=names) for row, names in alike.items()]


def summary_rows(results: Iterable[Result]) -> list[CheckRow]:
    """Like `check_rows`, but after the first few of each outcome, the rest share one row."""
    summary = []
    for outcome, group in groupby(check_rows(results), lambda row: row.outcome):
        rows, most = list(group), _MOST_ROWS[outcome]
        if len(rows) > most + 1:
            names = [name for row in rows[most:] for name in row.channels]
            rows[most:] = [CheckRow(outcome, names, "", "", "see each channel", rows[-1].severity)]
        summary += rows
    return summary


def quieting_rules(verdict: Verdict) -> str:
    """The `[[limits]]` under which each of a station's failures would pass, ready to paste."""
    by_channel: dict[str, dict[str, float | str]] = {}
    for failure in verdict.failures if verdict.view else ():
        check = CHECKS[failure.check]
        for result in failure.results:
            limits = result.remedy or {"#": f"This switches `{check.name}` off.", **check.switch}
            is_of_series = limits.keys() <= {*check.series_settings, "silence_s", "#"}
            subject = result.subject
            channel = subject.policy.name if subject and not is_of_series else ""
            named = {f"#{check.name}" if key == "#" else key: each for key, each in limits.items()}
            by_channel.setdefault(channel, {}).update(named)
    rules = []
    for channel, limits in by_channel.items():
        names = {"station": verdict.station, "channel": channel}
        keys = {key: glob.escape(name) for key, name in names.items() if name} | limits
        lines = (f"# {v}" if key[0] == "#" else _limit(key, v) for key, v in keys.items())
        rules.append("\n".join(["[[limits]]", *lines]))
    return "\n\n".join(rules)


def _limit(key: str, value: float | str) -> str:
    return setting(key, value if isinstance(value, str) else float(f"{value:.10g}"))


def latest_value(channel: ChannelView, spread: float = 0) -> str:
    """A channel's latest value as text, with the digits that a reading needs."""
    if not channel.latest or channel.latest.value is None:
        return ""
    return measured_value(channel.latest.value, channel.policy.unit, spread)


def measured_value(value: float, unit: str, spread: float = 0) -> str:
    return f"{value:,.{digits_for(value, spread)}g} {unit}".strip()


def digits_for(value: float, spread: float) -> int:
    """The digits that a reading needs, or more to tell apart values that lie within `spread`."""
    size = math.floor(math.log10(abs(value))) + 1 if finite(value) else 1
    digits = max(size, 7) if 5 <= size <= 12 else 7 if size > 12 else 5
    if 0 < spread < math.inf:
        digits = max(digits, size - math.floor(math.log10(spread)) + 1)
    return min(digits, 15)


def finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _urgency(result: Result) -> tuple[int, float]:
    value, limit = result.value, result.limit
    has_room = result.outcome == "passed" and value is not None and limit
    room = abs((value or 0) / (limit or 1) - 1) if has_room else float("inf")
    return list(_MOST_ROWS).index(result.outcome), room
