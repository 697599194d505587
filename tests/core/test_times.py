"""Flags, settings and the page share one parser of times and one of durations."""

import pytest

from stationflow.core.batch import DAY, HOUR, MINUTE, SECOND
from stationflow.core.errors import UserError
from stationflow.core.times import parse_duration, parse_time, parse_time_or_age
from stationflow.ingest.sources.settings import WatchSettings
from tests.support import ns


@pytest.mark.parametrize(
    ("text", "length"),
    [
        ("90s", 90 * SECOND),
        ("10m", 10 * MINUTE),
        ("10 min", 10 * MINUTE),
        ("1.5H", 90 * MINUTE),
        ("1d12h", 36 * HOUR),
        ("2w", 14 * DAY),
    ],
)
def test_durations(text, length):
    assert parse_duration("--for", text) == length
    assert parse_time_or_age("--since", text, 100 * DAY) == 100 * DAY - length
    assert WatchSettings(final_s=text).final_s == length / SECOND


@pytest.mark.parametrize("text", ["", "10", "h", "-1h", "1h and a bit", "1mo"])
def test_what_is_no_duration_is_refused_with_an_example(text):
    with pytest.raises(UserError, match=r"--for .* such as 90s"):
        parse_duration("--for", text)


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("2024-03-01", "2024-03-01"),
        ("2024-03-01 12:00", "2024-03-01T12:00"),
        ("2024-03-01T12:00+02:00", "2024-03-01T10:00"),
        ("2024-03-01T12:00 02:00", "2024-03-01T10:00"),
        ("2024-03-01T12:00:00.123456789Z", "2024-03-01T12:00:00.123456789"),
    ],
)
def test_times(text, utc):
    assert parse_time("--start", text) == parse_time_or_age("--start", text, 0) == ns(utc)


@pytest.mark.parametrize("text", ["yesterday", "2024-02-30", "9999-01-01"])
def test_what_is_no_time_is_refused_by_name(text):
    with pytest.raises(UserError, match="--start"):
        parse_time("--start", text)
