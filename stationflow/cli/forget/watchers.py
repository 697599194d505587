"""`forget --watcher`: retires a watcher that is gone for good. It removes no sample."""

import time
from contextlib import closing

from stationflow.cli import connections
from stationflow.core.errors import UserError
from stationflow.core.names import printable, suggestion
from stationflow.settings.model import Settings
from stationflow.store.catalog import read_states
from stationflow.store.heartbeats import read_heartbeats, retire_watcher
from stationflow.store.influx.write import Writer


def run(settings: Settings, name: str) -> None:
    influx = connections.existing_database(settings)
    heartbeats, states = read_heartbeats(influx, time.time_ns()), read_states(influx)
    known = sorted({*heartbeats.watchers, *(each.arrivals.watcher for each in states)} - {""})
    if name not in known:
        advice = suggestion(name, known) if known else "the database knows none"
        raise UserError(f"no watcher {name}; {advice}")
    if name in heartbeats.running_watchers:
        raise UserError(f"the watcher {name} was heard in the last 45 s: stop it, and wait")
    with closing(Writer(influx)) as writer:
        retire_watcher(writer, name)
    count = len({each.station for each in states if each.arrivals.watcher == name})
    print(printable(f"retired {name}; stations that no longer wait for it: {count:,}"))
