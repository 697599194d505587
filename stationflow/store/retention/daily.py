"""The thread that applies `[retention]` once a day, in the process that leads."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from threading import Event, Thread

from stationflow.core.errors import ServiceError
from stationflow.store.catalog import read_states
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer
from stationflow.store.retention.pruning import plan_pruning, remove
from stationflow.store.retention.settings import RetentionSettings

FIRST_AFTER_S = 600.0
"""The time after a start in which a wrong setting can still be taken back."""
_EVERY_S, _RETRY_S = 86400.0, 3600.0

log = logging.getLogger(__name__)


def prune_once(influx: InfluxClient, settings: RetentionSettings, stop: Event) -> None:
    """Ages count from the network's newest sample, in case this machine's clock is years ahead."""
    if not influx.server.deletes:
        log.warning("%s cannot delete, so [retention] has no effect", influx.connection.where)
        return
    now = time.time_ns()
    newest = max((min(each.newest, now) for each in read_states(influx)), default=None)
    if newest is None:
        return
    plan = plan_pruning(influx, settings, newest)
    with closing(Writer(influx)) as writer:
        for span in plan.spans:
            started = time.monotonic()
            remove(writer, plan, span)
            if stop.wait(time.monotonic() - started):  # InfluxDB keeps half its time for live data.
                return
    log.info(
        "pruned the samples of %d series, and %d of status", len(plan.samples), len(plan.status)
    )


@contextmanager
def pruning(
    influx: InfluxClient, settings: RetentionSettings, leads: Callable[[], bool]
) -> Iterator[None]:
    stop = Event()

    def run() -> None:
        pause_s = FIRST_AFTER_S
        while not stop.wait(pause_s):
            pause_s = _RETRY_S
            try:
                if leads():
                    prune_once(influx, settings, stop)
                    pause_s = _EVERY_S
            except ServiceError as error:
                log.warning("nothing more is pruned for an hour: %s", error)
            except Exception:
                log.exception("nothing more is pruned for an hour")

    if settings.samples or settings.status:
        log.warning(
            "[retention] removes old data in %.0f minutes, and then daily; "
            "`stationflow prune` shows which",
            FIRST_AFTER_S / 60,
        )
        Thread(target=run, name="pruning", daemon=True).start()
    try:
        yield
    finally:
        stop.set()
