"""Vendors' official releases, downloaded only when the user agrees."""

import hashlib
import platform
import re
import tarfile
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

from stationflow.core.errors import ServiceError
from stationflow.deploy.servers.cache import Confirm, Progress, cache_path, fetch_once

_ARCH = {"x86_64": "amd64", "aarch64": "arm64"}.get(platform.machine(), platform.machine())
PLATFORM = f"{platform.system().lower()}_{_ARCH}"


@dataclass(frozen=True)
class Release:
    """A tar archive of one folder. Without a `checksum`, it is read from "<url>.<algorithm>"."""

    name: str
    url: str
    algorithm: str = "sha256"
    checksum: str = ""


def offer(release: Release, progress: Progress, confirm: Confirm | None) -> Path | None:
    """The unpacked release; None if it is not cached and the user has not agreed to fetch it."""
    if cache_path(release.name).exists():
        return cache_path(release.name)
    if confirm is None or not confirm(
        f"{release.name} is not installed. Download it from {release.url}?"
    ):
        return None
    return fetch_once(release.name, lambda scratch: _download(release, scratch, progress))


def _download(release: Release, scratch: Path, progress: Progress) -> Path:
    progress(f"Downloading {release.name}")
    archive, unpacked = scratch / "archive", scratch / "unpacked"
    digest = hashlib.new(release.algorithm)
    try:
        published = release.checksum or _published_checksum(release)
        with urlopen(release.url, timeout=60) as answer, archive.open("wb") as file:
            while chunk := answer.read(25_000_000):
                file.write(chunk)
                digest.update(chunk)
                progress(f"Downloading {release.name}: {file.tell() / 1e6:.0f} MB")
        if digest.hexdigest() not in published:
            raise ServiceError(f"{release.url} does not match its published checksum")
        if not hasattr(tarfile, "data_filter"):
            raise ServiceError("unpacking a release safely needs Python 3.11.4 or later")
        with tarfile.open(archive) as tar:
            tar.extractall(unpacked, filter="data")
    except (OSError, HTTPException, tarfile.TarError) as error:
        raise ServiceError(f"cannot download {release.url}: {error}") from error
    return next(path for path in unpacked.iterdir() if path.is_dir())


def _published_checksum(release: Release) -> str:
    with urlopen(f"{release.url}.{release.algorithm}", timeout=60) as answer:
        # Apache writes a file name, then the digits in capitals, in groups, over several lines.
        return re.sub(r"\s", "", answer.read(4096).decode(errors="replace")).lower()
