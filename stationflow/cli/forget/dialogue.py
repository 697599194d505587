"""The steps that each kind of `forget` shares: list, ask, send, and say what was done."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from threading import Event

from stationflow.cli import connections
from stationflow.cli.running.pipeline import destination
from stationflow.cli.terminal import output
from stationflow.cli.terminal.prompts import confirm
from stationflow.cli.terminal.signals import stop_on_signals
from stationflow.core.batch import Series
from stationflow.core.errors import UserError
from stationflow.core.message import Message
from stationflow.core.wording import stamp
from stationflow.ingest.producer.rounds import Destination
from stationflow.settings.model import Settings
from stationflow.store.influx.client import InfluxClient

WAY_BACK = "; `files --resend` brings back those that a file on disk still has"


class UnfinishedError(UserError):
    """Raised when only part of what was listed has been removed."""

    exit_status = 1


@dataclass
class Routes:
    """The destinations of a removal.

    It goes straight to InfluxDB, and also through Kafka so that consumers and later replays apply
    it too.
    """

    destinations: Sequence[Destination]
    identities: Sequence[str]
    _stop: Event | None = None

    def send(self, messages: Sequence[Message]) -> None:
        """Sends to each destination, or raises `UnfinishedError`.

        Ctrl-C acts only between calls.
        """
        self._stop = self._stop or stop_on_signals()
        if self._stop.is_set():
            raise UnfinishedError("stopped part way; run the command again to remove the rest")
        for route in self.destinations:
            route.deliver(messages)
            if route.refusals:
                raise UnfinishedError("InfluxDB refuses a removal: see `stationflow dead-letters`")


@contextmanager
def open_routes(settings: Settings) -> Iterator[Routes]:
    named = {False: settings.influx.url, True: settings.kafka.servers or not settings.influx.url}
    with ExitStack() as stack:
        routes = [stack.enter_context(closing(destination(settings, k))) for k in named if named[k]]
        yield Routes(routes, [route.connect() for route in routes])


def able_to_delete(settings: Settings) -> InfluxClient:
    influx = connections.existing_database(settings)
    if not influx.server.deletes:
        raise UserError(
            f"InfluxDB at {settings.influx.url} cannot delete; to silence a station, set its "
            '`state = "retired"`'
        )
    return influx


def is_confirmed(counts: Counter[Series], spans: Mapping[Series, Iterable[int]], yes: bool) -> bool:
    """Lists the values and their times by series, and asks unless `yes` is given."""
    rows = [
        (
            dict(series.tags).get("station", ""),
            series.measurement,
            output.describe_tags(series.tags),
            *map(stamp, spans[series]),
            f"{count:,}",
        )
        for series, count in sorted((+counts).items())
    ]
    if rows:
        output.print_table(("station", "measurement", "tags", "first", "last", ">values"), rows)
    print(f"{counts.total():,} values would go, with their health")
    return confirm(yes)
