"""Scans folders for the files that the include and exclude patterns select."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

# rsync, editors, browsers and FTP clients write under such names and then rename.
_TEMPORARY = re.compile(
    r"\..*|~\$.*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload|swp))", re.IGNORECASE | re.DOTALL
)
# `sed -i`, mktemp and Python make up such names. A folder may well be called `sedona001`.
_MADE_UP = re.compile(r"sed(?!iment)[A-Za-z\d]{6}|tmp\.[A-Za-z\d]{10}|tmp[a-z\d_]{8}")
_BUNDLE_FOLDERS = re.compile(r"^.*?\.(?:zip|tar|tgz|tar\.gz)/", re.IGNORECASE | re.DOTALL)


def path_matches(path: str, pattern: str) -> bool:
    """Whether a shell pattern fits the name or, if it has a slash, the path's end, in any case."""
    path, pattern = path.lower(), pattern.lower()
    if "/" not in pattern:
        return fnmatchcase(path.rpartition("/")[2], pattern)
    return fnmatchcase(path, pattern) or fnmatchcase(path, f"*/{pattern}")


def signature(status: os.stat_result) -> str:
    """A text that changes whenever the file may have. No program can set a ctime back."""
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"


def settled_signature(status: os.stat_result, seen_at: float) -> str | None:
    """The file's signature, or None if it could change again within the same tick of its clock."""
    tick_s = 0.02 if status.st_ctime_ns % 1_000_000_000 else 2.0
    return signature(status) if abs(seen_at - status.st_ctime) > tick_s else None


@dataclass(frozen=True)
class Selection:
    """The include and exclude patterns that select files."""

    include: Sequence[str] = ()
    """If there are any patterns here, a file must match one."""
    exclude: Sequence[str] = ()
    home: str = ""
    """The home, which is left out if it lies inside a watched folder."""
    fetched: tuple[str, ...] = ()
    """The folders that sources fill, each with a slash. Sources have patterns of their own."""

    def enters(self, folder: str) -> bool:
        return folder != self.home and self._allowed(folder)

    def takes(self, path: str) -> bool:
        if _MADE_UP.fullmatch(path, path.rfind(os.sep) + 1):
            return False
        return self._allowed(path) and (
            not self.include
            or path.startswith(self.fetched)
            or any(path_matches(path, pattern) for pattern in self.include)
        )

    def takes_member(self, path: str) -> bool:
        """Whether to read a bundle's member.

        `include` does not apply, and macOS metadata is left out.
        """
        return self._allowed(path) and not any(
            name == "__MACOSX" or any(path_matches(name, each) for each in self.exclude)
            for name in _BUNDLE_FOLDERS.sub("", path).split("/")
        )

    def covers(self, roots: Sequence[str], path: str) -> bool:
        """Whether a scan of these files and folders would find `path`."""
        return path in roots or (
            self.takes(path)
            and any(
                path.startswith(os.path.join(root, "")) and self.reaches(root, path)
                for root in roots
            )
        )

    def reaches(self, root: str, path: str) -> bool:
        """Whether a scan of `root` would enter every folder on the way to `path`."""
        folder = os.path.dirname(path)
        while len(folder) > len(root):
            if not self.enters(folder):
                return False
            folder = os.path.dirname(folder)
        return True

    def scan(
        self, root: str, report: Callable[[str, str], None], links: set[str] | None = None
    ) -> Iterator[tuple[str, os.stat_result]]:
        """Yields each file under `root`, following links.

        `report` gets each path that cannot be read and why, and `links` collects the linked
        folders.
        """
        waiting: list[tuple[str, frozenset[tuple[int, int]]]] = [(root, frozenset())]
        while waiting:
            folder, above = waiting.pop()
            try:
                status = os.stat(folder)
                identity = status.st_dev, status.st_ino
                if identity in above:
                    report(folder, "is a link to a folder that contains it")
                    continue
                with os.scandir(folder) as listing:
                    entries = list(listing)
            except OSError as error:
                report(folder, f"cannot be listed: {error.strerror}")
                continue
            for entry in entries:
                try:
                    if entry.is_dir():
                        if self.enters(entry.path):
                            waiting.append((entry.path, above | {identity}))
                            if links is not None and entry.is_symlink():
                                links.add(entry.path)
                    elif self.takes(entry.path):
                        yield entry.path, entry.stat()
                except OSError as error:
                    if os.path.lexists(entry.path):
                        report(entry.path, f"cannot be read: {error.strerror}")

    def _allowed(self, path: str) -> bool:
        if _TEMPORARY.fullmatch(path, path.rfind(os.sep) + 1):
            return False
        if not self.exclude or path.startswith(self.fetched):
            return True
        return not any(path_matches(path, each) for each in self.exclude)


def oldest_first(found: Iterable[tuple[str, os.stat_result]]) -> dict[str, int]:
    """The files' sizes, in an order in which a file is met before its copies and corrections."""
    files = sorted((status.st_mtime_ns, path, status.st_size) for path, status in found)
    return {path: size for _, path, size in files}
