"""Ends a detector or decoder that takes too long, so that no file holds up the others.

Only a signal can interrupt a regular expression, since that holds the interpreter's lock.
"""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from stationflow.ingest.formats.common.interface import FormatError

LIMIT_S = 10.0
_TICKS = 5

Result = TypeVar("Result")

_ticks: int | None = None
"""How many ticks the present call has lasted. None between calls."""


class _OverdueError(BaseException):
    """Raised inside the call. No `except Exception` there can swallow it."""


def in_time(call: Callable[[], Result], offset: int) -> Result:
    """Raises `FormatError` if the call exceeds the limit while that is `enforced`."""
    global _ticks
    try:
        _ticks = 0
        return call()
    except _OverdueError:
        cause = f"what follows takes over {LIMIT_S:g} s to decode, so it is not read"
        raise FormatError(cause, offset=offset) from None
    finally:
        _ticks = None


@contextmanager
def enforced() -> Iterator[None]:
    """Limits the processor time of each call of `in_time`. Both must run in the main thread."""

    def tick(*_: object) -> None:
        global _ticks
        if _ticks is not None and (_ticks := _ticks + 1) > _TICKS:
            raise _OverdueError

    signal.signal(signal.SIGVTALRM, tick)
    signal.setitimer(signal.ITIMER_VIRTUAL, LIMIT_S / _TICKS, LIMIT_S / _TICKS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
