"""Reads the settings again while a command runs, when their files change or on SIGHUP."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event, Thread

from pydantic import BaseModel

from stationflow.core.errors import UserError
from stationflow.settings.model import Settings
from stationflow.settings.sources import find_file, load_settings
from stationflow.settings.station_list import StationListError

_LIVE_SECTIONS = ("health", "limits", "stations", "stations_file", "calibrations", "notify")
_POLL_S = 1.0

log = logging.getLogger(__name__)


class Reloader:
    """Gives new settings to `apply`, which may refuse them with a `UserError`."""

    def __init__(
        self, settings: Settings, apply: Callable[[Settings], None], quiet: bool = False
    ) -> None:
        """Set `quiet` if another process reads the same file, and logs the result."""
        self._started_with = self._current = settings
        self._apply, self._is_quiet = apply, quiet
        self._refused_list: Path | None = None
        """A list of stations that the settings name now, and that is watched until it is mended."""
        self._loaded = self._seen = self._signature()

    def poll(self, is_asked: bool = False) -> None:
        """Reloads changed settings.

        A change must last for two calls, since an editor may be writing.
        """
        seen, self._seen = self._seen, self._signature()
        if is_asked or seen == self._seen != self._loaded:
            self._loaded, files = self._seen, self._files()
            self._reload()
            if files != self._files():
                self._loaded = self._seen = self._signature()

    def _reload(self) -> None:
        origin = self._started_with.origin
        try:
            settings = load_settings(origin.file, origin.flags, find_up=origin.find_up)
            self._apply(settings)
        except UserError as error:
            if isinstance(error, StationListError):
                self._refused_list = error.path
            self._say(
                logging.ERROR, f"the new settings are refused, and the old ones stay: {error}"
            )
            return
        self._current, self._refused_list = settings, None
        self._say(logging.INFO, "the settings were read again")
        if keys := list(needing_restart(self._started_with, settings)):
            self._say(logging.WARNING, f"restart to apply the change of {', '.join(keys)}")

    def _say(self, level: int, text: str) -> None:
        log.log(logging.DEBUG if self._is_quiet else level, "%s", text)

    def _signature(self) -> list[object]:
        return [_status(path) for path in self._files() if path]

    def _files(self) -> list[Path | None]:
        current = self._current
        listed = self._refused_list or current.stations_file
        return [find_file(self._started_with.origin.file), listed, *current.notify.files()]


def needing_restart(old: Settings, new: Settings) -> Iterator[str]:
    """The changed keys that are read only at the start."""
    for name in (each for each in Settings.model_fields if each not in _LIVE_SECTIONS):
        before, after = getattr(old, name), getattr(new, name)
        if isinstance(before, BaseModel):
            yield from (f"{name}.{key}" for key, value in before if value != getattr(after, key))
        elif before != after:
            yield name


@contextmanager
def reloading(
    settings: Settings,
    apply: Callable[[Settings], None],
    asked: Event | None = None,
    *,
    quiet: bool = False,
) -> Iterator[None]:
    """Reloads the settings in a thread.

    Setting `asked` reloads them even if no file has changed.
    """
    reloader, stop = Reloader(settings, apply, quiet), Event()

    def run() -> None:
        while not stop.wait(_POLL_S):
            is_asked = asked is not None and asked.is_set()
            if asked and is_asked:
                asked.clear()
            reloader.poll(is_asked)

    Thread(target=run, name="settings", daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _status(path: Path) -> object:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return path, status.st_mtime_ns, status.st_size, status.st_ino
