"""The thread that judges all stations every 10 s, whatever the samples are doing."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from threading import Event, Thread

from stationflow.alerting.alerter import OUTAGE_AFTER, Alerter, NotifyConfig
from stationflow.alerting.overview import covers
from stationflow.alerting.store import latest_actions
from stationflow.core.batch import MINUTE, SECOND
from stationflow.core.clock import Clock
from stationflow.core.disks import Disks
from stationflow.core.errors import ServiceError
from stationflow.core.retry import lasting_error
from stationflow.health.policy import HealthPolicy
from stationflow.health.verdicts.status import StatusReader
from stationflow.health.verdicts.status_points import PERIOD_S, StatusPoints
from stationflow.store.heartbeats import note_start
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer

_PERIOD = PERIOD_S * SECOND
_STOP_WAIT_S = 8.0
# After the clock is set, every process sends a heartbeat with the new time within this many
# seconds.
_HEARD_WITHIN_S = 12.0
_POINTS_AT_ONCE = 500
_UNUSED_SETTINGS_EVERY = 5 * MINUTE

log = logging.getLogger(__name__)


def _make_way() -> None:
    """Yields the interpreter, so that samples need not wait until all stations are judged."""
    time.sleep(0.03)


class StatusLoop:
    """Writes `station_status`, keeps the incidents, and notifies."""

    def __init__(
        self,
        influx: InfluxClient,
        policy: HealthPolicy,
        home: Path,
        config: NotifyConfig,
        writes_status: Callable[[], bool] = lambda: True,
        clock: Callable[[], int] = time.time_ns,
        disks: Disks | None = None,
    ) -> None:
        self._influx, self._writes_status, self._clock = influx, writes_status, clock
        self._reader, self._writer = StatusReader(influx, policy, clock, _make_way), Writer(influx)
        self._points = StatusPoints()
        self.alerter = Alerter(self._writer, home, config, disks or Disks())
        self._wall_clock, self._resumes_at = Clock(), 0.0
        self._period = clock() // _PERIOD
        self._started_at, self._has_judged = clock(), False
        self._errors: set[str] = set()
        self._unused: list[str] = []
        self._unused_at = clock() + MINUTE - _UNUSED_SETTINGS_EVERY

    def step(self) -> None:
        """Does whatever is due. Call it about once a second."""
        period, steps_s = self._clock() // _PERIOD, self._wall_clock.steps_s
        self._wall_clock.now()
        if self._wall_clock.steps_s != steps_s:
            log.warning("the clock has been set by %+d s", self._wall_clock.steps_s - steps_s)
            self._resumes_at = time.monotonic() + _HEARD_WITHIN_S
        if time.monotonic() < self._resumes_at:
            return
        if period != self._period or self.alerter.lease.is_settling:
            self._period = period
            with self._surviving():
                self._judge()
        with self._surviving():
            self.alerter.notify(self._clock())

    def close(self) -> None:
        self.alerter.close(self._clock())
        self._writer.close()

    def _judge(self) -> None:
        self._influx.prepare()
        if not self._has_judged:
            note_start(self._writer, self._started_at)
            self._has_judged = True
        leads, writes_status = self.alerter.take_lead(self._clock()), self._writes_status()
        if not (leads or writes_status):
            return
        network = self._reader.read(brief=True)
        if leads:
            self.alerter.observe(network, lasting_error("Kafka", OUTAGE_AFTER / SECOND))
        if writes_status:
            is_muted = partial(covers, latest_actions(self._influx), network.now)
            points, refusals = self._points.batches(network, self._reader.positions, is_muted), []
            while some := [*islice(points, _POINTS_AT_ONCE)]:
                refusals += self._writer.write(some)
            if refusals:
                self._warn_once(f"InfluxDB refuses the stations' status: {refusals[0].reason}")
                return
        self._errors.clear()
        if network.now - self._unused_at >= _UNUSED_SETTINGS_EVERY:
            unused, self._unused_at = self._reader.unused_settings(), network.now
            for line in (each for each in unused if each not in self._unused):
                log.warning("%s", line)
            self._unused = unused

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        asked_at = self._clock()
        try:
            yield
        except ServiceError as error:
            self.alerter.influx_failed(error, asked_at, self._clock())
            # Otherwise the sink has already logged the outage.
            if not lasting_error("InfluxDB", 0):
                self._warn_once(f"stations are not judged: {error}")
        except Exception:
            log.exception("stations were not judged")

    def _warn_once(self, text: str) -> None:
        if text not in self._errors:
            self._errors.add(text)
            log.warning("%s", text)


@contextmanager
def running(loop: StatusLoop) -> Iterator[None]:
    stop = Event()

    def run() -> None:
        while not stop.wait(1.01 - time.time() % 1):
            loop.step()
        loop.close()

    thread = Thread(target=run, name="status", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(_STOP_WAIT_S)
