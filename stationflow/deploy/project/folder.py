"""Putting a project's files in place, without ever losing a user's own work.

A record holds the digest of each file as we wrote it. Only a file that still has that digest is
renewed or removed.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

from stationflow.core.errors import UserError
from stationflow.deploy.project.files import GENERATED_SECRETS, SECRETS, File
from stationflow.deploy.servers.home import kept_secret, write_private

_RECORD = ".stationflow-init.json"


@dataclass(frozen=True)
class Record:
    """What `init` last wrote in a folder. A file that differs from it was edited by the user."""

    config: str | None = None
    """The settings file that the project follows, where that is not the one in its folder."""
    digests: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Changes:
    """The files that one run of `init` wrote, removed and kept."""

    written: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)
    """The user's own files, which differ from what we would write."""


def read_record(folder: Path) -> Record:
    try:
        return Record(**json.loads((folder / _RECORD).read_text()))
    except (FileNotFoundError, NotADirectoryError):
        return Record()
    except (ValueError, TypeError):
        raise UserError(f"{folder / _RECORD} is damaged: delete it") from None


def kept_secrets(folder: Path) -> dict[str, str]:
    """The Compose project's secrets by name, each made on first use."""
    secrets = folder / SECRETS
    make_folder(secrets.parent)
    secrets.mkdir(mode=0o700, exist_ok=True)
    # Only this mode protects the secrets, and a copy of the project may have lost it.
    secrets.chmod(0o700)
    values = {name: kept_secret(secrets / name) for name in GENERATED_SECRETS}
    for name in values:
        if not (secrets / name).is_symlink():
            (secrets / name).chmod(0o644)
    return values


def renew(folder: Path, files: Mapping[str, File], config: str | None) -> Changes:
    before, changes = read_record(folder).digests, Changes()
    digests = {name: digest for name, digest in before.items() if name in files}
    for name, file in files.items():
        path, wanted = folder / name, _digest(file.content)
        if (present := _digest_at(path)) not in (None, wanted, before.get(name)):
            changes.kept.append(name)
            continue
        if present != wanted:
            _write(path, file)
            changes.written.append(name)
        digests[name] = wanted
    for name in sorted(before.keys() - files.keys()):
        if _digest_at(folder / name) == before[name]:
            (folder / name).unlink()
            changes.removed.append(name)
    write_private(folder / _RECORD, json.dumps(asdict(Record(config, digests)), indent=1) + "\n")
    return changes


def make_folder(path: Path) -> None:
    """Creates a folder that the containers' users can enter, whatever the umask."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir()
        path.chmod(0o755)


def _write(path: Path, file: File) -> None:
    make_folder(path.parent)
    draft = path.with_name(f".{path.name}.draft")
    draft.touch(0o600)
    draft.write_bytes(file.content)
    draft.chmod(0o600 if file.private else 0o644)
    draft.replace(path)


def _digest_at(path: Path) -> str | None:
    if not os.path.lexists(path):
        return None
    return _digest(path.read_bytes()) if path.is_file() and not path.is_symlink() else "not ours"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
