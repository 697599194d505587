"""The trials of `check` for `[notify]`."""

import socket
from collections.abc import Callable, Iterator
from functools import partial

from stationflow.alerting import heartbeat
from stationflow.alerting.delivery import DeliveryError
from stationflow.alerting.message import Notification
from stationflow.alerting.receivers import Receiver, receivers_of
from stationflow.alerting.settings import Route
from stationflow.core.errors import ServiceError, UserError
from stationflow.settings.model import Settings


def trials(settings: Settings, send: bool) -> Iterator[tuple[str, Callable[[], str]]]:
    """Yields the trials. With `send`, each receiver gets a test and `heartbeat_url` is called."""
    try:
        receivers, url = receivers_of(settings.notify), heartbeat.heartbeat_url(settings.notify)
    except UserError as error:
        yield "notify", partial(_refuse, error)
        return
    if not receivers and send:
        yield (
            "notify",
            partial(_refuse, UserError("there is nobody to notify: set urls in [notify]")),
        )
    elif not send:
        found = f"receivers: {len(receivers)}; `check --notify` sends each a test"
        found += "".join(f"; {r.name}: {r.service.remark}" for r in receivers if r.service.remark)
        yield "notify", lambda: found if receivers else "nobody is notified; see urls in [notify]"
        return
    for receiver in receivers:
        yield f"notify {receiver.name}", partial(_send, receiver)
    if url:
        yield heartbeat.NAME, partial(_call, url)


def _refuse(error: UserError) -> str:
    raise error


def _send(receiver: Receiver) -> str:
    takes = ", and ".join(map(_describe, receiver.routes))
    body = f"This is a test from {socket.gethostname()}. You will be notified of {takes}."
    try:
        receiver.service.test(Notification("TEST: stationflow can reach you", body))
    except DeliveryError as error:
        raise ServiceError(str(error)) from None
    return "; ".join(filter(None, ["a test message was sent", receiver.service.remark]))


def _describe(route: Route) -> str:
    what = " and ".join(f"{each}s" for each in route.severity or ("alarm", "warning"))
    stations = f"the stations {', '.join(route.station)}" if route.station else "all stations"
    groups = f" in {' or '.join(route.group)}" if route.group else ""
    return f"{what} at {stations}{groups}"


def _call(url: str) -> str:
    if cause := heartbeat.call(url):
        raise ServiceError(cause)
    return "it was called"
