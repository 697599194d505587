"""Parses the label beside an Iowa waveform file, and compares it with the data.

In real labels many lines have lost their first character, so a keyword is found without it.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from stationflow.ingest.formats.common.text import head_lines

DayTime = tuple[int, ...]
"""The day of the year, the hour, the minute and the second."""

_TEXT = r'"?([\w(][^\n"=;]{0,99}?)(?=[ \t,]*(?:[\n";]|/?\*|$|\s(?:RECORD |FILE )?\w+[ \t]*=))'
_NUMBER = r'"?(\d{1,9})\b'
_TIMES = (
    r"\(\s*(\d{1,3})" + r"\s*,\s*(\d\d?)" * 3,
    r'"?\d{4}-(\d{3})[-T](\d\d)[T:](\d\d):(\d\d)',  # Not ISO 8601: the T follows the hour.
)
# Known files have 2.6 and 6.4 samples per cycle of their bandwidth.
_SAMPLES_PER_CYCLE = (2, 16)


@dataclass(frozen=True)
class Label:
    """The parsed keys of an Iowa label."""

    spacecraft_id: str | None = None
    spacecraft_name: str | None = None
    earth_base_id: str | None = None
    file_name: str | None = None
    bandwidth: int | None = None
    file_records: int | None = None
    maximum_record_bytes: int | None = None
    start_event_time: DayTime | None = None
    stop_event_time: DayTime | None = None
    byte_offsets: tuple[int, ...] = ()
    """Where the first row of each second starts."""


@dataclass
class Observed:
    """What the data file has held so far."""

    name: str
    minute: DayTime
    rows: int = 0
    samples: int = 0
    longest_row_bytes: int = 0
    second_offsets: dict[int, int] = field(default_factory=dict)
    """The offset of each second's first row, by the second of the minute."""


def parse_label(content: bytes) -> Label:
    text = "\n".join(head_lines(content))

    def find(keyword: str, value: str) -> re.Match[str] | None:
        spelling = keyword.replace("_", "[_ ]")
        patterns = (rf'\b{start}["\s]*=\s*{value}' for start in (spelling, spelling[1:]))
        return next(filter(None, (re.search(each, text, re.I) for each in patterns)), None)

    def words(keyword: str, value: str = _TEXT) -> str | None:
        found = find(keyword, value)
        return found[1].strip() if found else None

    def number(keyword: str) -> int | None:
        found = find(keyword, _NUMBER)
        return int(found[1]) if found else None

    def time(keyword: str) -> DayTime | None:
        found = find(keyword, _TIMES[0]) or find(keyword, _TIMES[1])
        return tuple(map(int, found.groups())) if found else None

    offsets = re.findall(r"\d{1,12}", words("BYTE_OFFSET", r'\(([\d,\s"]*)\)') or "")
    return Label(
        spacecraft_id=words("SPACECRAFT_ID"),
        spacecraft_name=words("SPACECRAFT_NAME"),
        earth_base_id=words("EARTH_BASE_ID"),
        file_name=words("FILE_NAME", r'"?(\d{7}\.\d\d)'),
        bandwidth=number("BANDWIDTH"),
        file_records=number("FILE_RECORDS"),
        maximum_record_bytes=number("MAXIMUM_RECORD_BYTES"),
        start_event_time=time("START_EVENT_TIME"),
        stop_event_time=time("STOP_EVENT_TIME"),
        byte_offsets=tuple(map(int, offsets)),
    )


def disagreements(label: Label, data: Observed) -> Iterator[str]:
    """Yields each difference between the label and the data, except for missing rows."""
    seconds, complete = list(data.second_offsets), data.rows >= (label.file_records or 0)
    pairs = {
        "FILE_NAME": (label.file_name, data.name[:10]),
        "START_EVENT_TIME": (label.start_event_time, (*data.minute, seconds[0])),
    }
    if complete:
        pairs["STOP_EVENT_TIME"] = label.stop_event_time, (*data.minute, seconds[-1])
    for keyword, (stated, found) in pairs.items():
        if stated not in (None, found):
            yield f"the label's {keyword} is {stated}, but the file has {found}"
    for keyword, most, count in (
        ("FILE_RECORDS", label.file_records, data.rows),
        ("MAXIMUM_RECORD_BYTES", label.maximum_record_bytes, data.longest_row_bytes),
    ):
        if most is not None and count > most:
            yield f"the label's {keyword} is {most}, but the file has {count}"
    rate_hz, (fewest, most) = 100 * data.samples // data.rows, _SAMPLES_PER_CYCLE
    if label.bandwidth and not fewest <= rate_hz / label.bandwidth <= most:
        yield f"the label's BANDWIDTH is {label.bandwidth}, but the sample rate is {rate_hz} Hz"
    if complete:
        yield from _misplaced_seconds(label, data)


def _misplaced_seconds(label: Label, data: Observed) -> Iterator[str]:
    starts = set(data.second_offsets.values())
    starts |= {int(str(offset)[1:] or 0) for offset in starts}  # Without a first digit.
    if wrong := [offset for offset in label.byte_offsets if offset not in starts]:
        yield f"the label's BYTE_OFFSET lists {wrong[0]}, where no second starts"
