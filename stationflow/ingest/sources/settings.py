"""The `[watch]` settings."""

from pathlib import Path

from pydantic import Field

from stationflow.core.settings_base import SettingsSection


class WatchSettings(SettingsSection):
    """Which files are read, and when."""

    folders: list[Path] = Field(default_factory=list, examples=[["/data/stations"]])
    """The folders to watch, with their subfolders. Folders on the command line replace these."""
    include: list[str] = Field(default_factory=list, examples=[["*.bin", "*.gz"]])
    """If given, a file must match one. A pattern with a slash is matched against the path."""
    exclude: list[str] = Field(default_factory=list, examples=[["*.log", "scratch"]])
    """Files and folders to leave out. Hidden and temporary names are always left out."""
    rescan_s: float = Field(default=30, gt=0)
    """How often to scan for changes that gave no event. A huge tree is scanned less often."""
    poll_s: float | None = Field(default=None, gt=0, examples=[2])
    """For network shares: scan this often, and use no events."""
    settle_s: float = Field(default=2, gt=0)
    """How long a new file must be unchanged before it fails. One that is only cut gets ten times
    that."""
    final_s: float = Field(default=300, gt=0)
    """Seconds that a file must stay unchanged before an unterminated last line is parsed."""
    forget_after_s: float = Field(default=30 * 86400, gt=0)
    """The ledger forgets a file that has been gone this long. Its samples stay stored."""
    disk_warn_percent: float = Field(default=95, gt=0, le=100)
    """Warn when the disk of the home or of a watched folder is this full."""
    name: str | None = Field(default=None, examples=["field-laptop"])
    """This watcher's name in health. By default the host and home of its first start."""
