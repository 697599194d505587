"""How many write requests are under way at once."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Condition

# InfluxDB 3 flushes once a second. An answer that takes much longer has waited for a processor.
_PROMPT_S, _SLOW_S = 2.0, 4.0


class RequestLimit:
    """A limit that rises while answers come promptly, and halves when they are slow.

    A server that holds each answer until its next flush needs many requests at once to be busy.
    On a slow machine as many would all time out.
    """

    def __init__(self, least: int, most: int, clock: Callable[[], float] = time.monotonic) -> None:
        self.least, self.most, self._clock = least, most, clock
        self.current, self._under_way = min(2 * least, most), 0
        self._changed = Condition()

    @contextmanager
    def slot(self) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: self._under_way < self.current)
            self._under_way += 1
        started = self._clock()
        try:
            yield
        finally:
            took_s = self._clock() - started
            with self._changed:
                if took_s > _SLOW_S:
                    self.current = max(self.current // 2, self.least)
                elif took_s < _PROMPT_S and 2 * self._under_way >= self.current:
                    self.current = min(self.current + 1, self.most)
                self._under_way -= 1
                self._changed.notify_all()
