"""Calls `heartbeat_url` while all runs, so that an outside service notices when the calls stop."""

import logging
from http.client import HTTPException
from threading import Thread
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import urlopen

from stationflow.alerting.settings import NotifySettings
from stationflow.core.batch import SECOND
from stationflow.core.errors import UserError
from stationflow.core.settings_base import secret

NAME = "notify.heartbeat_url"
_PERIOD = 29 * SECOND
_TIMEOUT_S = 10

log = logging.getLogger(__name__)


def heartbeat_url(settings: NotifySettings) -> str | None:
    """The URL from the settings or its file. Raises `UserError` if it is invalid."""
    url = secret(settings.heartbeat_url, settings.heartbeat_url_file)
    try:
        parts = urlsplit(url or "")
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if url and not is_valid:
        raise UserError(f"{NAME} must look like https://example.org/ping")
    return url


def call(url: str) -> str:
    """Calls the URL. Returns "" on success, or else a cause that quotes no part of the URL."""
    try:
        with urlopen(url, timeout=_TIMEOUT_S):
            return ""
    except HTTPError as error:
        return f"it answers with HTTP status {error.code}"
    except (OSError, HTTPException, ValueError) as error:
        cause = getattr(error, "reason", error)
        if isinstance(cause, ConnectionError) and cause.strerror:
            return cause.strerror.lower()
        return f"the call failed with {type(cause).__name__}"


class Heartbeat:
    """Makes the calls in a thread, one at a time."""

    def __init__(self) -> None:
        self.failure: tuple[int, str] | None = None
        """The time of the first failed call in a row, and the latest cause."""
        self._called_at = 0
        self._thread: Thread | None = None

    def beat(self, url: str | None, now: int) -> None:
        if not url:
            self.failure = None
        elif abs(now - self._called_at) >= _PERIOD and not (
            self._thread and self._thread.is_alive()
        ):
            self._called_at = now
            self._thread = Thread(target=self._call, args=(url, now), name="heartbeat", daemon=True)
            self._thread.start()

    def _call(self, url: str, now: int) -> None:
        if (cause := call(url)) and not self.failure:
            log.warning("cannot call %s: %s", NAME, cause)
        self.failure = (self.failure[0] if self.failure else now, cause) if cause else None
