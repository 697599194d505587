"""What the ledger knows of a file: its state, its identity, and the versions that it has had."""

import json
import os
from dataclasses import dataclass
from typing import Literal, NamedTuple

FileState = Literal["reading", "waiting", "done", "failed", "skipped", "sidecar"]

to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode

Rank = tuple[int, str]
"""A modification time and a path. Of two files that hold one sample, the higher rank wins."""


@dataclass(frozen=True)
class Version:
    """One content of a file. An append extends a version; any other change begins a new one."""

    reading: int
    """The pass that delivered the version. Its blocks carry this number."""
    modified: int
    digest: str = ""
    size: int | None = None
    """The number of bytes that `digest` covers. None for the whole file."""
    tail: str = ""
    """A digest of the last bytes."""
    rows: int = 0
    first: int = 0
    last: int = 0
    ordered: bool = True
    """Whether the times rise within each series."""
    ends: str = ""
    """A digest of the times of its first and last rows. Empty if they are unknown."""
    is_telling: bool = False
    """Whether the values are distinctive enough to identify the file: see `is_telling`."""
    patched: bool = False
    """Whether it has the size and last bytes of the version before, like a half-done copy in
    place."""


@dataclass(frozen=True)
class Identity:
    """The facts that name a file's series when its own path and bytes do not.

    They survive a move.
    """

    path: str = ""
    """The path that names the file's series, if that is not its present path."""
    table: str = ""
    """The file's `table` tag, if other files showed that its name is misleading."""
    serial: str = ""
    """The serial number of the logger that wrote the file."""
    header: str = ""
    """A table's header lines, for when its logger truncates it and does not write them again."""
    misnamed: tuple[str, ...] = ()
    """The series that hold the file's rows under a name that it no longer has."""
    named_by_version_1: bool = False


class Outcome(NamedTuple):
    """The result of reading a file."""

    path: str
    state: FileState
    reason: str
    updated: float


@dataclass(frozen=True)
class FileRecord:
    """A file's row in the ledger. A bundle's member has one too."""

    id: int
    path: str
    bundle: str
    """For a member, the file on disk that holds it."""
    identity: Identity
    versions: tuple[Version, ...]
    """The last few versions, newest first."""
    state: FileState
    reason: str
    format: str
    samples: int
    signature: str | None
    """The file's size, times and inode when it was last finished. None while it must be read."""
    rules: str
    """The digest of the settings that the file was read with."""
    companion: bytes | None
    """The file's label. It is kept, so that moving the label away does not rename the series."""
    updated: float
    requested: int
    inode: str
    stamp: str
    modified: int
    """When the content was made. A copy, a gzip or a move does not make it later."""
    dropped: int = 0
    """How many stored rows the file no longer has. Only `all_files` counts them."""

    @property
    def named_by(self) -> str:
        return self.identity.path or self.path

    @property
    def rank(self) -> Rank:
        return self.modified, self.named_by

    @property
    def on_disk(self) -> str:
        return self.bundle or self.path

    def has_left(self) -> bool:
        """Whether the file's path now leads to another file, or to none."""
        return has_left(self.path, self.inode, self.bundle)

    def readings(self, version: Version) -> tuple[int, int]:
        """The passes whose blocks belong to one of its versions: `start <= reading < stop`."""
        later = (each.reading for each in self.versions if each.reading > version.reading)
        return version.reading, min(later, default=2**63 - 1)


def has_left(path: str | bytes, inode: str, bundle: str | bytes | None) -> bool:
    try:
        return str(os.stat(bundle or path).st_ino) != inode and not bundle
    except OSError:
        return True
