"""Databases that an administrator made, on a real InfluxDB 1 or 2."""

import re
import time

import numpy as np
import pytest

from stationflow.core.batch import DAY, SECOND, Batch
from stationflow.core.errors import SetupError
from stationflow.store import identity
from stationflow.store.influx.refusals import triage
from stationflow.store.influx.responses import Response
from tests.batches import batch, letters
from tests.support import points


@pytest.fixture
def server(direct):
    if direct.influx.server.api == 3:
        pytest.skip("for InfluxDB 1 and 2")
    return direct.influx.server


def call(direct, path, **body):
    connection = direct.influx.connection
    return connection.json(connection.call("POST" if body else "GET", f"/api/v2/{path}", body=body))


def create(direct, days=0, org_id=None):
    if direct.influx.server.api == 1:
        direct.influx.query(f"CREATE DATABASE {direct.name} WITH DURATION {days}d")
        return
    org_id = org_id or call(direct, f"orgs?org={direct.influx.settings.org}")["orgs"][0]["id"]
    rules = [{"type": "expire", "everySeconds": days * 86400}]
    call(direct, "buckets", name=direct.name, orgID=org_id, retentionRules=rules)


def test_expired_rows_cost_one_request_and_one_letter(server, direct, new_database, monkeypatch):
    create(direct, days=30)
    database, now = new_database(database=direct.name), int(time.time())
    sent, write = [], database.influx.write
    monkeypatch.setattr(database.influx, "write", lambda lines: sent.append(lines) or write(lines))
    database.put(batch([*range(1000), now], a=np.ones(1001), b=np.ones(1001)))
    assert sum(lines.count(b"\n") > 2 for lines in sent) == 1
    assert len(sent) <= 2  # A line of each day goes ahead.
    assert database.stored("m") == points([batch([now], a=[1], b=[1])])
    ((reason, message),) = letters(database)
    assert points([message.batch]) == points([batch(range(1000), a=[1] * 1000, b=[1] * 1000)])
    assert "older than the database's retention" in reason
    assert "keeps 30 days" in direct.run("check").stdout


def test_fifty_years_of_daily_means_open_few_shards(server, database):
    days = np.arange(50 * 365)
    database.put(Batch("m", {"station": "S"}, days * DAY, {"X": days}))
    assert database.influx.database.retention().shard_s == 52 * 7 * 86400


def test_shards_of_a_week_draw_a_warning_with_its_cure(server, direct, new_database, caplog):
    create(direct)
    new_database(database=direct.name)
    new_database(database=direct.name)
    assert caplog.text.count("has shards of 7 days") == 1
    (cure,) = re.findall(r"warn  InfluxDB: .* shards .*`(.*)`", direct.run("check").stdout)
    if server.api == 1:
        direct.influx.query(cure)
        assert "warn" not in direct.run("check").stdout


def test_another_organisation_is_never_written_while_the_tokens_own_is_read(
    server, direct, new_database
):
    if server.api != 2:
        pytest.skip("for InfluxDB 2")
    other = call(direct, "orgs", name=direct.name)
    create(direct, org_id=other["id"])
    try:
        for _ in ("only there", "in both"):
            with pytest.raises(SetupError, match="token's own organisation"):
                new_database(database=direct.name, org=direct.name)
            direct.influx.prepare()
        unnamed = new_database(database=direct.name, org=None)
        unnamed.put(batch([1], a=[1]))
        assert unnamed.stored("m") == points([batch([1], a=[1])])
    finally:
        direct.influx.connection.call("DELETE", f"/api/v2/orgs/{other['id']}")


@pytest.mark.parametrize("org_is_named", [True, False])
def test_a_token_for_one_bucket_is_enough(server, direct, new_database, org_is_named):
    if server.api != 2:
        pytest.skip("for InfluxDB 2")
    direct.influx.prepare()
    (bucket,) = call(direct, f"buckets?name={direct.name}")["buckets"]
    resource = {"type": "buckets", "id": bucket["id"], "orgID": bucket["orgID"]}
    rights = [{"action": action, "resource": resource} for action in ("read", "write")]
    reader, both = (
        call(direct, "authorizations", orgID=bucket["orgID"], permissions=each)["token"]
        for each in (rights[:1], rights)
    )
    org = direct.influx.settings.org if org_is_named else None
    database = new_database(database=direct.name, token=both, org=org)
    database.put(batch([1], a=[1]))
    assert database.stored("m") == points([batch([1], a=[1])])
    direct.run("check", influx_token=both, influx_org=org or "")
    said = direct.run("check", status=3, influx_token=reader, influx_org=org or "").stdout
    assert "give one that may read and write" in said


def test_under_a_future_limit_the_identity_is_kept_with_todays_date(
    server, direct, new_database, monkeypatch
):
    if not re.match(r"v?1\.1[2-9]", server.version):
        pytest.skip("for InfluxDB 1.12 and later")
    direct.influx.query(f"CREATE DATABASE {direct.name} WITH DURATION 30d FUTURE LIMIT 2h")
    database, now = new_database(database=direct.name), int(time.time())
    first = database.sink.connect()
    monkeypatch.setattr(identity, "HOUR", 0)
    assert database.sink.connect() == first
    assert list(database.stored("database_identity").values()) == [first, first]
    database.put(batch([1, now, now + 86400], a=[1, 2, 3]))
    assert [(r[:10], [*m.batch.fields["a"]]) for r, m in letters(database)] == [
        ("older than", [1]),
        ("later than", [3]),
    ]


def since_1_12(oldest, newest):
    point = "point m,dropped=7 at {}Z dropped because it violates a Retention Policy Lower Bound"
    return (
        f"dropped 2 points outside retention policy of duration 1h0m0s - oldest {point}, "
        f"newest {point} dropped=2 for database: d for retention policy: autogen"
    ).format(*(np.datetime64(each, "s") for each in (oldest, newest)))


LATE = 8_000_000_000


@pytest.mark.parametrize(
    ("said", "reasons"),
    [
        ("points beyond retention policy dropped=2", {"older": [1, 2]}),
        (since_1_12(1, 2), {"older": [1, 2]}),
        (since_1_12(LATE, LATE + 1), {"later": [LATE, LATE + 1]}),
        (since_1_12(1, LATE + 1), None),
    ],
)
def test_each_wording_of_a_partial_write_tells_which_rows_were_dropped(said, reasons):
    response = Response(400, f"partial write: {said}".encode())
    found = triage(None, [batch([1, 2, LATE, LATE + 1], a=[1, 1, 1, 1])], response)
    assert (found and {r.reason[:5]: [*r.batch.times // SECOND] for r in found.refusals}) == reasons
