"""Checks passwords, one at a time, and slows down those who guess."""

import asyncio
import hmac
import logging
import secrets
from collections.abc import Callable, Mapping
from math import ceil

from stationflow.core.batch import HOUR, SECOND
from stationflow.core.errors import UserError
from stationflow.web.accounts.users import is_password

_FREE_TRIES, _LONGEST_WAIT = 3, 60 * SECOND
_MOST_NAMES, _LONGEST_NAME = 10_000, 100

log = logging.getLogger(__name__)


class TooSoonError(UserError):
    """A name has had wrong passwords, and its next try must wait."""

    def __init__(self, wait_s: int) -> None:
        super().__init__(f"Too many wrong passwords. Try again in {wait_s} s.")
        self.wait_s = wait_s


class Passwords:
    """Tries are counted by name, since behind a proxy all readers have one address."""

    def __init__(self, clock: Callable[[], int]) -> None:
        self._clock, self._turn, self._key = clock, asyncio.Lock(), secrets.token_bytes(32)
        self._failures: dict[str, tuple[int, int]] = {}
        """Each name's number of wrong passwords in a row, and the time of the last."""
        self._accepted: dict[str, bytes] = {}
        """A digest of each user's right password. A program sends it with each request."""

    async def accepts(
        self, name: str, password: str, hashes: Mapping[str, str], client: str
    ) -> bool:
        """Raises `TooSoonError` without looking at the password, whether it is right or not."""
        name = name[:_LONGEST_NAME]
        digest = hmac.digest(self._key, ascii((hashes.get(name), password)).encode(), "sha256")
        self._require_turn(name)
        if hmac.compare_digest(digest, self._accepted.get(name, b"")):
            return True
        async with self._turn:  # Each hash takes 64 MB.
            self._require_turn(name)
            if await asyncio.to_thread(is_password, hashes.get(name), password):
                self._failures.pop(name, None)
                self._accepted[name] = digest
                return True
            count, last = self._failures.pop(name, (0, 0))
            now = self._clock()
            self._failures[name] = count * (now - last < HOUR) + 1, now
            if len(self._failures) > _MOST_NAMES + len(hashes):
                del self._failures[next(each for each in self._failures if each not in hashes)]
        log.warning(
            "a wrong password for %s, from %s", name if name in hashes else "no user", client
        )
        return False

    def _require_turn(self, name: str) -> None:
        count, last = self._failures.get(name, (0, 0))
        if count >= _FREE_TRIES:
            wait = min(2 * SECOND << min(count - _FREE_TRIES, 10), _LONGEST_WAIT)
            if 0 < (left := last + wait - self._clock()) <= wait:
                raise TooSoonError(ceil(left / SECOND))
