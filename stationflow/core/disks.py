"""Tells when a disk that the pipeline needs is nearly full."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

HAS_ROOM = "ok"


@dataclass(frozen=True)
class Disks:
    """The disks that hold some folders."""

    folders: Sequence[Path] = ()
    limit_percent: float = 100

    def state(self) -> str:
        """`HAS_ROOM`, or a sentence about the fullest disk if it has reached the limit."""
        percent, folder = max(((used_percent(f), f) for f in self.folders), default=(0, ""))
        if percent < self.limit_percent:
            return HAS_ROOM
        return f"the disk of {folder} is {int(percent)} % full"


def used_percent(folder: Path) -> float:
    """The share of its disk's space or inodes that is used, as `df` gives it. 0 for a disk that is
    read-only or out of reach."""
    try:
        disk = os.statvfs(next(filter(os.path.exists, (folder, *folder.absolute().parents))))
    except OSError:
        return 0
    if disk.f_flag & os.ST_RDONLY:
        return 0
    blocks = disk.f_blocks - disk.f_bfree, disk.f_bavail
    inodes = disk.f_files - disk.f_ffree, disk.f_favail
    return max(100 * used / max(used + free, 1) for used, free in (blocks, inodes))
