"""What the ledger knows of a file: its state, its identity, and the versions that it has had."""

import json
import os
from dataclasses import dataclass
from typing import Literal, NamedTuple

FileState = Literal["reading", "waiting", "done", "failed", "skipped", "sidecar"]

to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode

Rank = tuple[int, str]
"""Of two files that hold one sample, that of higher rank wins: modification time, then path."""


@dataclass(frozen=True)
class Version:
    """One content of a file. An append extends a version; any other change begins a new one."""

    reading: int
    """The pass that delivered it, which its blocks carry."""
    modified: int
    digest: str = ""
    size: int | None = None
    """Of the bytes under `digest`. None for all that the file had."""
    tail: str = ""
    """A digest of the last bytes."""
    rows: int = 0
    first: int = 0
    last: int = 0
    ordered: bool = True
    """Its times rise within each series."""
    ends: str = ""
    """A digest of the times of its first and last rows. Empty if they are unknown."""
    is_telling: bool = False
    """Its values are unlikely to be those of another station's file as well."""
    patched: bool = False
    """It has the size and the end of the version before, as when a copy in place is half done."""


@dataclass(frozen=True)
class Identity:
    """What a file keeps when it moves, and where its own path and bytes do not tell."""

    path: str = ""
    """The path that names its series, if that is not where it lies."""
    table: str = ""
    """Its `table` tag, if its neighbours showed that its name misleads."""
    serial: str = ""
    """Of the logger that wrote it."""
    header: str = ""
    """A table's first lines, for when its logger truncates it and does not write them again."""
    misnamed: tuple[str, ...] = ()
    """The series that have its rows under a name that it no longer goes by."""
    named_by_version_1: bool = False


class Outcome(NamedTuple):
    """What came of a file."""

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
    """The last few, newest first."""
    state: FileState
    reason: str
    format: str
    samples: int
    signature: str | None
    """The file's size, times and inode when all was done with it; None while it needs a look."""
    rules: str
    """The digest of the settings that it was read with."""
    companion: bytes | None
    """Kept so that a label that is moved away changes no identity."""
    updated: float
    requested: int
    inode: str
    stamp: str
    modified: int
    """When its content was made: a copy, a gzip or a move does not make it later."""
    dropped: int = 0
    """How many stored rows it no longer has. Only `all_files` counts them."""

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
        """Whether its path now leads to another file, or to none."""
        try:
            return str(os.stat(self.on_disk).st_ino) != self.inode and not self.bundle
        except OSError:
            return True

    def readings(self, version: Version) -> tuple[int, int]:
        """The passes whose blocks belong to one of its versions: `start <= reading < stop`."""
        later = (each.reading for each in self.versions if each.reading > version.reading)
        return version.reading, min(later, default=2**63 - 1)
