"""Keeps the incidents in step with the verdicts, and notifies. One thread calls it."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from stationflow.alerting import heartbeat, planning, store, tracking
from stationflow.alerting.delivery import News
from stationflow.alerting.incident import Action, Incident
from stationflow.alerting.incident_log import IncidentLog
from stationflow.alerting.lease import Lease
from stationflow.alerting.receivers import Receiver, receivers_of
from stationflow.alerting.sender import Sender
from stationflow.alerting.settings import NotifySettings
from stationflow.core.batch import MINUTE, SECOND
from stationflow.core.disks import HAS_ROOM, Disks
from stationflow.core.errors import ServiceError
from stationflow.core.wording import duration
from stationflow.health.verdicts.pipeline_checks import pipeline_failure
from stationflow.health.verdicts.status import NetworkStatus
from stationflow.health.verdicts.verdict import Failure
from stationflow.store.heartbeats import STALLED_AFTER
from stationflow.store.influx.write import Writer

OUTAGE_AFTER = 30 * SECOND
# A process that was not the leader waits longer, since it cannot know whether the leader is also
# reporting the outage of InfluxDB.
_OUTAGE_AFTER_IF_NOT_LEADING = 10 * MINUTE
_CLOSE_WAIT_S = 5.0


@dataclass(frozen=True)
class NotifyConfig:
    """The `[notify]` settings, with their secrets read and checked."""

    settings: NotifySettings = field(default_factory=NotifySettings)
    receivers: Sequence[Receiver] = ()
    heartbeat_url: str | None = field(default=None, repr=False)
    page_url: str | None = None

    @classmethod
    def of(cls, settings: NotifySettings, page_url: str | None = None) -> "NotifyConfig":
        """Reads and checks the settings. Raises `UserError` for a bad URL."""
        return cls(settings, receivers_of(settings), heartbeat.heartbeat_url(settings), page_url)


class Alerter:
    """Opens and ends incidents, and sends their notifications.

    A notification is recorded after it is sent, so a crash in between repeats it and loses nothing.
    """

    def __init__(self, writer: Writer, home: Path, config: NotifyConfig, disks: Disks) -> None:
        self.config = config
        """Another thread may replace the configuration when the settings are reloaded."""
        self.lease = Lease(writer, home)
        self._influx, self._disks = writer.influx, disks
        self._log = IncidentLog(writer, home / "unsaved-incidents.json")
        self._heartbeat = heartbeat.Heartbeat()
        self._senders: dict[str, Sender] = {}
        self._actions: list[Action] = []
        self._failing_since: int | None = None
        self._is_cut_off, self._back_at = False, 0

    def take_lead(self, now: int) -> bool:
        """Renews the lease, and returns whether this process leads. Raises `ServiceError`."""
        if not self.lease.has_home():
            return False
        self._log.load_spool()
        self._collect(now)
        self._log.save()
        can_notify = bool(self.config.receivers or self.config.heartbeat_url)
        leads = self.lease.renew(now, can_notify, self._problems(now))
        if not leads and not self.lease.is_settling:
            self._log.clear()
            self._failing_since, self._is_cut_off = None, False
        return leads

    def observe(self, network: NetworkStatus, kafka_fault: str = "") -> None:
        """Updates the incidents from the latest verdicts. Raises `ServiceError`.

        `kafka_fault` is this process's own error, if it has long been unable to reach Kafka.
        """
        now, log = network.now, self._log
        log.refresh()
        self._actions = store.latest_actions(self._influx)
        log.put(tracking.brought_back(log.latest, now), now)
        failures = self._with_own_disk(network.failures)
        if kafka_fault:
            others = (each for each in failures if each.check != "down")
            failures = [Failure("down", "alarm", kafka_fault), *others]
        is_down = any(each.check == "down" for each in failures)
        self._back_at = now if self._is_cut_off else self._back_at
        # No heartbeat could be stored while InfluxDB was away. Its open incident keeps that cause
        # until the processes have had time to be heard.
        if not (is_down and 0 <= now - self._back_at < STALLED_AFTER):
            log.put(tracking.of_pipeline(log.latest, failures, now), now)
        log.put(tracking.of_stations(log.latest, network.verdicts, now), now)
        stations = {verdict.station: verdict.own for verdict in network.verdicts}
        for each in [each for each in log.latest.values() if each.is_open]:
            if own := stations.get(each.station):
                each = replace(each, groups=tuple(own.group), facts=own.facts)
            log.put([each.with_actions(self._actions, now)], now)
        log.renew_open(now)
        log.save()
        self._failing_since, self._is_cut_off = None, False
        if not is_down:
            self._heartbeat.beat(self.config.heartbeat_url, now)

    def influx_failed(self, error: ServiceError, asked_at: int, now: int) -> None:
        """Opens an incident for a lasting outage of InfluxDB. It is kept in memory meanwhile.

        The outage counts from `asked_at`, since a server that hangs fails only after a timeout.
        """
        self._failing_since = min(self._failing_since or asked_at, now)
        limit = _OUTAGE_AFTER_IF_NOT_LEADING if self.lease.led is False else OUTAGE_AFTER
        if now - self._failing_since >= limit and self.lease.has_home():
            self._is_cut_off = True
            self._log.load_spool()
            failure = Failure("down", "alarm", f"{error}. Stations are not watched.", ["InfluxDB"])
            failures = self._with_own_disk([failure])
            self._log.put(tracking.of_pipeline(self._log.latest, failures, now), now)
            self._log.spool()

    def notify(self, now: int) -> None:
        """Records the notifications that arrived, and starts those due. Raises `ServiceError`."""
        self._adopt_receivers()
        has_arrived = self._collect(now)
        self._note_owed(now)
        if self._is_cut_off:
            self._start([each for each in self._log.latest.values() if each.is_pipeline], now)
            self._log.spool()
            return
        if has_arrived:
            self._log.save()
        incidents = list(self._log.latest.values())
        if self.lease.is_held(now) and self._failing_since is None and self._due(incidents, now):
            # A new mute must take effect at once.
            self._actions = store.latest_actions(self._influx)
            self._start(incidents, now)
            self._log.save()  # After a crash, the pages that were opened are still known.

    def wait(self, timeout_s: float) -> None:
        """Waits for the notifications in flight."""
        deadline = time.monotonic() + timeout_s
        for sender in self._senders.values():
            sender.wait(max(deadline - time.monotonic(), 0))

    def close(self, now: int) -> None:
        self.wait(_CLOSE_WAIT_S)
        self._collect(now)
        self._log.spool()
        if self._failing_since is None:
            with suppress(ServiceError):
                self._log.save()
                self.lease.release()

    def _with_own_disk(self, failures: Sequence[Failure]) -> list[Failure]:
        """Adds a failure for this process's disk, since a full disk can stop the heartbeats."""
        state = self._disks.state()
        is_news = state != HAS_ROOM and all(each.check != "disk" for each in failures)
        return [*failures, *([pipeline_failure("disk", detail=state)] if is_news else ())]

    def _adopt_receivers(self) -> None:
        senders = {}
        for receiver in self.config.receivers:
            senders[receiver.id] = self._senders.get(receiver.id) or Sender(receiver)
            senders[receiver.id].receiver = receiver
        self._senders = senders

    def _due(
        self, incidents: Sequence[Incident], now: int
    ) -> list[tuple[Sender, list[planning.Item]]]:
        found = []
        for sender in self._senders.values():
            if sender.is_ready(now):
                receiver, items = sender.receiver, self._items(sender, incidents, now)
                if items or sender.needs_refresh(now):
                    found.append((sender, items))
                elif not (self._is_cut_off or receiver.service.refresh_s):
                    sender.rest(now)
        return found

    def _items(
        self, sender: Sender, incidents: Sequence[Incident], now: int
    ) -> list[planning.Item]:
        receiver, settings = sender.receiver, self.config.settings
        return planning.due_items(
            receiver.id, receiver.routes, incidents, self._actions, settings, now
        )

    def _note_owed(self, now: int) -> None:
        """Notes the failures that fall due between two attempts, since they may soon end."""
        for sender in self._senders.values() if self.lease.is_held(now) else ():
            if not sender.is_ready(now):
                for item in self._items(sender, [*self._log.latest.values()], now):
                    owed = planning.after_attempt(item.incident, item, sender.receiver.id)
                    self._log.put([owed], now)

    def _start(self, incidents: Sequence[Incident], now: int) -> None:
        for sender, items in self._due(incidents, now):
            receiver, latest = sender.receiver, self._log.latest
            news = News(receiver.id, items, [*latest.values()], now, self.config.page_url)
            sender.start(parcels := receiver.service.parcels(news), now)
            for item, page in (pair for parcel in parcels for pair in parcel.items):
                tried = planning.after_attempt(latest[item.incident.key], item, receiver.id, page)
                self._log.put([tried], now)

    def _collect(self, now: int) -> bool:
        has_arrived = False
        for sender in self._senders.values():
            for each in sender.delivered(now):
                has_arrived, receiver, item = True, sender.receiver, each.item
                current = self._log.latest.get(item.incident.key, item.incident)
                told = planning.after_delivery(
                    current, item, receiver.id, receiver.name, each.at, is_sure=each.is_sure
                )
                self._log.put([told], now)
        return has_arrived

    def _problems(self, now: int) -> list[str]:
        failures = {each.receiver.name: each.failure for each in self._senders.values()}
        failures[heartbeat.NAME] = self._heartbeat.failure
        return [
            f"notifications to {name} have failed for {duration((now - failure[0]) / SECOND)}: "
            f"{failure[1]}"
            for name, failure in failures.items()
            if failure
        ]
