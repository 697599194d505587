"""`web`: the status page alone."""

from stationflow.cli import connections
from stationflow.cli.terminal.signals import reload_on_sighup, stop_on_signals
from stationflow.settings.model import Settings
from stationflow.settings.reload import reloading
from stationflow.web.server import bind, serving
from stationflow.web.source import Source

_READ_EVERY_S = 5


def run(settings: Settings) -> None:
    source = Source(connections.influx(settings), settings.policy(), settings.home)

    def apply(new: Settings) -> None:
        source.policy.update(new.policy())
        source.has_receivers = new.notify.has_receivers

    source.has_receivers = settings.notify.has_receivers
    stop = stop_on_signals()
    with (
        bind(settings.web) as listener,
        reloading(settings, apply, reload_on_sighup()),
        source.following(_READ_EVERY_S),
        serving(listener, settings.web, source) as address,
    ):
        print(f"Status page: {address}", flush=True)
        stop.wait()
