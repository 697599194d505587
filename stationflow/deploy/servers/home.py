"""A home's lock, and how other commands find the servers of the `up` that holds it.

Every command imports this module, so it needs only the standard library.
"""

import fcntl
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from stationflow.core.errors import UserError

# There are two locks, because a probe briefly holds the one that it tests. If that were the owner's
# lock, `status` could make a starting `up` fail.
_OWNER = "run/owner.lock"
_ALIVE = "run/alive.lock"
_ADDRESSES = "run/addresses.json"


@contextmanager
def lock(home: Path) -> Iterator[None]:
    """Holds `home` for one `up`. The kernel lets go when this process ends, however it ends."""
    with ExitStack() as held:
        try:
            (home / _OWNER).parent.mkdir(parents=True, exist_ok=True)
            owner = held.enter_context((home / _OWNER).open("a"))
            alive = held.enter_context((home / _ALIVE).open("a"))
            if not _try_lock(owner, fcntl.LOCK_EX):
                raise UserError(
                    f"another `stationflow up` is running on {home}: stop it, or use another --home"
                )
        except OSError as error:
            raise UserError(f"cannot use {home}: {error.strerror}; use another --home") from error
        (home / _ADDRESSES).unlink(missing_ok=True)
        held.callback((home / _ADDRESSES).unlink, missing_ok=True)
        fcntl.flock(alive, fcntl.LOCK_EX)
        yield


def announce(home: Path, addresses: Mapping[str, Any]) -> None:
    """Tells other commands where the servers are, for as long as the lock is held."""
    write_private(home / _ADDRESSES, json.dumps(dict(addresses)))


def announced(home: Path) -> dict[str, Any]:
    """What the `up` running on `home` has announced; empty when there is none."""
    try:
        with (home / _ALIVE).open() as alive:
            if _try_lock(alive, fcntl.LOCK_SH):
                return {}
        return dict(json.loads((home / _ADDRESSES).read_text()))
    except OSError:
        return {}


def kept_secret(path: Path) -> str:
    """The random secret in `path`, made on first use."""
    if not path.exists():
        write_private(path, os.urandom(24).hex() + "\n")
    return path.read_text().strip()


def write_private(path: Path, text: str) -> None:
    """Replaces `path` in one step with a file that only its owner can read."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
        draft.write(text)
        draft.flush()
        os.fsync(draft.fileno())
    os.replace(draft.name, path)


def _try_lock(file: IO[str], mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
