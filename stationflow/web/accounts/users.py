"""The users of the status page: a file with a line `NAME:HASH` for each."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import TYPE_CHECKING
from unicodedata import normalize

from stationflow.core.errors import UserError
from stationflow.core.names import suggestion

if TYPE_CHECKING:
    from argon2 import PasswordHasher

SHORTEST_PASSWORD, _LONGEST_NAME = 8, 64


@dataclass(frozen=True)
class Users:
    """The file of users. It is read for each request, so a change needs no restart."""

    path: Path

    def hashes(self) -> dict[str, str]:
        """The password hashes by name."""
        try:
            lines = self.path.read_text(encoding="utf-8").splitlines()
        except FileNotFoundError:
            return {}
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", "it is not UTF-8")
            raise UserError(f"cannot read the users in {self.path}: {cause}") from None
        found = {}
        for number, line in enumerate(lines, 1):
            name, _, hashed = line.strip().partition(":")
            if name and hashed.startswith("$argon2"):
                found[name] = hashed
            elif line.strip():
                raise UserError(f"{self.path}, line {number}: expected NAME:HASH, by Argon2")
        return found

    def set_password(self, name: str, password: str) -> bool:
        """Adds a user, or changes a password. Returns whether the user is new."""
        require_name(name)
        if len(password) < SHORTEST_PASSWORD:
            raise UserError(f"a password needs at least {SHORTEST_PASSWORD} characters")
        hashed = hasher().hash(_encoded(password))
        with self._changing() as hashes:
            is_new, hashes[name] = name not in hashes, hashed
        return is_new

    def remove(self, name: str) -> None:
        if name not in (known := self.hashes()):
            raise UserError(f"there is no user {name}; {suggestion(name, sorted(known))}")
        with self._changing() as hashes:
            hashes.pop(name, None)

    @contextmanager
    def _changing(self) -> Iterator[dict[str, str]]:
        path = self.path.resolve()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                fcntl.flock(folder, fcntl.LOCK_EX)
                yield (hashes := self.hashes())
                _replace(path, "".join(f"{name}:{hashes[name]}\n" for name in sorted(hashes)))
            finally:
                os.close(folder)
        except OSError as error:
            raise UserError(f"cannot write {self.path}: {error.strerror}") from None


def require_name(name: str) -> None:
    """HTTP Basic ends a name at a colon."""
    is_plain = name.isprintable() and ":" not in name and name == name.strip()
    if not (is_plain and 0 < len(name) <= _LONGEST_NAME):
        raise UserError(f"a name has up to {_LONGEST_NAME} printable characters, and no colon")


def is_password(hashed: str | None, password: str) -> bool:
    """Whether a password fits a hash. Without a hash it takes as long, to reveal no names."""
    argon2 = hasher()
    from argon2.exceptions import VerificationError

    if hashed is None:
        argon2.hash(_encoded(password))
        return False
    try:
        return argon2.verify(hashed, _encoded(password))
    except (VerificationError, ValueError):
        return False


@cache
def hasher() -> "PasswordHasher":
    try:
        from argon2 import PasswordHasher
    except ImportError:
        advice = "pip install 'stationflow[users]'"
        raise UserError(f"passwords need the extra `users`: {advice}") from None
    return PasswordHasher()


def _encoded(password: str) -> bytes:
    """Keyboards differ in whether an accent is a character of its own."""
    return normalize("NFC", password).encode(errors="surrogateescape")


def _replace(path: Path, text: str) -> None:
    """A new file is private. Written by root, it belongs to the owner of its folder."""
    model = (path if path.exists() else path.parent).stat()
    with NamedTemporaryFile(
        "w", encoding="utf-8", dir=path.parent, prefix=".", delete=False
    ) as new:
        new.write(text)
        new.flush()
        os.fsync(new.fileno())
    os.chmod(new.name, model.st_mode & 0o777 if path.exists() else 0o600)
    if os.geteuid() == 0:
        os.chown(new.name, model.st_uid, model.st_gid)
    os.replace(new.name, path)
