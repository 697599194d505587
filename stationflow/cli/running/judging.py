"""Starts what judges stations and notifies beside a consumer, and keeps its settings up to date."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event

from stationflow.alerting.alerter import NotifyConfig
from stationflow.cli import connections
from stationflow.consumers.status_loop import StatusLoop, running
from stationflow.settings.model import Settings
from stationflow.settings.reload import reloading
from stationflow.store.retention.daily import pruning


def notify_config(settings: Settings) -> NotifyConfig:
    """The `[notify]` configuration. Raises `UserError` for a bad URL."""
    return NotifyConfig.of(settings.notify, settings.web.url)


@contextmanager
def judging(
    settings: Settings,
    reload: Event,
    writes_status: Callable[[], bool] = lambda: True,
    also: Callable[[Settings], None] = lambda new: None,
) -> Iterator[None]:
    """Runs the status loop and the daily pruning in the background, and applies reloaded settings.

    They also reach `settings.policy()`, which the sink shares, and `also`.
    """
    policy = settings.policy()
    influx = connections.influx(settings)
    loop = StatusLoop(
        influx,
        policy,
        settings.home,
        notify_config(settings),
        writes_status,
        disks=settings.disks(),
    )

    def apply(new: Settings) -> None:
        loop.alerter.config = notify_config(new)
        policy.update(new.policy())
        also(new)

    daily = pruning(influx, settings.retention, lambda: loop.alerter.lease.is_held(time.time_ns()))
    with reloading(settings, apply, reload), running(loop), daily:
        yield
