"""A message fits its receiver, and a bad URL or a failure is explained without the secret."""

import json

import pytest
import requests
from markdown_it import MarkdownIt

from stationflow.alerting.delivery import DeliveryError
from stationflow.alerting.incident import Incident
from stationflow.alerting.message import Notification, compose
from stationflow.alerting.planning import Item
from stationflow.alerting.receivers import receivers_of
from stationflow.alerting.settings import NotifySettings
from stationflow.core.errors import UserError
from stationflow.deploy.servers.ports import free_ports
from tests.support import ns

NOW = ns("2024-06-13T14:37")


def receiver(url):
    (found,) = receivers_of(NotifySettings(urls=[url]))
    return found.service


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


def outage(count, station="STATION_{:03}"):
    reason = "silent for 50 s (limit 45 s)"
    incidents = (Incident(station.format(n), "silent", NOW, "alarm", reason) for n in range(count))
    return [Item("failure", each, NOW) for each in incidents]


@pytest.fixture
def posted(monkeypatch):
    """The bodies of requests to services whose address is fixed. None leaves this process."""
    bodies, answer = [], requests.Response()
    answer.status_code, answer._content = 200, b"{}"
    monkeypatch.setattr(
        requests, "post", lambda _, data, **__: bodies.append(json.loads(data)) or answer
    )
    return bodies


DISCORD = "discord://1234567890/abcdefghijklmnopqrstuvwxyz"


def test_no_size_of_outage_is_too_long_for_discord(posted):
    discord = receiver(DISCORD)
    discord.plugin.request_rate_per_sec = 0
    for count in range(100, 500, 7):
        discord.send(compose(outage(count, "S{:03}"), NOW, "https://example.org", discord.fits))
    assert 1900 < max(len(each["content"]) for each in posted) <= 2000


@pytest.mark.parametrize("url", [DISCORD, "mmost://127.0.0.1/abc", "workflow://127.0.0.1:443/a/b"])
def test_the_link_survives_markdown(url, posted):
    service = receiver(url)
    service.send(compose(outage(1, "_a_*b*."), NOW, "https://my-status.example.org", service.fits))
    (body,) = posted
    card = body.get("attachments", [{}])[0].get("content", {}).get("body", [{}])[-1]
    tokens = MarkdownIt().parseInline(card.get("text") or body.get("content") or body["text"])
    shown = tokens[0].children
    address = "https://my-status.example.org/station/%5Fa%5F%2Ab%2A%2E"
    assert "em_open" not in [each.type for each in shown]
    if card:
        assert [each.attrs["href"] for each in shown if each.type == "link_open"] == [address]
    else:
        assert tokens[0].content.endswith(f"\n{address}")


@pytest.mark.parametrize(
    ("url", "password"),
    [
        ("mailtos://me:a;b,c@example.org", "a;b,c"),
        ("json://me:a@b@127.0.0.1/x", None),
        ("mailtos://example.org?user=me&pass=a%2541", None),
        ("mailtos://example.org?user=me&pass=a%3Bb,c", "a;b,c"),
        ("mailtos://example.org?user=me&pass=a;to=duty@example.org", "a"),
        ("mailtos://example.org?user=me&pass=a;b,c", None),
        ("mailtos://example.org?user=me&pass=a;b=c", None),
        ("json://me:a:b@127.0.0.1", None),
        ("mailtos://me:a@b@example.org", None),
    ],
)
def test_a_password_is_taken_whole_or_refused_with_how_to_escape_it(url, password):
    if password:
        assert receiver(url).plugin.password == password
    else:
        with pytest.raises(UserError, match="write ; as %3B"):
            receiver(url)


def test_a_receiver_has_longer_to_answer_than_apprise_gives_it():
    assert receiver("json://127.0.0.1").plugin.request_timeout[1] == 30
    assert receiver("json://127.0.0.1?rto=2").plugin.request_timeout[1] == 2


def test_a_pager_that_cannot_be_resolved_says_so():
    assert "cannot resolve" in receiver(f"spike://{'a' * 32}").remark
