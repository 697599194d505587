"""Pure functions that decide a file's state after a read, by how long it has been unchanged."""

from dataclasses import dataclass

from stationflow.ingest.ledger.records import FileState
from stationflow.ingest.reading.reader import Problems

_PASS_KEPT_S = 2 * 86400


@dataclass(frozen=True)
class SettleTimes:
    """How long a file must stay unchanged. Zero for finished files, such as a bundle's members."""

    settle_s: float = 0.0
    """Seconds to wait before a bad row is reported, or a dropped one removed."""
    final_s: float = 0.0
    """Seconds to wait before an unterminated last line is parsed: it may end in a cut number."""

    @property
    def copy_s(self) -> float:
        """Seconds to wait before a cut file is reported, which may be a copy in progress."""
        return min(10 * self.settle_s, max(self.final_s, self.settle_s))


@dataclass(frozen=True)
class Quiet:
    """How long a file has been unchanged, compared with each of the settle times."""

    seconds: float
    times: SettleTimes
    is_growing: bool
    """The file has changed repeatedly, as a logger's does and a single copy does not."""

    @property
    def is_settled(self) -> bool:
        return self.seconds >= self.times.settle_s

    @property
    def is_copied(self) -> bool:
        return self.seconds >= self.times.copy_s

    @property
    def is_final(self) -> bool:
        return self.seconds >= self.times.final_s


@dataclass(frozen=True)
class Findings:
    """What a read has found in a file."""

    problems: Problems
    unused_from: int | None
    """The offset of bytes at the file's end that make no whole record yet."""
    has_work_left: bool
    """Time alone can change the result: a last line may be read, or dropped rows be removed."""
    may_be_copy: bool
    """The file looks like a copy that is half done."""
    is_unverified: bool
    """An append was read without a check of all the bytes before it."""
    is_successor: bool = False
    """The file is new, and goes on with a series to which another file was appending."""


@dataclass(frozen=True)
class NextState:
    """What the follower does with a file after a read."""

    state: FileState
    reason: str
    recheck_s: float | None
    """When to look again even if the file does not change. None if all is done with it."""
    keeps_pass: bool
    """Whether to keep the reader in memory for further appends."""
    takes_fast_path: bool


def next_state(quiet: Quiet, found: Findings) -> NextState:
    times, is_lost = quiet.times, found.problems.lost
    state: FileState = "failed" if is_lost else "done"
    reason = str(found.problems)
    is_certain = quiet.is_copied if found.may_be_copy else quiet.is_settled or quiet.is_growing
    if is_lost and not is_certain:
        state, reason = "waiting", ""
    elif not is_lost and found.has_work_left and found.unused_from is not None:
        state, reason = "waiting", f"byte {found.unused_from}: the last record may not be whole yet"
    recheck_s = None
    if state == "waiting" or found.has_work_left or found.is_unverified:
        waits = times.settle_s, times.copy_s * (is_lost or not quiet.is_growing), times.final_s
        recheck_s = next((s - quiet.seconds for s in waits if s > quiet.seconds), times.final_s)
    is_recent = times.final_s > 0 and quiet.seconds < max(_PASS_KEPT_S, times.final_s)
    will_grow = quiet.is_growing or (found.is_successor and recheck_s is None)
    is_steady = will_grow and state != "waiting" and not (quiet.is_final or found.may_be_copy)
    keeps_pass = recheck_s is not None or is_recent
    return NextState(state, reason, recheck_s, keeps_pass, is_steady and found.unused_from is None)
