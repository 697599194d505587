"""A message fits its receiver, and a bad URL or a failure is explained without the secret."""

import pytest

from stationflow.alerting.incident import Incident
from stationflow.alerting.message import Notification, compose
from stationflow.alerting.planning import Item
from stationflow.alerting.receivers import DeliveryError, receivers_of
from stationflow.alerting.settings import NotifySettings
from stationflow.core.errors import UserError
from stationflow.deploy.servers.ports import free_ports
from tests.support import ns

NOW = ns("2024-06-13T14:37")


def receiver(url):
    (found,) = receivers_of(NotifySettings(urls=[url]))
    return found


@pytest.mark.parametrize("count", [1, 9, 500])
@pytest.mark.parametrize(
    ("url", "limit"),
    [
        ("json://127.0.0.1", 4000),
        ("workflow://127.0.0.1:443/abc/def", 1000),
        (f"twilio://AC{'a' * 32}:{'b' * 32}@15551234567", 160),
    ],
    ids=["webhook", "Teams", "SMS"],
)
def test_any_number_of_stations_fits_the_receivers_limit(url, limit, count):
    reason = "silent for 50 s (limit 45 s)"
    incidents = (Incident(f"STATION_{n:03}", "silent", NOW, "alarm", reason) for n in range(count))
    message = compose(
        [Item("failure", each, NOW) for each in incidents], NOW, None, receiver(url).fits
    )
    assert len(message.body) <= limit
    assert "STATION_000" in message.body
    assert count == 1 or f"{count} stations" in message.title
    if count == 500:
        named = message.body.partition("\n")[0].count("STATION_")
        assert f"and {500 - named} more" in message.body
        assert named >= limit // 40 - 3


@pytest.mark.parametrize(
    ("station", "path"), [("a/b c", "station/a%2Fb%20c"), ("..", "station/?name=..")]
)
def test_the_link_leads_to_a_station_of_any_name(station, path):
    items = [Item("failure", Incident(station, "silent", NOW, "alarm", "silent"), NOW)]
    message = compose(items, NOW, "https://example.org/", lambda *_: True)
    assert message.body.endswith(f"\nhttps://example.org/{path}")


@pytest.mark.parametrize(
    ("url", "says"),
    [
        ("slak://s3cret/a/b", "did you mean slack"),
        ("s3cret@example.org", "is not a URL"),
        ("https://example.org/s3cret", "write json(s)://"),
        ("tgram://s3cret", "not a valid tgram:// URL"),
    ],
)
def test_a_bad_url_is_named_by_its_place_and_not_quoted(url, says):
    with pytest.raises(UserError, match="URL 2 of notify route 1") as refusal:
        receivers_of(NotifySettings(routes=[{"urls": ["json://127.0.0.1", url]}]))
    assert says in str(refusal.value)
    assert "s3cret" not in str(refusal.value)


def test_a_failure_gives_its_cause(hooks):
    (closed,) = free_ports(0)
    hooks.statuses["s3cret"] = 401
    hooks.hung.add("slow")
    causes = {
        hooks.url("s3cret"): "it answers with HTTP status 401",
        hooks.url("slow?rto=0.2"): "it does not answer in time",
        hooks.url("s3cret", "jsons"): "TLS failed; check the scheme and the port",
        f"json://127.0.0.1:{closed}/s3cret": "the connection is refused",
        f"mailto://127.0.0.1:{closed}?from=a@example.org": "the connection is refused",
    }
    for url, cause in causes.items():
        with pytest.raises(DeliveryError) as failure:
            receiver(url).send(Notification("refused", "timed out with error=404"))
        assert str(failure.value) == cause
