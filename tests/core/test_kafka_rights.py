"""The rights that the manual lists, on a real broker that enforces them."""

from contextlib import closing

import pytest
from kafka import KafkaAdminClient
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

from tests import samples
from tests.clusters import PASSWORD, guarded_broker
from tests.site import Site
from tests.support import eventually

STATION = [("TOPIC", "", "WRITE"), ("TOPIC", "", "CREATE"), ("GROUP", "", "DESCRIBE")]
WRITER = [("TOPIC", "", "READ"), ("TOPIC", "", "CREATE"), ("GROUP", "", "READ")]
WRITER += [("TOPIC", "dead-letters", "WRITE"), ("TOPIC", "dead-letters", "DELETE")]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with guarded_broker(tmp_path_factory.mktemp("kafka")) as addresses:
        yield addresses


@pytest.fixture
def site(tmp_path, influx, broker):
    with Site(tmp_path, influx.url, influx.token, influx.org, broker[1]) as site:
        site.env |= {"STATIONFLOW_KAFKA_SECURITY": "SASL_PLAINTEXT"}
        site.env |= {"STATIONFLOW_KAFKA_PASSWORD": PASSWORD}
        yield site


def grant(broker, site, user, rights):
    acls = [
        ACL(
            f"User:{user}",
            "*",
            ACLOperation[operation],
            ACLPermissionType.ALLOW,
            ResourcePattern(
                ResourceType[kind], f"{site.name}.{name}", ACLResourcePatternType.PREFIXED
            ),
        )
        for kind, name, operation in rights
    ]
    with closing(KafkaAdminClient(bootstrap_servers=broker[0])) as admin:
        assert not admin.create_acls(acls)["failed"]


def test_a_user_without_rights_is_told_so_and_which(site):
    said = site.run("check", site.folder, status=3, kafka_username="nobody").stdout
    for right in ("Write on", "Create on", "Read on the group", f"Read on {site.name}.pipeline"):
        assert right in said
    path = samples.make("ice9").write(site.folder)
    said = site.run("load", path, status=3, kafka_username="nobody", load_give_up_s=0.1).stderr
    assert "refuses our user name, password or rights (TopicAuthorizationFailed" in said
    assert max(map(len, said.splitlines())) < 300


@pytest.mark.parametrize(("user", "rights"), [("writer", WRITER), ("old", WRITER[:-1])])
def test_the_listed_rights_are_enough(broker, site, user, rights):
    grant(broker, site, "station", STATION)
    grant(broker, site, user, rights)
    station = {"kafka_username": "station", "influx_url": ""}
    site.env["STATIONFLOW_KAFKA_USERNAME"] = user
    assert "this user may produce\n" in site.run("check", **station).stdout
    said = site.run("check").stdout
    assert "this user may consume\n" in said
    assert ("grant Delete on" in said) == (user == "old")

    sample = samples.make("ice9")
    site.influx.prepare()
    site.influx.write(b"strain,station=other ch02=1i %d" % sample.truth[0].times[0])
    site.run("load", sample.write(site.folder), **station)
    site.start("consume")
    eventually(lambda: site.json("dead-letters"))
    discarded = site.run("dead-letters", "--discard")
    assert ("come back in a week" in discarded.stderr) == (user == "old")
    assert site.json("dead-letters") == []
