"""Makes watchdog read a busy folder's events from Linux in bursts.

Each event passes four of watchdog's threads, and waking them costs more than reading a row.
watchdog gathers bursts for only a millisecond, and has no option for that. So this replaces a
private method, in the versions that were tested. Other versions work unchanged, at a higher cost.
"""

import sys
import time
from typing import Any

from watchdog.version import VERSION_INFO

_TESTED = (7, 1)
_BUSY_GAP_S, _BURST_S = 0.02, 0.16


def gather_bursts() -> bool:
    """Patches watchdog. Returns False if its version or platform is another."""
    inotify: Any = sys.modules.get("watchdog.observers.inotify_c")
    if inotify is None or VERSION_INFO[:2] != _TESTED:
        return False

    def gathered(reader: Any, first: bytes, deadline: float) -> bytes:
        time.sleep(_BURST_S)
        return first + bytes(reader._read_event_buffer(inotify.DEFAULT_EVENT_BUFFER_SIZE, 0))

    inotify._COALESCE_BURST_GAP_S = _BUSY_GAP_S
    inotify.InotifyFD._coalesce_event_buffer = gathered
    return True
