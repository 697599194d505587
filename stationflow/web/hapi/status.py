"""HAPI's status codes, and its form of a time."""

import re
from datetime import UTC, datetime, timedelta

from stationflow.core.batch import EARLIEST, LATEST
from stationflow.core.times import nanoseconds

VERSION = "3.3"

_MESSAGES = {
    1200: "OK",
    1201: "OK - no data for time range",
    1400: "Bad request - user input error",
    1401: "Bad request - unknown API parameter name",
    1402: "Bad request - syntax error in start time",
    1403: "Bad request - syntax error in stop time",
    1404: "Bad request - start equal to or after stop",
    1406: "Bad request - unknown dataset id",
    1407: "Bad request - unknown dataset parameter",
    1408: "Bad request - too much time or data requested",
    1409: "Bad request - unsupported output format",
    1410: "Bad request - unsupported include value",
    1411: "Bad request - out-of-order or duplicate parameters",
    1412: "Bad request - unsupported resolve_references value",
    1413: "Bad request - unsupported depth value",
    1500: "Internal server error",
    1501: "Internal server error - upstream request error",
}
_TIME = re.compile(
    r"(\d{4})(?:-(\d{3})|-(\d\d)(?:-(\d\d))?)?"
    r"(?:T(\d\d)(?::(\d\d)(?::(\d\d)(?:\.(\d*))?)?)?)?Z?",
    re.ASCII,
)


class HapiError(Exception):
    """A refusal with one of HAPI's codes. The protocol asks that it quotes none of the request."""

    def __init__(self, code: int, detail: str = "", http_status: int = 0) -> None:
        super().__init__(detail)
        self.code = code
        self.http_status = http_status or (
            404 if code in (1406, 1407) else code // 100 * 100 - 1000
        )


def envelope(code: int = 1200, detail: str = "") -> dict[str, object]:
    """The keys with which each JSON answer starts."""
    message = _MESSAGES[code] if code < 1400 else f"HAPI error {code}: {_MESSAGES[code]}"
    return {
        "HAPI": VERSION,
        "status": {"code": code, "message": f"{message}. {detail}" if detail else message},
    }


def parse_hapi_time(text: str, code: int) -> int:
    """A date by month and day or by day of the year, cut off at any unit. It is always UTC."""
    if not (found := _TIME.fullmatch(text)):
        raise HapiError(code)
    year, day_of_year, month, day = (int(each or 1) for each in found.groups()[:4])
    hour, minute, second = (int(each or 0) for each in found.groups()[4:7])
    try:
        date = datetime(year, month, day, tzinfo=UTC) + timedelta(days=day_of_year - 1)
    except (ValueError, OverflowError):
        raise HapiError(code) from None
    if date.year != year or minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0):
        raise HapiError(code)
    time = nanoseconds(date) + (3600 * hour + 60 * minute + second) * 10**9
    return min(max(time + int((found[8] or "")[:9].ljust(9, "0")), EARLIEST), LATEST)
