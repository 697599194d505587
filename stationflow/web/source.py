"""Where the pages get their data. No request reads the network's status from InfluxDB itself."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from threading import Event, Lock, Thread

from stationflow.alerting.overview import Overview, read_overview
from stationflow.core.batch import SECOND
from stationflow.core.errors import ServiceError, UserError
from stationflow.core.wording import duration
from stationflow.health.policy import HealthPolicy
from stationflow.health.verdicts.status import NetworkStatus, StatusReader
from stationflow.health.verdicts.verdict import Verdict
from stationflow.store.heartbeats import STALLED_AFTER
from stationflow.store.influx.client import InfluxClient
from stationflow.web.cache import Cache
from stationflow.web.history import History, read_histories

REFRESH_S = 10

_FIRST_READ_S = 5
# The pause after each read, as a multiple of the time that the read took.
_STATUS_PAUSE, _HISTORY_PAUSE = 10, 50
_LONGEST_STATUS_PAUSE_S = 15
_UNWATCHED_HISTORY_S = 3600
_CHANGED_BY_USERS = ("incidents", "log", "entries", "report")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Snapshot:
    """The last status that could be read, and why there is no newer one."""

    network: NetworkStatus | None = None
    overview: Overview = field(default_factory=lambda: Overview(0))
    unused_settings: tuple[str, ...] = ()
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    error: str = ""

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """The verdicts by station, worst first."""
        return {each.station: each for each in self.network.verdicts} if self.network else {}

    def trouble(self, now: int) -> str:
        """Why the snapshot cannot be trusted now, or ""."""
        if self.error:
            return self.error
        if self.network is None:
            return "InfluxDB has not answered yet"
        if (age := now - self.network.now) > STALLED_AFTER:
            return f"InfluxDB has not answered for {duration(age / SECOND)}"
        return ""

    def require_fresh(self, now: int) -> NetworkStatus:
        if (trouble := self.trouble(now)) or not self.network:
            raise ServiceError(trouble)
        return self.network


class Source:
    """The latest status and each station's last 30 days, which two threads keep up to date."""

    def __init__(
        self,
        influx: InfluxClient,
        policy: HealthPolicy,
        home: Path,
        clock: Callable[[], int] = time.time_ns,
    ) -> None:
        self.influx, self.policy, self.home, self.clock = influx, policy, home, clock
        self.has_receivers = False
        """Whether the settings name receivers, so that some process should be notifying."""
        self.tiles: str | None = None
        """The address of the maps' tiles."""
        self.cache = Cache(REFRESH_S, lambda: clock() / SECOND)
        """A cache for the reads that only some pages need."""
        self._reader = StatusReader(influx, policy, clock)
        self._snapshot = Snapshot()
        self._overview_turn = Lock()
        self._histories: Mapping[str, History] = {}
        self._has_tried, self._histories_wanted = Event(), Event()
        self._histories_wanted.set()

    def snapshot(self) -> Snapshot:
        self._has_tried.wait(_FIRST_READ_S)
        return self._snapshot

    def histories(self) -> Mapping[str, History]:
        """The histories as last read. They are seldom renewed unless a page asks for them."""
        self._histories_wanted.set()
        return self._histories

    def read_status(self) -> Snapshot:
        try:
            network = self._reader.read()
            unused, positions = tuple(self._reader.unused_settings()), self._reader.positions
            with self._overview_turn:
                self._snapshot = Snapshot(network, self._overview(network), unused, positions)
        except UserError as error:
            self._snapshot = replace(self._snapshot, error=str(error))
        except Exception:
            log.exception("the status could not be read")
            self._snapshot = replace(self._snapshot, error="a read failed; see the log")
        self._has_tried.set()
        return self._snapshot

    def note_change(self) -> None:
        """Has the next page show what a user has just done."""
        self.cache.forget(lambda key, _: key[0] in _CHANGED_BY_USERS)
        with suppress(UserError), self._overview_turn:
            if network := self._snapshot.network:
                self._snapshot = replace(self._snapshot, overview=self._overview(network))

    def _overview(self, network: NetworkStatus) -> Overview:
        now, verdicts = self.clock(), network.verdicts
        return read_overview(self.influx, now, verdicts, has_receivers=self.has_receivers)

    def read_histories(self) -> None:
        snapshot = self.snapshot()
        try:
            if snapshot.network and not snapshot.error:
                self._histories = read_histories(self.influx, snapshot.network, self.policy)
        except UserError as error:
            log.warning("the last 30 days could not be read: %s", error)
        except Exception:
            log.exception("the last 30 days could not be read")

    @contextmanager
    def following(
        self, period_s: float, on_read: Callable[[Snapshot], None] = lambda _: None
    ) -> Iterator[None]:
        """Reads the status this often, or less often where a read is slow."""
        stop = Event()

        def follow_status() -> None:
            while not stop.is_set():
                started = time.monotonic()
                snapshot = self.read_status()
                pause_s = _STATUS_PAUSE * (time.monotonic() - started)
                if not stop.is_set():
                    on_read(snapshot)
                stop.wait(max(period_s, min(pause_s, _LONGEST_STATUS_PAUSE_S)))

        def follow_histories() -> None:
            while not stop.is_set():
                self.snapshot()
                started = time.monotonic()
                self.read_histories()
                # At a first start, new stations are still appearing, so the histories are read
                # again soon.
                if self._histories and self._snapshot.verdicts.keys() <= self._histories.keys():
                    self._histories_wanted.clear()
                stop.wait(max(REFRESH_S, _HISTORY_PAUSE * (time.monotonic() - started)))
                self._histories_wanted.wait(_UNWATCHED_HISTORY_S)

        for target in (follow_status, follow_histories):
            Thread(target=target, name=target.__name__, daemon=True).start()
        try:
            yield
        finally:
            stop.set()
            self._histories_wanted.set()
