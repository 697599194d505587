"""The small pictures in a station's row: its sparkline, and the bar of its last days."""

import re
from collections.abc import Iterable
from itertools import groupby

from stationflow.record.availability import GRADES, grade_of
from stationflow.web.history import History


def sparkline(trace: str) -> str:
    """A path through a stored trace, 0 to 15 across and 0 to 7 down. It is broken at blanks."""
    return "".join(
        "M" + " ".join(f"{run.start() + at} {7 - int(y)}" for at, y in enumerate(run[0])) + "h0"
        for run in re.finditer(r"\d+", trace)
    )


def bar(history: History) -> dict[str, str]:
    """A path for each grade of availability."""
    grades = [*map(grade_of, history.days)]
    return {name: days(each == name for each in grades) for name in GRADES if name in grades}


def days(marked: Iterable[bool]) -> str:
    """A path along the marked days, each one unit wide."""
    path, start = "", 0
    for is_marked, run in groupby(marked):
        length = len(list(run))
        path += f"M{start} 0h{length}" * is_marked
        start += length
    return path
