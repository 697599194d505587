"""How Ctrl-C, SIGTERM or a closed terminal ends a command. A second Ctrl-C does not wait."""

import os
import signal
from collections.abc import Callable
from queue import SimpleQueue
from threading import Event, Thread


def stop_on_signals() -> Event:
    """An event that the first signal sets."""
    # A handler runs in the middle of the main thread, which may hold the event's lock, so setting
    # the event there can deadlock. SimpleQueue.put is reentrant.
    stop = Event()
    heard: SimpleQueue[None] = SimpleQueue()

    def relay() -> None:
        heard.get()
        stop.set()

    Thread(target=relay, name="signals", daemon=True).start()
    _on_first_signal(lambda: heard.put(None))
    return stop


def reload_on_sighup() -> Event:
    """An event that SIGHUP sets, unless a closed terminal sent it. Call after `stop_on_signals`."""
    asked = Event()
    heard: SimpleQueue[None] = SimpleQueue()
    stopping = signal.getsignal(signal.SIGHUP)
    terminals = [descriptor for descriptor in (0, 1, 2) if os.isatty(descriptor)]

    def relay() -> None:
        while True:
            heard.get()
            asked.set()

    def handle(number: int, _: object) -> None:
        if callable(stopping) and not all(map(os.isatty, terminals)):
            stopping(number, None)
        else:
            heard.put(None)

    Thread(target=relay, name="sighup", daemon=True).start()
    signal.signal(signal.SIGHUP, handle)
    return asked


def interrupt_on_signals() -> None:
    """Makes the first signal raise KeyboardInterrupt, for code that watches no event."""

    def interrupt() -> None:
        raise KeyboardInterrupt

    _on_first_signal(interrupt)


def _on_first_signal(act: Callable[[], None]) -> None:
    """Calls `act` on the first signal only.

    SIGTERM often comes twice: to the process group, and again from a parent such as make.
    """
    first = True

    def handle(*_: object) -> None:
        nonlocal first
        if first:
            first = False
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            act()

    signal.signal(signal.SIGINT, handle)
    signal.signal(signal.SIGTERM, handle)
    # nohup ignores SIGHUP, and that must stay so.
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, handle)
