"""Sessions, which live in a cookie.

A cookie is signed with its user's password hash. So it ends with the user or the password, and
outlives a restart, though the server writes nothing.
"""

import hmac
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import quote, unquote


@dataclass(frozen=True)
class Session:
    """One sign-in of one user."""

    name: str
    expires: int
    token: str
    """A secret that each form must send back. Another site cannot know it."""

    @classmethod
    def start(cls, name: str, expires: int) -> "Session":
        return cls(name, expires, secrets.token_hex(16))

    def cookie(self, hashes: Mapping[str, str]) -> str:
        text = f"{quote(self.name, safe='')}:{self.expires}:{self.token}"
        return f"{text}:{_signature(text, hashes[self.name])}"


def session_of(cookie: str, hashes: Mapping[str, str], now: int) -> Session | None:
    """The session in a cookie, if we signed it and it has not ended."""
    text, _, signature = cookie.rpartition(":")
    name = unquote(text.partition(":")[0])
    if name not in hashes or not is_same(signature, _signature(text, hashes[name])):
        return None
    _, expires, token = text.split(":")
    return Session(name, int(expires), token) if now < int(expires) else None


def is_same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


def _signature(text: str, key: str) -> str:
    return hmac.new(key.encode(), text.encode(errors="replace"), "sha256").hexdigest()
