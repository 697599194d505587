"""Settings of the interpreter and its allocator that suit a long stream of arrays."""

import atexit
import ctypes
import gc
import os
import platform
import sys
import time
from threading import Thread

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_TRIM_S = 5


def tune() -> None:
    """Tunes the process. Call it before numpy is imported."""
    # We do no linear algebra, and OpenBLAS's idle threads spin for a while on every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and query results make many objects and no garbage.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A thread that talks to a server needs the interpreter often and briefly.
    sys.setswitchinterval(0.001)
    if _has_glibc():
        # By default each large array is mapped afresh, and page faults then cost more than the
        # arithmetic. One heap for all threads keeps what is held back small.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 1)


def keep_heap_trimmed() -> None:
    """Returns free heap to the system regularly. glibc keeps the holes that growing arrays
    leave."""

    def trim() -> None:
        malloc_trim = ctypes.CDLL(None).malloc_trim
        while True:
            time.sleep(_TRIM_S)
            malloc_trim(0)

    if _has_glibc():
        Thread(target=trim, name="trim", daemon=True).start()


def _has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"
