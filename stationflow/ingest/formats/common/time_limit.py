"""Ends a decoder that breaks or takes too long, so that no file holds up the others.

Only a signal can interrupt a regular expression, since that holds the interpreter's lock.
"""

import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from stationflow.ingest.formats.common.interface import Format, FormatError

LIMIT_S = 10.0
_TICKS = 5

Result = TypeVar("Result")

log = logging.getLogger(__name__)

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


def guarded(found: Format, call: Callable[[], Result], offset: int) -> Result:
    """Calls a decoder, and turns a bug in it or in a plug-in into a failure of this file only."""
    try:
        return in_time(call, offset)
    except FormatError:
        raise
    except Exception as error:
        log.debug("the %s decoder broke", found.name, exc_info=True)
        raise FormatError(f"the {found.name} decoder broke: {error!r}", offset=offset) from error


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
