"""What a protocol must offer, and the errors that it raises. No protocol has a way to write."""

import re
import ssl
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from http.client import IncompleteRead
from pathlib import Path
from typing import Protocol, runtime_checkable

from stationflow.core.errors import ServiceError, SetupError
from stationflow.ingest.sources.remote.address import Place

CHUNK_BYTES = 256 << 10

Chunks = Generator[bytes, None, None]

_LISTED_TIMES = {
    r"\d\d-[A-Z][a-z]{2}-\d{4} \d\d:\d\d": "%d-%b-%Y %H:%M",
    r"\d{4}-\d\d-\d\d \d\d:\d\d": "%Y-%m-%d %H:%M",
    r"\d\d [A-Z][a-z]{2} \d{4} \d\d:\d\d": "%d %b %Y %H:%M",
    r"\d\d-\d\d-\d\d \d\d:\d\d[AP]M": "%m-%d-%y %I:%M%p",
    r"[A-Z][a-z]{2} \d\d? \d\d:\d\d \d{4}": "%b %d %H:%M %Y",
    r"[A-Z][a-z]{2} \d\d? \d{4}": "%b %d %Y",
}


class LinkError(ServiceError):
    """The server cannot be used now. The next attempt makes a new connection."""


class LoginError(LinkError, SetupError):
    """One side does not accept the other. Quick retries would only get this host banned."""


class FileError(Exception):
    """One file or folder cannot be fetched. The others can."""


class RefusedError(FileError):
    """The server has answered a request for a file or folder with an error."""


class MissingError(FileError):
    """The server has no such file or folder."""

    def __init__(self) -> None:
        super().__init__("no such file or folder")


@dataclass(frozen=True, slots=True)
class Entry:
    """What a server says of a file or folder."""

    name: str = ""
    """In a listing, the path below the listed folder."""
    is_folder: bool = False
    size: int | None = None
    modified: float | None = None
    tag: str = ""
    """A text that changes with the file, such as its time. Empty if only `stat` can tell."""
    hint: str = ""
    """A listing's words about the file, if they are exact only to the minute."""
    md5: str = ""
    """What may be the digest of the file's bytes."""
    seen: float = field(default_factory=time.time)
    """When the server said this, by its own clock if it tells that."""

    @property
    def version(self) -> str:
        return f"{self.size} {self.tag}" if self.tag else ""


class Remote(Protocol):
    """A server with files. It connects on first use, and again after `close`."""

    at_once: int
    """How many threads may use it together."""
    has_ranges: bool
    """Whether a read can end before the file does at no cost."""

    def list(self, folder: Place) -> Iterator[Entry]: ...

    def stat(self, place: Place) -> Entry: ...

    def read(self, place: Place, start: int, stop: int | None) -> Chunks:
        """The bytes from `start` on, at least up to `stop` if the file has so many."""

    def close(self) -> None: ...


@runtime_checkable
class ReadsAhead(Protocol):
    """A remote that can ask for many small files at once, which saves round trips and threads."""

    def reading_ahead(self, sizes: Mapping[Place, int]) -> AbstractContextManager[None]:
        """Fetches these files whole. Within the block, `read` gives their bytes from memory."""


@cache
def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """A context that verifies certificates. Sources share it, since each takes a megabyte."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise LoginError(f"cannot read the certificates in {ca_file}: {error.strerror}") from None


def link_error(error: BaseException) -> LinkError:
    """The error for a failed connection, in the words of its first cause."""
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    for cause in reversed(causes):
        if isinstance(cause, ssl.SSLCertVerificationError):
            return LoginError(
                f"its TLS certificate is not trusted ({cause.verify_message}). If the server has a "
                "private authority, name that in ca_file"
            )
        if isinstance(cause, IncompleteRead):
            return LinkError("the transfer was cut off")
        if isinstance(cause, TimeoutError):
            return LinkError("the server does not answer")
        if isinstance(cause, OSError) and cause.strerror:
            return LinkError(cause.strerror[0].lower() + cause.strerror[1:])
    return LinkError(str(error) or "the connection was closed")


def listed_time(hint: str) -> float | None:
    """The time in a listing's words. Its zone is unknown, so it serves only to order files."""
    for pattern, layout in _LISTED_TIMES.items():
        if found := re.search(pattern, hint):
            with suppress(ValueError):
                return datetime.strptime(found[0], layout).replace(tzinfo=UTC).timestamp()
    return None


def skipping(chunks: Iterator[bytes], count: int) -> Chunks:
    """The chunks without their first bytes, for a server that cannot start within a file."""
    for chunk in chunks:
        yield chunk[count:]
        count = max(count - len(chunk), 0)
